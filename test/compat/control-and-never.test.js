// The release beside what it does not know of: the control socket, and transfers that never expire.
import fs from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { fakeDrive } from '../fake-drive/index.js';
import { until } from '../support/sandbox.js';
import { Installation, NEW, newRelay, OLD, pair, RELEASES, SECOND } from './support.js';

for (const [daemon, command] of [
  [OLD, NEW],
  [NEW, OLD],
  [NEW, SECOND],
]) {
  test(`the ${command.name} status reads the ${daemon.name} daemon`, async (t) => {
    const machine = newRelay(t).machine(daemon, 'a');
    await machine.startDaemon();
    machine.version = command;
    t.like(await machine.json(['status']), { running: true, pid: machine.daemon.child.pid });
    t.regex((await machine.run(['daemon'])).stderr, /already running/);
    if (command !== NEW) return;
    const { status, stderr } = await machine.run(['retry']);
    t.is(status, 1);
    t.regex(stderr, /takes no requests\n.*restart the daemon/);
  });
}

for (const release of RELEASES) {
  test(`status and doctor notice that the daemon is still the ${release.name} release`, async (t) => {
    const machine = newRelay(t).machine(release, 'a');
    await machine.startDaemon();
    machine.version = NEW;
    t.regex(await machine.ok(['status']), /upgrade: the daemon runs an earlier release.*\n.*restart/);
    t.regex(await machine.ok(['doctor']), /note +upgrade: the daemon runs an earlier release/);
  });
}

const relays = {
  folder(t) {
    const relay = newRelay(t);
    return (version, name) => relay.machine(version, name);
  },
  async 'the fake Drive'(t) {
    const drive = await fakeDrive(t);
    return (version, name) => drive.signIn(new Installation(t, version, { name }));
  },
};

for (const [kind, open] of Object.entries(relays)) {
  test(`${kind}: the release keeps and fetches what never expires`, async (t) => {
    const machine = await open(t);
    const [a, b] = [machine(NEW, 'a'), machine(OLD, 'b')];
    await pair(a, b);
    const code = await a.send('by code', 'one', '--expires', 'never');
    await a.send('addressed', 'two', '--expires', 'never', '--to', 'b');
    t.like(await b.json(['purge', '--expired']), { objects: 0 });
    const transfers = (await b.json(['list'])).filter(({ type }) => type === 'transfer');
    t.deepEqual(
      transfers.map(({ expired }) => expired),
      [false, false],
    );
    t.is(String(await b.fetch(code)), 'one');
    await Promise.all([a.startDaemon(), b.startDaemon()]);
    await until(() => fs.existsSync(join(b.inbox, 'addressed')));
    await a.shows('addressed', 'delivered');
  });
}
