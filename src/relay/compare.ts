import type { Upload } from './relay.js';

/**
 * Compares what a relay holds from `offset` on with the upload's bytes, until either ends. Gives the first stored
 * byte that differs, if one does.
 * @param onSame told the length of each stretch that is the same
 */
export async function firstWrongByte(
  stored: AsyncIterator<Buffer>,
  upload: Upload,
  offset: number,
  onSame?: (count: number) => void,
): Promise<number | undefined> {
  let block: Buffer = Buffer.alloc(0);
  for await (const batch of upload.read(offset, true)) {
    for (let expected of batch) {
      while (expected.length > 0) {
        if (block.length === 0) {
          const next = await stored.next();
          if (next.done) return undefined;
          block = next.value;
        }
        const count = Math.min(block.length, expected.length);
        if (block.compare(expected, 0, count, 0, count) !== 0)
          return block.find((byte, at) => byte !== expected[at]);
        onSame?.(count);
        block = block.subarray(count);
        expected = expected.subarray(count);
      }
    }
  }
  return undefined;
}
