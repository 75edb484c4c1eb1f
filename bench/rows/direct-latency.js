import { fakeDrive } from '../../test/fake-drive/index.js';
import { DISK } from '../bench.js';
import { randomFile } from '../files.js';
import { outboxdDirect } from '../programs/direct.js';
import { valueAtMost } from '../targets.js';
import { duration, KIB } from '../units.js';

export const note = `from the drop to the arrival, between connected daemons that have carried one file and then rested.
  \`settle\` is 200ms. The relay is a fake of Google Drive, not the real one, which answers after 200 ms.`;

async function throughDrive(scope, machines) {
  const drive = await fakeDrive(scope, { latencyMs: 200 });
  for (const machine of machines) await drive.signIn(machine);
}

export function run(bench) {
  return bench.on(DISK, (scope) =>
    bench.compare(scope, `64 KiB direct, with a cloud relay configured, ${DISK}`, [
      { ...outboxdDirect(randomFile(scope, 64 * KIB), throughDrive), targets: [valueAtMost(300, duration)] },
    ]),
  );
}
