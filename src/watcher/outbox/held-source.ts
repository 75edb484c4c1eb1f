// A listing takes over 2 KB, so a file far back in a long queue keeps only its fingerprint, and is listed again.
import { basename } from 'node:path';
import { lstatIfThere } from '../../base/durable.js';
import { OutboxdError } from '../../base/errors.js';
import { type DiskSource, sourceOfRoots } from '../../transfer/send/source.js';

/** About 5 MB. Listing a file again takes a thirtieth of the time that sending it does. */
const MAX_HELD_LISTINGS = 2000;

export type HeldSource = DiskSource | string;

/** @param position how many are held already */
export function holdSource(source: DiskSource, position: number): HeldSource {
  return source.kind === 'file' && position >= MAX_HELD_LISTINGS ? source.fingerprint : source;
}

/** @throws `source-changed`, as reading the original listing would have */
export async function restoreSource(held: HeldSource, path: string): Promise<DiskSource> {
  if (typeof held !== 'string') return held;
  const source = await sourceOfRoots([{ name: basename(path), path }], {}).catch((error: unknown) => {
    if (lstatIfThere(path)) throw error;
  });
  if (source?.fingerprint === held) return source;
  throw new OutboxdError(
    'source-changed',
    `${path} changed while it waited`,
    'it is sent once it has settled',
  );
}
