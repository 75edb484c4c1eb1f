import { DISK, rested } from '../bench.js';
import { folderOfSmallFiles } from '../files.js';
import { rcloneCrypt } from '../programs/copiers.js';
import { outboxdCommands } from '../programs/outboxd.js';
import { syncthing } from '../programs/syncthing.js';
import { wormhole } from '../programs/wormhole.js';
import { ratioAtMost } from '../targets.js';
import { figure } from '../units.js';

export const note = `outboxd and rclone send and then receive through a local folder, and magic-wormhole goes
  through its relay. Syncthing is already running and connected, with its watcher delay at 1 s.`;

export function run(bench) {
  const count = bench.scaled(2000);
  return bench.onBoth((scope, medium) => {
    const source = folderOfSmallFiles(scope, count);
    return bench.compare(
      scope,
      `a folder of ${figure(count)} files of 4 KiB, ${medium}`,
      rested(medium, [
        outboxdCommands(source),
        { ...wormhole(source), targets: medium === DISK ? [ratioAtMost(1)] : [] },
        { ...rcloneCrypt(source), targets: medium === DISK ? [ratioAtMost(1)] : [] },
        syncthing(source.inside),
      ]),
    );
  });
}
