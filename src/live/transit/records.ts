// A record is a 4-byte length and a box whose nonce counts up from zero. Each direction has its own key.
import { OutboxdError } from '../../base/errors.js';
import { collectAfter } from '../../base/garbage.js';
import { awaitedLater } from '../../base/timing.js';
import { MiB } from '../../base/units.js';
import { BOX_OVERHEAD_BYTES, NONCE_BYTES } from '../crypto.js';
import { protocolError, damaged } from '../errors.js';
import type { RecordCipher } from './record-ciphers.js';
import type { TransitSocket } from './socket.js';

/** Large, since each record costs both sides system calls and a turn of the event loop. */
export const RECORD_BYTES = MiB;
const MAX_RECORD_BYTES = 64 * MiB;
const LENGTH_BYTES = 4;
const RECORDS_IN_FLIGHT = 2;

function nonceOf(count: number): Buffer {
  const nonce = Buffer.alloc(NONCE_BYTES);
  nonce.writeBigUInt64BE(BigInt(count), NONCE_BYTES - 8);
  return nonce;
}

export class Records {
  private readonly writes: Promise<void>[] = [];
  private sentCount = 0;
  private receivedCount = 0;

  constructor(
    readonly socket: TransitSocket,
    private readonly sendKey: Buffer,
    private readonly receiveKey: Buffer,
    private readonly cipher: RecordCipher,
  ) {}

  /** Sends up to `RECORD_BYTES`, which are free for reuse on return. A failure shows in a later call or `flush`. */
  async send(plaintext: Buffer): Promise<void> {
    if (this.writes.length >= RECORDS_IN_FLIGHT) await this.writes.shift();
    collectAfter(plaintext.length);
    this.writes.push(this.post(plaintext));
  }

  /** Sends without waiting for earlier records to leave. A failure also shows in the next read. */
  post(plaintext: Buffer): Promise<void> {
    const length = Buffer.alloc(LENGTH_BYTES);
    length.writeUInt32BE(BOX_OVERHEAD_BYTES + plaintext.length);
    const written = this.socket.write(
      length,
      ...this.cipher.seal(nonceOf(this.sentCount++), plaintext, this.sendKey),
    );
    return awaitedLater(written);
  }

  async flush(): Promise<void> {
    await Promise.all(this.writes.splice(0));
  }

  /** The next record, in buffers that the caller may keep. */
  async receive(maxBytes: number): Promise<Buffer[]> {
    const sizeBytes = (await this.socket.read(LENGTH_BYTES)).readUInt32BE() - BOX_OVERHEAD_BYTES;
    if (sizeBytes > maxBytes) throw protocolError('more bytes than it said it would');
    if (sizeBytes > MAX_RECORD_BYTES) {
      const message = `the other side sent a record of over ${MAX_RECORD_BYTES / MiB} MiB`;
      throw new OutboxdError('limit', message, 'ask for it to be sent with another program');
    }
    const plaintext = sizeBytes < 0 ? undefined : await this.open(sizeBytes);
    if (!plaintext) throw damaged('the data was altered on the way');
    return plaintext;
  }

  private async open(sizeBytes: number): Promise<Buffer[] | undefined> {
    const head = await this.socket.read(BOX_OVERHEAD_BYTES);
    if (!head.subarray(0, NONCE_BYTES).equals(nonceOf(this.receivedCount++))) return undefined;
    const opener = this.cipher.open(head, sizeBytes, this.receiveKey);
    await this.socket.readPieces(sizeBytes, (piece) => opener.add(piece));
    return opener.finish();
  }
}
