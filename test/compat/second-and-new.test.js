// What the second release added works between it and this checkout, each way round.
import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import test from 'ava';
import { pairGuests } from '../peers/guest-support.js';
import { heldBack, watchInbox } from '../peers/order-support.js';
import { filesIn } from '../routes/support.js';
import { until } from '../support/sandbox.js';
import { readIfThere } from '../support/trees.js';
import { codeIn, MIB, NEW, newRelay, pair, pairedMachines, SECOND, succeeded } from './support.js';

for (const [from, to] of [
  [SECOND, NEW],
  [NEW, SECOND],
]) {
  const way = `${from.name} to ${to.name}`;

  test(`${way}: a route and a drop are deleted on the receiver's word`, async (t) => {
    const { relay, a, b } = await pairedMachines(t, from, to, { afterDelivery: 'delete' });
    const folder = join(a.home, 'Scans');
    const files = { 'one.pdf': 'one', 'DCIM/naïve.JPG': 'two', 'DCIM/large': 'x'.repeat(17 * MIB) };
    for (const [path, content] of Object.entries(files)) a.write(join('Scans', path), content);
    a.drop('@b/folder/file', 'inside');
    await a.ok(['route', 'add', folder, '--to', 'b', '--after', 'delete']);
    await Promise.all([a.startDaemon(), b.startDaemon()]);
    await until(() => Object.keys(filesIn(folder)).length + a.dropped('@b').length === 0);
    await until(() => relay.objects().length === 0);
    t.deepEqual(b.received(), ['Scans', 'folder']);
    t.deepEqual(filesIn(join(b.inbox, 'Scans')), files);
    t.is(readIfThere(join(b.inbox, 'folder/file')), 'inside');
  });

  test(`${way}: a later transfer waits for an earlier one`, async (t) => {
    const { a, b } = await pairedMachines(t, from, to, { orderTimeout: '1h' });
    a.configure({ limit: '500kB' });
    const inbox = watchInbox(b);
    await Promise.all([a.startDaemon(), b.startDaemon()]);
    a.drop('@b/data.bin', randomBytes(30 * MIB));
    await until(async () => (await a.status()).moving.some(({ doneBytes }) => doneBytes > 0));
    a.drop('@b/data.done');
    await heldBack(b, 'a', /./);
    t.deepEqual(inbox.names, []);
    a.configure({ limit: '' });
    t.deepEqual(await inbox.whenCount(2), ['data.bin', 'data.done']);
  });

  test(`${way}: a guest is linked, sends and receives, and is removed`, async (t) => {
    const [host, guest] = [newRelay(t).machine(from, 'host'), newRelay(t).machine(to, 'guest')];
    const { invited, joined } = await pairGuests(host, guest, newRelay(t).path);
    t.deepEqual([invited.status, joined.status], [0, 0]);
    await Promise.all([host.startDaemon(), guest.startDaemon()]);
    host.drop('@guest/out');
    await guest.send('back', 'back', '--to', 'host');
    await Promise.all([host.shows('@guest/out', 'delivered'), guest.shows('back', 'delivered')]);
    t.is(readIfThere(join(guest.inbox, 'host/out')), '@guest/out');
    t.is(readIfThere(join(host.inbox, 'guest/back')), 'back');
    await host.ok(['peers', 'remove', 'guest', '--yes']);
    t.deepEqual(await host.json(['peers']), []);
  });

  test(`${way}: a removal is followed, and what waited arrives under the new key`, async (t) => {
    const { relay, a, b } = await pairedMachines(t, from, to);
    const lost = relay.machine(to, 'lost');
    await pair(a, lost);
    await a.send('pending', 'x', '--to', 'b');
    await a.ok(['peers', 'remove', 'lost', '--yes']);
    await Promise.all([a.startDaemon(), b.startDaemon()]);
    await a.shows('pending', 'delivered');
    await until(async () => (await b.status()).keyChanges.length === 1);
    t.like((await b.status()).keyChanges, [{ orderedBy: 'a', removed: ['lost'], leftOut: [] }]);
    const code = await b.send('after', 'after', '--leave');
    t.is(String(await a.fetch(code)), 'after');
    t.not((await lost.run(['receive', code])).status, 0);
    t.deepEqual(b.received(), ['pending']);
  });

  test(`${way}: setup pairs with setup, and both test files arrive`, async (t) => {
    const relay = newRelay(t);
    const [a, b] = [relay.machine(from, 'a'), relay.machine(to, 'b')];
    const setup = ['setup', '--yes', '--no-service', '--no-password'];
    const invitation = a.start(setup);
    t.regex(await b.ok([...setup, await codeIn(invitation)]), /Delivered a test file to a\./);
    t.regex(await succeeded(invitation), /Delivered a test file to b\./);
  });
}
