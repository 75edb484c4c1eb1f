// What sending and receiving share: the wormhole, the transit connection, and how either side gives up.
import { cancelled, type ErrorKind, explain, OutboxdError } from '../base/errors.js';
import type { JsonObject } from '../base/stored-json.js';
import { MINUTE_MS } from '../base/units.js';
import type { Progress } from '../transfer/archive/entries.js';
import { peerFailed, quoted } from './errors.js';
import { RECONNECT } from './offer.js';
import type { LiveOptions } from './options.js';
import { type Address, decodeHints, encodeHints, type Hints } from './transit/hints.js';
import { chacha20Poly1305, secretbox } from './transit/record-ciphers.js';
import type { Records } from './transit/records.js';
import { type Role, Transit } from './transit/transit.js';
import { REPLY_MS, type Wormhole } from './wormhole.js';

export const APP_ID = 'lothar.com/wormhole/text-or-file-xfer';
const STALL_MS = 10 * MINUTE_MS;
const REPORT_FAILURE_MS = 2000;
/** A channel holds only so many messages, and the receipt needs one. */
const MAX_HINT_MESSAGES = 40;

/** What the peer is told. Our own messages name local paths, which it must not learn. */
const peerErrors: Partial<Record<ErrorKind, string>> = {
  cancelled: 'transfer cancelled',
  'source-changed': 'what was being sent has changed',
  'file-system': 'a file could not be read or written',
  'unsafe-archive': 'transfer rejected as unsafe',
  limit: 'transfer rejected as too large',
  damaged: 'the data arrived damaged',
  'peer-failed': 'transfer failed',
};

export class Session {
  readonly canReconnect: boolean;
  /** Gets the peer's messages while the bytes travel, an `error` too. */
  onMessage: ((message: JsonObject) => void) | undefined;
  private readonly transit: Transit;
  private readonly abortController = new AbortController();
  private theirHints: Hints = { direct: [], relays: [] };
  private sentHints = { count: 0, text: '' };
  private hasPeerFailed = false;
  private isStoppable = true;

  constructor(
    readonly wormhole: Wormhole,
    role: Role,
    relays: Address[],
    readonly options: LiveOptions,
  ) {
    const { listen, proxy } = options;
    const canReconnect = (this.canReconnect = wormhole.agreesOn(RECONNECT));
    const key = wormhole.derive(`${APP_ID}/transit-key`);
    this.transit = new Transit(role, key, { relays, listen, proxy, canReconnect });
  }

  /** Aborts when the caller cancels or the peer gives up. */
  get signal(): AbortSignal {
    return this.abortController.signal;
  }

  /** Runs the transfer, tells the peer if it fails, and closes everything. */
  async run(transfer: () => Promise<void>): Promise<void> {
    const { signal } = this.options;
    const cancel = (): void => this.stop(cancelled());
    signal?.addEventListener('abort', cancel);
    if (signal?.aborted) cancel();
    let failure: OutboxdError | undefined;
    try {
      await this.verify();
      await transfer();
    } catch (error) {
      failure = this.signal.aborted ? (this.signal.reason as OutboxdError) : explain(error);
      await this.reportFailure(failure);
    }
    signal?.removeEventListener('abort', cancel);
    this.transit.close();
    await this.wormhole.close(failure ? 'errory' : 'happy');
    if (failure) throw failure;
  }

  /** From here on the outcome is the caller's to decide, and the peer should hear of it whatever happens. */
  disableCancellation(): void {
    if (this.signal.aborted) throw cancelled();
    this.isStoppable = false;
  }

  send(message: JsonObject): Promise<void> {
    return this.wormhole.send(message, this.signal);
  }

  async sendHints(): Promise<void> {
    await this.sendIfNew(await this.transit.offerHints());
  }

  /** The value of the peer's next `offer` or `answer`. Notes its hints on the way. */
  async expect(key: 'offer' | 'answer'): Promise<unknown> {
    for (;;) {
      const message = await this.next(REPLY_MS);
      if (key in message) return message[key];
    }
  }

  async connect(isFast = false): Promise<Records> {
    if (this.canReconnect) this.wormhole.transport.persist?.();
    void this.watchMailbox();
    const records = await this.transit.connect(this.theirHints, isFast ? chacha20Poly1305 : secretbox);
    if (!this.canReconnect) records.socket.setIdleTimeout(STALL_MS);
    return records;
  }

  /** Needs the mailbox only for hints that have changed. Undefined if the deadline passes. */
  reconnect(deadlineMs: number): Promise<Records | undefined> {
    this.wormhole.transport.probe?.();
    const exchangeHints = (ours: Hints): Hints => {
      this.sendIfNew(ours).catch(() => undefined);
      return this.theirHints;
    };
    return this.transit.reconnect(exchangeHints, chacha20Poly1305, deadlineMs);
  }

  /** Ends the transit connection, and any attempt at one. */
  disconnect(): void {
    this.transit.close();
  }

  /** Reports progress, and waits for as long as the bandwidth limit asks. */
  async moved(bytes: number, progress: Progress): Promise<void> {
    this.options.onProgress?.(progress);
    await this.options.throttle?.(bytes);
  }

  private async sendIfNew(hints: Hints): Promise<void> {
    const { count, text } = this.sentHints;
    if (JSON.stringify(hints) === text || count >= MAX_HINT_MESSAGES) return;
    if (count > 0) this.wormhole.transport.probe?.();
    this.sentHints = { count: count + 1, text: JSON.stringify(hints) };
    await this.send({ transit: encodeHints(hints) });
  }

  private async next(timeoutMs?: number): Promise<JsonObject> {
    const message = await this.wormhole.receive({ timeoutMs, signal: this.signal });
    this.onMessage?.(message);
    if (message.error !== undefined) {
      this.hasPeerFailed = true;
      throw peerFailed(`the other side gave up: ${quoted(message.error)}`);
    }
    if (message.transit !== undefined) this.theirHints = decodeHints(message.transit);
    return message;
  }

  /** The transfer can do without the mailbox by now, so only an error from the peer stops it. */
  private async watchMailbox(): Promise<void> {
    try {
      for (;;) await this.next();
    } catch (error) {
      if (this.hasPeerFailed) this.stop(explain(error));
    }
  }

  private stop(reason: OutboxdError): void {
    if (!this.isStoppable) return;
    this.abortController.abort(reason);
    this.transit.close(reason);
  }

  private async verify(): Promise<void> {
    const verifier = this.wormhole.derive('wormhole:verifier').toString('hex');
    if ((await this.options.onVerifier?.(verifier)) === false) {
      const remedy = 'if the two sides showed different verifiers, someone is in between; use a new code';
      throw new OutboxdError('cancelled', 'the verifier was not confirmed', remedy);
    }
  }

  private async reportFailure(failure: OutboxdError): Promise<void> {
    if (this.hasPeerFailed) return;
    const error = peerErrors[failure.kind] ?? 'transfer rejected';
    await this.wormhole.send({ error }, AbortSignal.timeout(REPORT_FAILURE_MS)).catch(() => undefined);
  }
}
