import net from 'node:net';
import { errnoOf, type OutboxdError } from '../../base/errors.js';
import { MiB } from '../../base/units.js';
import { ConnectionLost } from '../errors.js';
import { SLOW_LINK_OPTIONS } from '../transport.js';
import type { Address } from './hints.js';

const READ_BUFFER_BYTES = MiB;
const KEEP_ALIVE_MS = 30_000;

interface PendingRead {
  missingBytes: number;
  take(piece: Buffer): void;
  resolve(): void;
  reject(error: OutboxdError): void;
}

/** A TCP connection that is read in exact amounts, and no faster than it is asked. */
export class TransitSocket {
  /** The system's name for what broke the connection, if anything did. */
  errno: string | undefined;
  private readonly socket: net.Socket;
  /** Received and not yet asked for. The socket is paused while there is any, since its buffer is reused. */
  private unread: Buffer = Buffer.alloc(0);
  private pending: PendingRead | undefined;
  private heartbeat: NodeJS.Timeout | undefined;
  private failure: OutboxdError | undefined;

  /** Takes over an open socket, or dials an address. */
  constructor(end: net.Socket | Address) {
    if (end instanceof net.Socket) {
      this.socket = end.on('data', (chunk: Buffer) => this.onBytes(chunk) || end.pause());
    } else {
      const buffer = Buffer.allocUnsafeSlow(READ_BUFFER_BYTES);
      const callback = (sizeBytes: number): boolean => this.onBytes(buffer.subarray(0, sizeBytes));
      this.socket = net.connect({ ...end, ...SLOW_LINK_OPTIONS, onread: { buffer, callback } });
    }
    this.socket.setNoDelay(true).setKeepAlive(true, KEEP_ALIVE_MS);
    this.socket.on('error', (error) => (this.errno = errnoOf(error)));
    this.socket.on('timeout', () => this.destroy(new ConnectionLost('has stalled')));
    this.socket.on('close', () => this.destroy());
  }

  /** Fails the connection after this long with no traffic. Zero is no limit. */
  setIdleTimeout(timeoutMs: number): void {
    this.socket.setTimeout(timeoutMs);
  }

  /**
   * Calls `beat` at each interval in which nothing is waiting to be written, and fails the connection once a read
   * has had no byte for that many intervals. They are counted, so a pause of this process is not the peer's silence.
   */
  startHeartbeat(intervalMs: number, maxSilentIntervals: number, beat: () => void): void {
    let silentIntervals = 0;
    let lastBytesRead = this.socket.bytesRead;
    if (this.failure) return;
    this.heartbeat = setInterval(() => {
      silentIntervals = this.pending && this.socket.bytesRead === lastBytesRead ? silentIntervals + 1 : 0;
      lastBytesRead = this.socket.bytesRead;
      if (silentIntervals >= maxSilentIntervals) this.destroy(new ConnectionLost('has stalled'));
      else if (this.socket.writableLength === 0) beat();
    }, intervalMs);
  }

  /** Hands over exactly that many bytes as they come. A piece is reused afterwards. One read at a time. */
  readPieces(sizeBytes: number, take: (piece: Buffer) => void): Promise<void> {
    return new Promise((resolve, reject) => {
      this.pending = { missingBytes: sizeBytes, take, resolve, reject };
      this.fill();
      if (this.failure) this.destroy();
      else if (this.pending) this.socket.resume();
    });
  }

  /** A new buffer of exactly that size. */
  async read(sizeBytes: number): Promise<Buffer> {
    const bytes = Buffer.allocUnsafe(sizeBytes);
    let filledBytes = 0;
    await this.readPieces(sizeBytes, (piece) => (filledBytes += piece.copy(bytes, filledBytes)));
    return bytes;
  }

  /** The pieces go out in one system call. */
  write(...pieces: (Buffer | string)[]): Promise<void> {
    return new Promise((resolve, reject) => {
      const done = (error?: Error | null): void =>
        error || this.failure ? reject(this.destroy()) : resolve();
      this.socket.cork();
      for (const [index, piece] of pieces.entries())
        this.socket.write(piece, index === pieces.length - 1 ? done : undefined);
      this.socket.uncork();
    });
  }

  destroy(reason?: OutboxdError): OutboxdError {
    this.failure ??= reason ?? new ConnectionLost();
    clearInterval(this.heartbeat);
    this.socket.destroy();
    this.pending?.reject(this.failure);
    this.pending = undefined;
    return this.failure;
  }

  /** Says whether to go on reading. */
  private onBytes(bytes: Buffer): boolean {
    this.unread = bytes;
    this.fill();
    return this.unread.length === 0;
  }

  private fill(): void {
    const { pending } = this;
    if (!pending) return;
    const piece = this.unread.subarray(0, pending.missingBytes);
    this.unread = this.unread.subarray(piece.length);
    if (piece.length > 0) pending.take(piece);
    if ((pending.missingBytes -= piece.length) > 0) return;
    this.pending = undefined;
    pending.resolve();
  }
}
