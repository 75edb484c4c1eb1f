// The second release stops in some state, and this checkout takes over its home.
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { pairGuests } from '../peers/guest-support.js';
import { heldBack, watchInbox } from '../peers/order-support.js';
import { filesIn } from '../routes/support.js';
import { scratchFolder, until } from '../support/sandbox.js';
import { namesIn, readIfThere } from '../support/trees.js';
import { killAfter, killWhen, MIB, NEW, newRelay, pair, pairedMachines, SECOND, upgrade } from './support.js';

const inState = (state) => (machine) => killWhen(machine, ['daemon'], new RegExp(`"state":"${state}"`));

/** By state: the machine that is killed in it, how, and the size that the file needs. */
const stops = {
  'about to be uploaded': ['a', inState('uploading')],
  'half uploaded': ['a', (a) => killAfter(a, ['daemon'], 4 * MIB), 12 * MIB],
  'stored and not offered': ['a', inState('stored')],
  'delivered and not deleted': ['a', inState('delivered')],
  // A download records its position every 16 MiB.
  'half downloaded': ['b', (b) => killAfter(b, ['daemon'], 22 * MIB), 28 * MIB],
  'about to be placed': ['b', inState('placing')],
  'placed with its receipt still to post': ['b', (b) => killWhen(b, ['daemon'], /"send-receipt"/)],
};

for (const [state, [killed, stop, sizeBytes = 100]] of Object.entries(stops)) {
  for (const isRoute of [false, true]) {
    test(`${isRoute ? "a route's file" : 'a drop'} that was ${state} arrives once, and is deleted`, async (t) => {
      const { relay, a, b } = await pairedMachines(t, SECOND, SECOND, { afterDelivery: 'delete' });
      const bytes = randomBytes(sizeBytes);
      const path = a.write(isRoute ? 'Scans/file' : 'Outbox/@b/file', bytes);
      if (isRoute) await a.ok(['route', 'add', 'Scans', '--to', 'b', '--after', 'delete']);
      const [machine, other] = killed === 'a' ? [a, b] : [b, a];
      await other.startDaemon();
      await stop(machine);
      t.true(fs.existsSync(path));

      await upgrade(machine);
      await until(() => !fs.existsSync(path));
      await machine.settleAcrossRestart();
      await until(() => relay.objects().length === 0);
      const arrived = isRoute ? 'Scans/file' : 'file';
      t.deepEqual(
        Object.keys(filesIn(b.inbox)).filter((name) => !/^(queue|marker)/.test(name)),
        [arrived],
      );
      t.true(bytes.equals(fs.readFileSync(join(b.inbox, arrived))));
      t.deepEqual((await machine.status()).failed, []);
    });
  }
}

test('interrupted send and receive commands go on', async (t) => {
  const relay = newRelay(t);
  const [a, b] = [relay.machine(SECOND, 'a'), relay.machine(SECOND, 'b')];
  const bytes = randomBytes(28 * MIB);
  const send = ['send', a.write('file', bytes)];
  await killAfter(a, send, 4 * MIB);
  a.version = NEW;
  const { code } = await a.json(send);
  t.is(relay.objects().length, 1);
  const receive = ['receive', code, '-o', b.inbox];
  await killAfter(b, receive, 22 * MIB);
  b.version = NEW;
  await b.ok(receive);
  t.deepEqual([b.received(), relay.objects()], [['file'], []]);
  t.true(bytes.equals(fs.readFileSync(join(b.inbox, 'file'))));
});

test('routes, their index, history, guests and a removal stay as they were, and go on working', async (t) => {
  const hook = 'echo "$OUTBOXD_NAME" >> hooks';
  const { relay, a, b } = await pairedMachines(t, SECOND, SECOND, { onSent: hook, onReceived: hook });
  const guest = newRelay(t).machine(SECOND, 'guest');
  await pair(a, relay.machine(SECOND, 'lost'));
  await pairGuests(a, guest, newRelay(t).path);
  await a.ok(['peers', 'remove', 'lost', '--yes']);
  a.write('Scans/skipped', 'skipped');
  await a.ok(['route', 'add', 'Scans', '--to', 'b', '--to', 'guest', '--new-only', '--exclude', '*.log']);
  for (const name of ['sent', 'sub/sent', 'excluded.log']) a.write(`Scans/${name}`, name);
  await Promise.all([a, b, guest].map((machine) => machine.startDaemon()));
  a.drop('@guest/drop');
  a.drop('by-code');
  await guest.send('from-guest', 'x', '--to', 'a');
  const code = await a.codeOf('by-code');
  await a.shows('@guest/drop', 'delivered');
  await guest.shows('from-guest', 'delivered');
  const copies = () => [join(b.inbox, 'Scans'), join(guest.inbox, 'a/Scans')].map(filesIn);
  const history = async () => (await a.json(['history'])).filter(({ name }) => !name.startsWith('marker-'));
  const isDelivered = ({ name, outcome }) => name.startsWith('Scans/') && outcome === 'delivered';
  await until(async () => (await history()).filter(isDelivered).length === 4);
  await a.settle();
  await a.stopDaemon();
  await until(() => relay.objects().length === 1);

  const snapshot = async () => {
    const { keyChanges, guests, failed } = await a.json(['status']);
    return {
      ...{ keyChanges, guests, failed, key: await a.ok(['key', 'export']), code: await a.codeOf('by-code') },
      routes: await a.json(['route', 'list']),
      peers: (await a.json(['peers'])).map(({ name, id, kind, fingerprint }) => [
        name,
        id,
        kind,
        fingerprint,
      ]),
      history: await history(),
      hooks: readIfThere(join(a.home, 'hooks')).replace(/^marker-.*\n/gm, ''),
      files: [copies(), namesIn(join(a.inbox, 'guest')), relay.objects()],
    };
  };
  const before = await snapshot();
  t.deepEqual([before.history.length, before.keyChanges.length, before.peers.length], [7, 1, 2]);
  // This checkout may add fields, but no item.
  const isAsBefore = (now, when) => {
    t.like(now, before, when);
    for (const list of ['history', 'routes', 'peers', 'failed', 'keyChanges'])
      t.is(now[list].length, before[list].length, `${list} ${when}`);
    t.deepEqual(now.files, before.files, when);
  };
  a.version = NEW;
  isAsBefore(await snapshot(), 'before the daemon has run');
  await a.startDaemon();
  await a.settleAcrossRestart();
  isAsBefore(await snapshot(), 'after two runs');

  a.write('Scans/later', 'later');
  await until(() => copies().every(({ later }) => later));
  const expected = { sent: 'sent', 'sub/sent': 'sub/sent', later: 'later' };
  t.deepEqual(copies(), [expected, expected]);
  t.is(String(await b.fetch(code)), 'by-code');
});

test('a transfer that waited for an earlier one still waits, and the order goes on', async (t) => {
  const { relay, a, b } = await pairedMachines(t, SECOND, SECOND, { orderTimeout: '1h' });
  await a.send('first', 'first', '--to', 'b');
  const [object] = relay.objects();
  const aside = join(scratchFolder(t), object);
  fs.renameSync(join(relay.path, object), aside);
  await a.send('second', 'second', '--to', 'b');
  const inbox = watchInbox(b);
  await b.startDaemon();
  await heldBack(b, 'a', /./);
  await b.stopDaemon();

  a.version = NEW;
  await a.send('third', 'third', '--to', 'b');
  await upgrade(b);
  await heldBack(b, 'a', /./);
  t.deepEqual(inbox.names, []);
  fs.renameSync(aside, join(relay.path, object));
  t.deepEqual(await inbox.whenCount(3), ['first', 'second', 'third']);
});
