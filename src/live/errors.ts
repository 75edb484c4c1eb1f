import { OutboxdError } from '../base/errors.js';
import { printable } from '../base/text.js';

const NEW_CODE = 'start again with a new code';

/** What a peer or server said, made fit for one line of a message. */
export function quoted(words: unknown): string {
  return `"${printable((typeof words === 'string' ? words : JSON.stringify(words)).slice(0, 200))}"`;
}

export function peerFailed(message: string, remedy = NEW_CODE): OutboxdError {
  return new OutboxdError('peer-failed', message, remedy);
}

/** The one failure that a new connection can cure. */
export class ConnectionLost extends OutboxdError {
  constructor(what = 'was lost before the end') {
    super('peer-failed', `the connection to the other side ${what}`, NEW_CODE);
  }
}

export function peerLeft(): OutboxdError {
  return peerFailed('the other side left before the end');
}

export function protocolError(what: string): OutboxdError {
  return peerFailed(`the other side sent ${what}`, `check which program it runs, and ${NEW_CODE}`);
}

export function damaged(what: string): OutboxdError {
  return new OutboxdError('damaged', what, NEW_CODE);
}

export function noSender(): OutboxdError {
  return new OutboxdError(
    'no-such-code',
    'nobody is sending with that code',
    'check the code, that the sender is still waiting, and that both sides use the same mailbox server',
  );
}

export function wrongCode(
  message = 'the key exchange failed: the code was mistyped, or someone tried to guess it',
): OutboxdError {
  return new OutboxdError('wrong-code', message, `${NEW_CODE}; this one is spent`);
}
