// The channel that two machines pair over: a wormhole, on the user's own relay or on a mailbox server.
import { explain, isKind, OutboxdError, throwIfCancelled } from '../base/errors.js';
import { isJsonObject, type JsonObject } from '../base/stored-json.js';
import { MINUTE_MS } from '../base/units.js';
import { nameplateOf, secretWords } from './codes.js';
import { peerLeft } from './errors.js';
import { isMailboxNameplate, RelayTransport, type RelayTransportOptions } from './relay-transport.js';
import { MailboxClient } from './mailbox/client.js';
import type { LiveOptions } from './options.js';
import { REPLY_MS, Wormhole } from './wormhole.js';

const APP_ID = 'outboxd/pairing';
const LIFETIME_MS = 10 * MINUTE_MS;
/** An invitation is stored before its code is shown. A transport adds its own allowance for lag to this. */
const JOINING_MS = 1000;
const SLOW_JOINING_MS = 2000;
const CLOSE_MESSAGE_MS = 3000;

export type PairingVia = RelayTransportOptions | Pick<LiveOptions, 'mailbox' | 'proxy'>;

export interface PairingChannel {
  send(message: JsonObject): Promise<void>;
  /** @throws `peer-failed` if the other side has closed, or says nothing for ten minutes */
  receive(): Promise<JsonObject>;
  /** Lets what was sent arrive, and clears up. Never throws, and may be called again. */
  close(): Promise<void>;
}

interface CommonOptions extends Pick<LiveOptions, 'signal' | 'onServerMessage'> {
  /** The key exchange fails unless both sides give the same. A member's by default. */
  appId?: string;
}

export interface JoinOptions extends CommonOptions {
  /** Told once if the invitation is not there at first, and will be waited for. */
  onWaiting?: (maxDelayMs: number) => void;
}

export interface InviteOptions extends CommonOptions {
  onCode(code: string): void | Promise<void>;
  lifetimeMs?: number;
}

/** Another app ID looks exactly like a wrong code. */
function withGuestHint(error: unknown): never {
  if (!isKind(error, 'wrong-code')) throw error;
  throw new OutboxdError(
    error.kind,
    error.message,
    `${error.remedy}; both machines or neither must give --guest`,
  );
}

/** @throws `wrong-code` after one wrong guess, `no-such-code` if nobody joins in time */
export async function invite(via: PairingVia, options: InviteOptions): Promise<PairingChannel> {
  const { signal, lifetimeMs = LIFETIME_MS, appId = APP_ID } = options;
  const transport =
    'relay' in via
      ? new RelayTransport(via, await RelayTransport.freeNameplate(via.relay, signal), 'inviter', lifetimeMs)
      : await MailboxClient.open(via.mailbox, appId, undefined, { ...options, proxy: via.proxy });
  const error = new OutboxdError('no-such-code', 'the invitation expired unused', 'run the command again');
  const wormhole = await Wormhole.connect(transport, {
    appId,
    code: `${transport.nameplate}-${secretWords()}`,
    onCode: (code) => options.onCode(code),
    peerTimeout: { timeoutMs: lifetimeMs, error },
    signal,
  }).catch(withGuestHint);
  return channelOver(wormhole, via, signal);
}

/** @throws `wrong-code` if the words are wrong, `no-such-code` if there is no such invitation */
export async function join(
  via: PairingVia,
  code: string,
  options: JoinOptions = {},
): Promise<PairingChannel> {
  const { signal, appId = APP_ID } = options;
  const nameplate = nameplateOf(code);
  const transport =
    'relay' in via
      ? new RelayTransport(via, nameplate, 'joiner', LIFETIME_MS)
      : await MailboxClient.open(via.mailbox, appId, nameplate, { ...options, proxy: via.proxy });
  const error = new OutboxdError(
    'no-such-code',
    'there is no invitation with that code: it is mistyped, used or expired',
    'check that both machines use the same relay (or both --live), that both or neither give --guest, and that a synced folder is syncing and available offline; or get a new code from the other',
  );
  const maxDelayMs = 'relay' in via && !isMailboxNameplate(nameplate) ? (via.maxDelayMs ?? 0) : 0;
  const slow = setTimeout(() => {
    if (maxDelayMs > 0 && transport.incoming.peer === undefined) options.onWaiting?.(maxDelayMs);
  }, SLOW_JOINING_MS);
  const wormhole = await Wormhole.connect(transport, {
    appId,
    code,
    peerTimeout: { timeoutMs: Math.max(JOINING_MS, maxDelayMs), error },
    signal,
  })
    .catch(withGuestHint)
    .finally(() => clearTimeout(slow));
  return channelOver(wormhole, via, signal);
}

function channelOver(wormhole: Wormhole, via: PairingVia, signal: AbortSignal | undefined): PairingChannel {
  const sending = new Set<Promise<void>>();
  let closing: Promise<void> | undefined;

  const closeNow = async (): Promise<void> => {
    signal?.removeEventListener('abort', onAbort);
    await Promise.allSettled(sending);
    // A mailbox server does not tell the other side that we have gone.
    if ('mailbox' in via)
      await wormhole.send({ closed: true }, AbortSignal.timeout(CLOSE_MESSAGE_MS)).catch(() => undefined);
    await wormhole.close(signal?.aborted ? 'errory' : 'happy', signal?.aborted);
  };
  const close = (): Promise<void> => (closing ??= closeNow());
  const onAbort = (): void => void close();
  const closingOnFailure = async <T>(work: () => Promise<T>): Promise<T> => {
    try {
      throwIfCancelled(signal);
      if (closing) throw peerLeft();
      return await work();
    } catch (error) {
      await close();
      throw explain(error);
    }
  };
  signal?.addEventListener('abort', onAbort);

  return {
    send: (message) =>
      closingOnFailure(() => {
        const sent = wormhole.send({ message }, signal);
        sending.add(sent);
        return sent;
      }),
    receive: () =>
      closingOnFailure(async () => {
        const { message } = await wormhole.receive({ timeoutMs: REPLY_MS, signal });
        if (!isJsonObject(message)) throw peerLeft();
        return message;
      }),
    close,
  };
}
