// rclone's messages may hold tokens and whole HTTP replies, so they are only matched, and never passed on.
import { errnoOf, type ErrorKind, OutboxdError } from '../../base/errors.js';

export interface RcloneAddress {
  remote: string;
  /** As typed, and empty for the remote's top. */
  path: string;
}

/** What rclone said. It never leaves this folder. */
export class RcloneFailure extends Error {}

/** rclone looked a file up and did not find it. It also does so after it has written or renamed one. */
export class FileNotFound extends OutboxdError {}

/** The address as rclone takes it, as one word for a shell. */
export function shellTarget({ remote, path }: RcloneAddress): string {
  const target = `${remote}:${path}`;
  return /^[\w@+:./-]+$/.test(target) ? target : `'${target.replaceAll("'", `'\\''`)}'`;
}

export function cannotStart(error: unknown): OutboxdError {
  const errno = errnoOf(error);
  if (errno === 'ENOENT') {
    return new OutboxdError(
      'settings',
      'rclone is not installed, or is not on the PATH',
      'install it (https://rclone.org/install/); if only the service cannot find it, run again: outboxd service install',
    );
  }
  return new OutboxdError(
    'relay-unavailable',
    `cannot start rclone (${errno ?? 'unknown cause'})`,
    'check that this works: rclone version',
  );
}

export function explainFailure(failure: RcloneFailure, address: RcloneAddress): OutboxdError {
  const remote = `the rclone remote "${address.remote}"`;
  const target = shellTarget(address);
  const details = `see rclone's own message with: rclone lsf ${target}`;
  // The first match counts. Network errors come early, since rclone blames the token for those too.
  const causes: [pattern: RegExp, kind: ErrorKind, message: string, remedy: string][] = [
    [/unknown (flag|command)/, 'settings', 'the installed rclone is too old', 'install rclone 1.60 or later'],
    [
      /unable to decrypt configuration|password.command/,
      'credentials',
      "rclone's config is encrypted, and its password is missing or wrong",
      'set RCLONE_PASSWORD_COMMAND or RCLONE_CONFIG_PASS; for the service, set the first and run again: outboxd service install',
    ],
    [
      /didn't find section in config file|config name contains invalid/,
      'settings',
      `rclone has no remote "${address.remote}"`,
      'see the names with: rclone listremotes; add one with: rclone config',
    ],
    [
      /failed to load config file|didn't find backend called|couldn't (decrypt password|parse config item)|unsupported protocol scheme/i,
      'settings',
      `rclone cannot use its config for "${address.remote}"`,
      details,
    ],
    [
      /is a file not a directory|not a directory/,
      'settings',
      `${target} is a file, not a folder`,
      'choose another path with: outboxd config set relay rclone:REMOTE:PATH',
    ],
    [
      /x509: |knownhosts: /,
      'relay-unavailable',
      `rclone does not trust the certificate or host key of ${remote}`,
      details,
    ],
    [
      /dial tcp|no such host|connection (refused|reset|lost)|broken pipe|unreachable|i\/o timeout|timed out|deadline exceeded|proxyconnect/i,
      'relay-busy',
      `cannot reach ${remote}`,
      'check the network, and HTTPS_PROXY if it is set',
    ],
    [
      /\b(423|429|50[0234]) [A-Z]|(Error|status code:|StatusCode:) (429|50[0234])\b|[Rr]ateLimit|too_many_/,
      'relay-busy',
      `${remote} is busy or failing`,
      'try again later',
    ],
    [
      /fetch token|token expired|empty token|\b401\b|unauthori[sz]ed|unable to authenticate|login incorrect|_access_token|InvalidAuthenticationToken|InvalidAccessKeyId|SignatureDoesNotMatch|ExpiredToken/i,
      'credentials',
      `the sign-in to ${remote} has expired or was refused`,
      `sign in again with: rclone config reconnect ${shellTarget({ ...address, path: '' })} (for a password or key, use: rclone config)`,
    ],
    [
      /\b507\b|insufficient.?(storage|space)|quota|no space left/i,
      'relay-full',
      `${remote} is full`,
      'free some space there, and empty its trash',
    ],
    [
      /\b413\b|too large/i,
      'limit',
      `${remote} takes no file of this size`,
      "raise the server's limit on uploads, or send smaller files",
    ],
    [
      /\b403\b|forbidden|(permission|access) ?denied|read-only/i,
      'relay-unavailable',
      `${remote} denied access`,
      `check that its account may list, write and delete in ${target}`,
    ],
  ];
  // Paths and URLs may hold any of those words.
  const text = failure.message.replace(/"[^"]*"|(?<=\s)\/[^:]*/g, '');
  const cause = causes.find(([pattern]) => pattern.test(text));
  if (cause) return new OutboxdError(cause[1], cause[2], cause[3]);
  const Failure = text.endsWith('object not found') ? FileNotFound : OutboxdError;
  return new Failure('relay-busy', `rclone failed to use ${target}`, details);
}
