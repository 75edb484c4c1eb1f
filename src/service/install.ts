import fs from 'node:fs';
import { OutboxdError } from '../base/errors.js';
import { logPath } from '../base/home.js';
import { askHolder } from '../base/lock.js';
import { parseJsonObject } from '../base/stored-json.js';
import { sleep } from '../base/timing.js';
import { DAEMON_LOCK } from '../daemon/status.js';
import type { Host } from './host.js';
import type { Finding, Service } from './service.js';
import { checkIsOurs } from './templates.js';

const NEEDS_USER_STATUS = 78;

/** Root looks at another account's files with that account's rights, since they may be links to anywhere. */
async function asOwner<T>(service: Service, host: Host, look: () => T | Promise<T>): Promise<T> {
  if (service.uid === host.uid || process.geteuid?.() !== 0) return look();
  process.seteuid?.(service.uid);
  try {
    return await look();
  } finally {
    process.seteuid?.(0);
  }
}

/** Undefined if no daemon holds the lock. One that has finished starting answers with its status. */
function askLockHolder(service: Service, host: Host): Promise<string | undefined> {
  return asOwner(service, host, () => askHolder(service.home, DAEMON_LOCK));
}

async function lastLogLine(service: Service, host: Host): Promise<string | undefined> {
  const read = (): string => fs.readFileSync(logPath(service.home), 'utf8');
  const text = await asOwner(service, host, read).catch(() => '');
  return text.trimEnd().split('\n').at(-1) || undefined;
}

interface Failure {
  cause: string;
  exitStatus?: number;
}

/** Waits until the manager's own process has answered as the daemon for `steadyMs`. */
async function watchStart(service: Service, host: Host): Promise<Failure | undefined> {
  let firstPid: number | undefined;
  let upSinceMs: number | undefined;
  for (const deadlineMs = Date.now() + host.startTimeoutMs; Date.now() < deadlineMs; await sleep(100)) {
    const status = parseJsonObject((await askLockHolder(service, host)) ?? '');
    const { pid, exitStatus } = await service.state();
    firstPid ??= pid;
    if (pid !== firstPid || (pid === undefined && exitStatus !== undefined))
      return {
        cause: `stopped at once${exitStatus === undefined ? '' : ` with status ${exitStatus}`}`,
        exitStatus,
      };
    upSinceMs = pid !== undefined && status?.pid === pid ? (upSinceMs ?? Date.now()) : undefined;
    if (upSinceMs !== undefined && Date.now() - upSinceMs >= host.steadyMs) return undefined;
  }
  return { cause: `did not come up within ${host.startTimeoutMs / 1000} s` };
}

function cautions(service: Service, host: Host): Finding[] {
  const found: Finding[] = [];
  const note = (name: string, message: string, remedy: string): void =>
    void found.push({ name, state: 'note', message, remedy });
  if (/\/v?\d+\.\d+\.\d+\/|^\/nix\/store\//.test(host.nodePath))
    note(
      'node',
      `the service uses one version of Node: ${host.nodePath}`,
      `if you remove it, run: ${service.installCommand}`,
    );
  if (host.scriptPath.includes('/_npx/'))
    note(
      'script',
      "the service runs outboxd from npx's cache",
      'install outboxd with npm -g, then the service again',
    );
  if (host.env.AWS_SECRET_ACCESS_KEY)
    note(
      'keys',
      "the service does not get this shell's AWS keys",
      'for an S3 relay, keep them in ~/.aws/credentials',
    );
  return found;
}

/**
 * Installs, enables and starts the service, and returns only once its daemon has stayed up.
 * @returns what the user should know besides
 */
export async function installService(service: Service, host: Host): Promise<Finding[]> {
  checkIsOurs(service.path);
  const { pid } = await service.state();
  if (pid === undefined && (await askLockHolder(service, host)) !== undefined)
    throw new OutboxdError(
      'locked',
      'a daemon is already running outside this service',
      'stop it, then run this again',
    );
  const oldLine = await lastLogLine(service, host);
  await service.start();
  const failure = await watchStart(service, host);
  if (failure) {
    const line = await lastLogLine(service, host);
    throw new OutboxdError(
      failure.exitStatus === NEEDS_USER_STATUS ? 'settings' : 'failed',
      `the service is installed, but the daemon ${failure.cause}${line && line !== oldLine ? `: ${line}` : ''}`,
      `see ${service.logHint}, mend the cause, then run: ${service.installCommand}`,
    );
  }
  return [await service.lifetime(), ...cautions(service, host)].filter(({ state }) => state !== 'ok');
}

/** Settings, key and transfers stay. False if there was nothing to remove. */
export async function uninstallService(service: Service): Promise<boolean> {
  if (!fs.existsSync(service.path)) return false;
  checkIsOurs(service.path);
  const { pid } = await service.state();
  if (pid === undefined && !service.isInstalled()) return false;
  await service.remove();
  return true;
}
