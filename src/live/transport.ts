import { Condition, type Wait } from '../base/condition.js';
import { OutboxdError } from '../base/errors.js';
import { MiB } from '../base/units.js';

/** Room for the longest text message, if JSON escapes every byte of it. */
export const MAX_MESSAGE_BYTES = 7 * MiB;
/** Node gives each address of a host but the last only 250 ms to connect, which is less than a slow link needs. */
export const SLOW_LINK_OPTIONS = { autoSelectFamilyAttemptTimeout: 5000 };
const MAX_HELD_BYTES = 8 * MiB;
const MAX_PHASES = 256;
const sidePattern = /^[!-~]{1,128}$/;
const phasePattern = /^(?:pake|version|0|[1-9]\d{0,8})$/;

/** How it ended, which a mailbox server counts for its operator. */
export type Mood = 'happy' | 'lonely' | 'scary' | 'errory';

/** An untrusted place where two sides leave messages for each other, each under the name of a phase. */
export interface Transport {
  readonly side: string;
  readonly nameplate: string;
  readonly incoming: Incoming;
  /** How long the peer has for each step of the key exchange. A transport does not say when the peer has gone. */
  readonly handshakeMs: number;
  /** Resolves once the message is stored. */
  add(phase: string, body: Buffer, signal?: AbortSignal): Promise<void>;
  /** From now on it outlasts any outage, and adds its messages again if they are forgotten. */
  persist?(): void;
  /** Is told that the network may have changed. */
  probe?(): void;
  /** Lets nobody else join, then gives anyone who just did the time for a message to arrive. */
  withdraw(signal?: AbortSignal): Promise<void>;
  /** Never throws. What was added still reaches a peer that is listening. */
  close(mood: Mood, isUrgent: boolean): Promise<void>;
}

/** The peer's messages, which may come early or twice, held in bounded memory until they are asked for. */
export class Incoming {
  /** The first side that sent a message. All others are ignored. */
  peer: string | undefined;
  failure: OutboxdError | undefined;
  private readonly condition = new Condition();
  private readonly seen = new Set<string>();
  private readonly held = new Map<string, Buffer>();
  private heldBytes = 0;

  get count(): number {
    return this.seen.size;
  }

  deliver(side: string, phase: string, body: Buffer): void {
    if (this.failure || !sidePattern.test(side) || !phasePattern.test(phase)) return;
    if (side !== (this.peer ??= side) || this.seen.has(phase)) return;
    if (this.seen.size >= MAX_PHASES || this.heldBytes + body.length > MAX_HELD_BYTES) {
      const message = `the other side sent more than ${MAX_PHASES} messages or ${MAX_HELD_BYTES / MiB} MiB`;
      return this.fail(new OutboxdError('limit', message, 'start again with a new code'));
    }
    this.seen.add(phase);
    this.held.set(phase, body);
    this.heldBytes += body.length;
    this.condition.changed();
  }

  /** Nothing more will come. What came before can still be taken. */
  fail(error: OutboxdError): void {
    this.failure ??= error;
    this.condition.changed();
  }

  /** Undefined if the time runs out. */
  take(phase: string, wait: Wait): Promise<Buffer | undefined> {
    return this.condition.until(() => {
      const body = this.held.get(phase);
      if (body === undefined && this.failure) throw this.failure;
      this.held.delete(phase);
      this.heldBytes -= body?.length ?? 0;
      return body;
    }, wait);
  }
}
