import { MEMORY } from '../bench.js';
import { randomFile } from '../files.js';
import { age, nncp, plainCopies, rcloneCrypt } from '../programs/copiers.js';
import { outboxdCommands } from '../programs/outboxd.js';
import { ratioAtMost, smallPeak } from '../targets.js';
import { GIB, size } from '../units.js';

export const note = `one command stores random bytes in a local folder, and a second fetches them. outboxd uses
  the shared key. NNCP takes four: \`nncp-file\`, \`nncp-xfer\` on each side, and \`nncp-toss\`. Only those two delete
  the stored copy within their time.`;

export function run(bench) {
  const sizeBytes = bench.scaled(GIB);
  return bench.onBoth((scope, medium) => {
    const source = randomFile(scope, sizeBytes);
    const inMemory = (target) => (medium === MEMORY ? [target] : []);
    return bench.compare(scope, `${size(sizeBytes)}, send plus receive, ${medium}`, [
      { ...outboxdCommands(source), targets: [smallPeak] },
      { ...rcloneCrypt(source), targets: inMemory(ratioAtMost(0.5)) },
      { ...age(source), targets: inMemory(ratioAtMost(0.8)) },
      { ...nncp(source), targets: inMemory(ratioAtMost(0.5)) },
      plainCopies(source),
    ]);
  });
}
