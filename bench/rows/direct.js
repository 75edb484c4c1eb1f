import { DISK } from '../bench.js';
import { randomFile } from '../files.js';
import { outboxdDirect } from '../programs/direct.js';
import { syncthing } from '../programs/syncthing.js';
import { ratioAtMost, smallPeak } from '../targets.js';
import { GIB, size } from '../units.js';

export const note = `from the drop to the arrival, between two running daemons on this machine that are connected over TCP.
  outboxd has \`settle\` at 200ms and \`direct\` on; Syncthing has its watcher delay at 1 s.`;

export function run(bench) {
  const sizeBytes = bench.scaled(GIB);
  return bench.on(DISK, (scope) => {
    const source = randomFile(scope, sizeBytes);
    return bench.compare(scope, `${size(sizeBytes)} direct, daemon to daemon, ${DISK}`, [
      { ...outboxdDirect(source), targets: [smallPeak] },
      { ...syncthing(source), targets: [ratioAtMost(0.5)] },
    ]);
  });
}
