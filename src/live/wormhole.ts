// Turns a transport and a short code into an encrypted, ordered channel: key exchange, confirmation, then phases.
import { randomBytes } from 'node:crypto';
import type { Wait } from '../base/condition.js';
import { explain, isKind, type OutboxdError } from '../base/errors.js';
import { isJsonObject, type JsonObject, parseJsonObject } from '../base/stored-json.js';
import { MINUTE_MS } from '../base/units.js';
import { codeAsUsedBy } from './codes.js';
import { deriveKey, NONCE_BYTES, openInPlace, sealBox, sha256 } from './crypto.js';
import { protocolError, damaged, peerFailed, wrongCode } from './errors.js';
import type { Transport, Mood } from './transport.js';
import { type KeyExchange, startKeyExchange } from './spake2.js';

/** Long enough for a person to answer a prompt. */
export const REPLY_MS = 10 * MINUTE_MS;

export interface HandshakeOptions {
  appId: string;
  code: string;
  /** The features to advertise. Other programs ignore keys that they do not know here, but not everywhere else. */
  appVersions?: JsonObject;
  /**
   * Given by the side that made the code, and called once the code works. The side without it sends nothing
   * until the peer's message arrives, so that the code is still usable after a timeout.
   */
  onCode?: (code: string) => void | Promise<void>;
  /** Awaited once the peer's key-exchange message is here, before anything that could test a guess is sent. */
  onKeyExchange?: () => Promise<void>;
  /** How long to wait for the other side, and what to throw after that. For ever, if not given. */
  peerTimeout?: { timeoutMs: number; error: OutboxdError };
  signal?: AbortSignal;
}

export class Wormhole {
  peerAppVersions: JsonObject = {};
  private sentCount = 0;
  private receivedCount = 0;

  private constructor(
    readonly transport: Transport,
    private readonly key: Buffer,
    private readonly appVersions: JsonObject,
  ) {}

  /** Resolves once both sides have proved that they hold the same key. Closes the transport if it fails. */
  static async connect(transport: Transport, options: HandshakeOptions): Promise<Wormhole> {
    const { signal, appVersions = {} } = options;
    let isSpent = false;
    const onKeyExchange = async (): Promise<void> => {
      await options.onKeyExchange?.();
      isSpent = true;
    };
    try {
      const key = await agreeOnKey(transport, { ...options, onKeyExchange });
      const wormhole = new Wormhole(transport, key, appVersions);
      await wormhole.add('version', { app_versions: appVersions }, signal);
      const confirmation = await transport.incoming.take('version', {
        timeoutMs: transport.handshakeMs,
        signal,
      });
      if (!confirmation) throw peerFailed('the other side began the key exchange and did not finish it');
      const plaintext = wormhole.open('version', confirmation);
      if (!plaintext) throw wrongCode();
      const theirs = parseJsonObject(plaintext.toString())?.app_versions;
      if (isJsonObject(theirs)) wormhole.peerAppVersions = theirs;
      return wormhole;
    } catch (error) {
      const mood = isKind(error, 'wrong-code') ? 'scary' : transport.incoming.peer ? 'errory' : 'lonely';
      await transport.close(mood, mood !== 'scary');
      throw isSpent ? withoutRetry(explain(error)) : explain(error);
    }
  }

  /** Whether both sides advertised it. */
  agreesOn(feature: string): boolean {
    return this.appVersions[feature] === true && this.peerAppVersions[feature] === true;
  }

  derive(purpose: Buffer | string): Buffer {
    return deriveKey(this.key, purpose);
  }

  send(message: JsonObject, signal?: AbortSignal): Promise<void> {
    return this.add(String(this.sentCount++), message, signal);
  }

  /** The next message, in the order sent. One call at a time. */
  async receive(wait: Wait): Promise<JsonObject> {
    const phase = String(this.receivedCount);
    const box = await this.transport.incoming.take(phase, wait);
    if (!box) throw peerFailed('the other side has stopped answering');
    this.receivedCount++;
    const plaintext = this.open(phase, box);
    if (!plaintext) throw damaged('a message from the other side was altered on the way');
    const message = parseJsonObject(plaintext.toString());
    if (!message) throw protocolError('a message that is not a JSON object');
    return message;
  }

  close(mood: Mood, isUrgent = false): Promise<void> {
    return this.transport.close(mood, isUrgent);
  }

  private phaseKey(side: string, phase: string): Buffer {
    return this.derive(Buffer.concat([Buffer.from('wormhole:phase:'), sha256(side), sha256(phase)]));
  }

  private add(phase: string, message: JsonObject, signal?: AbortSignal): Promise<void> {
    const plaintext = Buffer.from(JSON.stringify(message));
    const box = sealBox(randomBytes(NONCE_BYTES), plaintext, this.phaseKey(this.transport.side, phase));
    return this.transport.add(phase, box, signal);
  }

  private open(phase: string, box: Buffer): Buffer | undefined {
    return openInPlace(box, this.phaseKey(this.transport.incoming.peer ?? '', phase));
  }
}

/** Whoever interrupts a key exchange may have tested a guess, so the error must not invite another attempt. */
function withoutRetry(error: OutboxdError): OutboxdError {
  if (error.kind !== 'relay-unavailable' && error.kind !== 'relay-busy') return error;
  return wrongCode(`the key exchange was interrupted: ${error.message}`);
}

async function agreeOnKey(transport: Transport, options: HandshakeOptions): Promise<Buffer> {
  const { appId, code, onCode, peerTimeout, signal } = options;
  const start = async (password: string): Promise<KeyExchange> => {
    const started = startKeyExchange(password, appId);
    const message = JSON.stringify({ pake_v1: started.message.toString('hex') });
    await transport.add('pake', Buffer.from(message), signal);
    return started;
  };
  let exchange = onCode && (await start(code));
  await onCode?.(code);
  let theirs = await transport.incoming.take('pake', { timeoutMs: peerTimeout?.timeoutMs, signal });
  if (!theirs) {
    await transport.withdraw(signal);
    const timeoutMs = transport.incoming.peer === undefined ? 0 : transport.handshakeMs;
    theirs = await transport.incoming.take('pake', { timeoutMs, signal });
    if (!theirs) throw peerTimeout?.error ?? peerFailed('nobody came');
  }
  await options.onKeyExchange?.();
  exchange ??= await start(codeAsUsedBy(transport.incoming.peer, code));
  const element = parseJsonObject(theirs.toString())?.pake_v1;
  const key = typeof element === 'string' ? exchange.finish(Buffer.from(element, 'hex')) : undefined;
  if (!key) throw wrongCode();
  return key;
}
