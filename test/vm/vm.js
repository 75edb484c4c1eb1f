// A Debian machine under qemu, with no network device. Commands reach it through qemu's guest agent.
import { execFileSync, spawn } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import net from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout as delay } from 'node:timers/promises';
import { until } from '../support/sandbox.js';
import { makePackageDisk, requireTool, systemImage } from './disks.js';

/** Generous, since the processor is emulated. */
const TIMEOUT_S = 240;

const KERNEL_OPTIONS = [
  'root=/dev/vda console=ttyS0 quiet panic=-1',
  // The rest only shorten the boot.
  'mitigations=off cryptomgr.notests apparmor=0 init_on_alloc=0 fsck.mode=skip',
  ...['getty.target', 'modprobe@.service', 'systemd-binfmt.service', 'proc-sys-fs-binfmt_misc.automount'].map(
    (unit) => `systemd.mask=${unit}`,
  ),
];

/** One word for the shell. */
export const quote = (text) => `'${String(text).replaceAll("'", `'\\''`)}'`;

const decode = (base64 = '') => Buffer.from(base64, 'base64').toString();

/** One machine for all the tests of a file. It boots only if one of them is selected. */
export function useVm(test, { withUpgrade = false } = {}) {
  const vm = new Vm();
  test.serial.before('boot', () => vm.create({ withUpgrade }));
  test.after.always('power off', () => vm.destroy());
  return vm;
}

class Vm {
  #image;
  #folder;
  #qemu;
  #exited;
  #socket;
  #console;
  #replies = new Map();

  /** Boots a fresh copy of the image, which has no Node, and installs the Debian package. */
  async create({ withUpgrade }) {
    requireTool('qemu-system-x86_64', 'qemu-system-x86');
    requireTool('setpriv', 'util-linux');
    this.#image = systemImage();
    this.#folder = fs.mkdtempSync(join(tmpdir(), 'outboxd-vm-'));
    // ava runs no hook when it is interrupted, and the disks take a gigabyte.
    for (const signal of ['SIGINT', 'SIGTERM'])
      process.once(signal, () => {
        fs.rmSync(this.#folder, { recursive: true, force: true });
        process.kill(process.pid, signal);
      });
    execFileSync('cp', ['--reflink=auto', join(this.#image, 'disk'), this.#path('system')]);
    makePackageDisk(this.#path('packages'), { withUpgrade });
    await this.boot();
    await this.run('dpkg --install /usr/local/outboxd.deb; sync');
  }

  async destroy() {
    await this.cutPower();
    if (this.#folder) fs.rmSync(this.#folder, { recursive: true });
  }

  #path(name) {
    return join(this.#folder, name);
  }

  /** Returns once systemd has finished starting the machine. */
  async boot() {
    const options = [
      ['-nodefaults', '-no-reboot', '-display', 'none', '-nic', 'none'],
      ['-accel', 'tcg', '-smp', '1', '-m', '1G', '-device', 'virtio-rng-pci'],
      ['-kernel', join(this.#image, 'kernel'), '-initrd', join(this.#image, 'initrd')],
      ['-append', KERNEL_OPTIONS.join(' ')],
      // Whatever the guest has written to its disk survives a cut, so the host need not sync it.
      ['-drive', 'file=system,format=raw,if=virtio,cache=unsafe'],
      ['-drive', 'file=packages,format=raw,if=virtio,readonly=on'],
      ['-chardev', 'socket,id=agent,path=agent,server=on,wait=off', '-device', 'virtio-serial'],
      ['-device', 'virtserialport,chardev=agent,name=org.qemu.guest_agent.0', '-serial', 'stdio'],
    ].flat();
    fs.rmSync(this.#path('agent'), { force: true });
    // setpriv ends the machine if this process is killed.
    this.#qemu = spawn('setpriv', ['--pdeathsig', 'KILL', 'qemu-system-x86_64', ...options], {
      cwd: this.#folder,
    });
    this.#console = '';
    for (const stream of [this.#qemu.stdout, this.#qemu.stderr])
      stream.on('data', (text) => (this.#console += text));
    this.#exited = once(this.#qemu, 'close');

    await this.#whileRunning(until(() => fs.existsSync(this.#path('agent'))));
    this.#socket = net.connect(this.#path('agent')).on('error', () => {});
    createInterface(this.#socket)
      .on('error', () => {})
      .on('line', (line) => {
        const reply = JSON.parse(line);
        this.#replies.get(reply.id)?.(reply);
      });
    await this.run(
      'until systemctl is-system-running --wait | grep -qE "running|degraded"; do sleep 1; done',
    );
  }

  async #whileRunning(promise) {
    const done = new AbortController();
    const failWith = (what) => () =>
      Promise.reject(new Error(`the machine ${what}. Its console ends:\n${this.#console.slice(-3000)}`));
    return Promise.race([
      promise,
      this.#exited.then(failWith('has stopped')),
      delay(TIMEOUT_S * 1000, undefined, done).then(failWith('does not answer')),
    ]).finally(() => done.abort());
  }

  async #ask(execute, parameters) {
    const id = randomInt(2 ** 40);
    const replied = new Promise((resolve) => this.#replies.set(id, resolve));
    this.#socket.write(`${JSON.stringify({ execute, arguments: parameters, id })}\n`);
    const reply = await this.#whileRunning(replied).finally(() => this.#replies.delete(id));
    if (reply.error) throw new Error(`${execute}: ${reply.error.desc}`);
    return reply.return;
  }

  /** Runs a bash script as root, with no terminal, until its first failing command. */
  async attempt(script) {
    const { pid } = await this.#ask('guest-exec', {
      path: 'timeout',
      arg: ['--kill-after=5', `${TIMEOUT_S}`, 'bash', '-ec', script],
      env: ['HOME=/root', 'LANG=C.UTF-8', 'PATH=/usr/sbin:/usr/bin:/sbin:/bin'],
      'capture-output': true,
    });
    for (let pauseMs = 100; ; pauseMs = Math.min(pauseMs * 1.5, 300)) {
      await delay(pauseMs);
      const result = await this.#ask('guest-exec-status', { pid });
      if (!result.exited) continue;
      const status = result.exitcode ?? 128 + result.signal;
      return { status, stdout: decode(result['out-data']), stderr: decode(result['err-data']) };
    }
  }

  /** Like `attempt`, but it must succeed. Gives its output, trimmed. */
  async run(script) {
    const { status, stdout, stderr } = await this.attempt(script);
    if (status !== 0) throw new Error(`status ${status} from: ${script}\n${stdout}${stderr}`);
    return stdout.trim();
  }

  /** All that the guest's kernel has not yet written to its disk is lost. */
  async cutPower() {
    this.#qemu?.kill('SIGKILL');
    await this.#exited;
    this.#socket?.destroy();
  }

  async reboot() {
    await this.#ask('guest-exec', { path: 'systemctl', arg: ['poweroff'] });
    await until(() => this.#qemu.exitCode !== null, TIMEOUT_S * 1000);
    await this.cutPower();
    await this.boot();
  }
}
