// The marker tells the relay from a folder that is missing, which rclone would show as empty and make anew.
import type { OutboxdError } from '../../base/errors.js';
import type { Home } from '../../base/home.js';
import {
  assertKnownLayout,
  MARKER,
  MARKER_TEXT,
  MarkerRecord,
  MAX_MARKER_BYTES,
  missingMarker,
} from '../marker.js';
import type { Remote } from './remote.js';

export class Marker {
  private readonly record: MarkerRecord;
  /** Its size when it was last read. */
  private readBytes: number | undefined;

  constructor(
    private readonly remote: Remote,
    private readonly description: string,
    home: Home,
  ) {
    this.record = new MarkerRecord(home, description);
  }

  /** A listing that is known to be the relay's. */
  async list(signal?: AbortSignal): Promise<Map<string, number>> {
    let files = await this.remote.list(signal);
    if (!files.has(MARKER)) {
      if (!(await this.remote.stat(MARKER, signal))) await this.create(signal);
      files = await this.remote.list(signal);
    }
    // Some servers list no name that begins with a dot.
    const sizeBytes = files.get(MARKER) ?? (await this.remote.stat(MARKER, signal))?.sizeBytes;
    if (sizeBytes === undefined) throw this.missing();
    if (sizeBytes !== this.readBytes) await this.read(sizeBytes, signal);
    await this.record.save();
    return files;
  }

  private async create(signal: AbortSignal | undefined): Promise<void> {
    if (this.record.exists) throw this.missing();
    const content = Buffer.from(MARKER_TEXT);
    await this.remote.write(MARKER, { sizeBytes: content.length, read: () => [[content]] }, signal);
  }

  private async read(sizeBytes: number, signal: AbortSignal | undefined): Promise<void> {
    let text = '';
    for await (const part of this.remote.read(MARKER, 0, sizeBytes, signal))
      if ((text += part.toString()).length > MAX_MARKER_BYTES) break;
    assertKnownLayout(text, this.description);
    this.readBytes = sizeBytes;
  }

  private missing(): OutboxdError {
    // A back end may have cached the ID of a folder that is gone.
    this.remote.retire();
    return missingMarker(this.description, 'bring that folder back');
  }
}
