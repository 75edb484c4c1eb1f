// Each release and this checkout work together on one relay, each way round.
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { CLIENT_ID, fakeDrive } from '../fake-drive/index.js';
import { scratchFolder, until } from '../support/sandbox.js';
import { describeTree, makeTree, namesIn, readIfThere } from '../support/trees.js';
import {
  codeIn,
  Installation,
  liveSettings,
  MIB,
  NEW,
  newRelay,
  OLD,
  oldRows,
  pair,
  pairedMachines,
  RELEASES,
  succeeded,
} from './support.js';

function sampleFolder(machine) {
  const files = { 'large.bin': randomBytes(3 * MIB), 'sub/naïve.txt': 'text', 'empty/': '' };
  const path = makeTree(join(machine.home, 'folder'), files);
  fs.symlinkSync('large.bin', join(path, 'link'));
  fs.chmodSync(join(path, 'large.bin'), 0o750);
  return path;
}

for (const [from, to] of RELEASES.flatMap((release) => [
  [release, NEW],
  [NEW, release],
])) {
  const release = from === NEW ? to : from;
  const way = `${from.name} to ${to.name}`;

  test(`${way}: a folder and a text by code, with no key and with a locked one`, async (t) => {
    const relay = newRelay(t);
    const [a, b] = [relay.machine(from, 'a'), relay.machine(to, 'b')];
    for (const machine of [a, b]) machine.env.OUTBOXD_PASSWORD_FILE = machine.write('password', 'secret\n');
    await a.ok(['generate']);
    await b.ok(['key', 'import', '-'], { input: await a.ok(['key', 'export']) });
    const folder = sampleFolder(a);
    for (const [flag, words] of Object.entries({ '--no-key': 8, '--encrypt': 3 })) {
      const { code } = await a.json(['send', folder, flag]);
      t.is(code.split('-').length, words);
      const { paths, sender } = await b.json(['receive', code, '-o', scratchFolder(t)]);
      t.deepEqual(describeTree(paths[0]), describeTree(folder));
      t.is(sender, 'a');
    }
    const { code } = await a.json(['send', '--no-key', '--leave', '--text', 'hello']);
    t.is(await b.ok(['receive', code]), 'hello\n');
    t.is((await b.json(['list'])).length, 1);
    await b.ok(['revoke', code]);
    t.deepEqual(relay.objects(), []);
  });

  test(`${way}: pairing, then drops by code and by address, with receipts`, async (t) => {
    const { relay, a, b } = await pairedMachines(t, from, to);
    t.like(await a.json(['peers']), [{ name: 'b' }]);
    t.like(await b.json(['peers']), [{ name: 'a' }]);
    await Promise.all([a.startDaemon(), b.startDaemon()]);
    a.drop('by-code');
    a.drop('@b/addressed');
    await a.send('by-command', 'by-command', '--to', 'b');
    b.enqueue(await a.codeOf('by-code'));
    for (const name of ['@b/addressed', 'by-command'])
      t.like(await a.shows(name, 'delivered'), { to: [{ name: 'b', delivered: true }] });
    await b.shows('by-code', 'received');
    await b.settle();
    t.deepEqual(b.received(), ['addressed', 'by-code', 'by-command']);
    t.is(readIfThere(join(b.inbox, 'addressed')), '@b/addressed');
    t.deepEqual(relay.objects(), []);
    // Each machine's card stays, and its presence note, which the first release lacks.
    await until(() => relay.notes().length === (release === OLD ? 3 : 4));
  });

  test(`${way}: one object for an old and a new recipient goes when both have it`, async (t) => {
    const { relay, a, b } = await pairedMachines(t, from, from);
    const c = relay.machine(to, 'c');
    await pair(a, c);
    await a.send('file', 'shared', '--to', 'b', '--to', 'c');
    await b.startDaemon();
    await b.shows('file', 'received');
    // Receipts are gathered for a moment, and c deletes the object only once it has b's.
    await a.startDaemon();
    await until(async () => (await a.shows('file', 'sent')).to[0].delivered);
    await b.settle();
    await b.stopDaemon();
    t.is(relay.objects().length, 1);
    await c.startDaemon();
    await until(() => relay.objects().length === 0);
    await a.shows('file', 'delivered');
    t.deepEqual([b.received(), c.received()], [['file'], ['file']]);
  });

  test(`${way}: live pairing and transfers, through the receiver's server`, async (t) => {
    const settings = await liveSettings(t, to);
    const relay = newRelay(t);
    const [a, b] = [relay.machine(from, 'a', settings), new Installation(t, to, { name: 'b', ...settings })];
    await pair(a, b, '--live');
    t.is((await b.status()).relay, relay.path);
    t.is(String(await b.fetch(await a.send('keyed'))), 'keyed');

    const bytes = randomBytes(3 * MIB);
    const file = a.start(['send', '--live', a.write('file', bytes)]);
    t.true(bytes.equals(await b.fetch(await codeIn(file))));
    const folder = a.start(['send', '--live', makeTree(join(a.home, 'folder'), { 'sub/file': 'inside' })]);
    await b.ok(['receive', await codeIn(folder)]);
    t.is(readIfThere(join(b.home, 'folder/sub/file')), 'inside');
    await Promise.all([file, folder].map(succeeded));
  });

  test(`${way}: through the fake Drive, with sign-ins that the release stored`, async (t) => {
    const drive = await fakeDrive(t, { devicePollSeconds: 0.01 });
    const client = JSON.stringify({ installed: { client_id: CLIENT_ID, client_secret: 'fake-secret' } });
    const [a, b] = ['a', 'b'].map((name) => new Installation(t, release, { name, relay: 'drive:outboxd' }));
    for (const machine of [a, b]) {
      Object.assign(machine.env, drive.env);
      await machine.ok(['login', '--device', '--client', machine.write('client.json', client)]);
    }
    [a.version, b.version] = [from, to];
    await pair(a, b);
    const bytes = randomBytes(MIB);
    t.true(bytes.equals(await b.fetch(await a.send('by-code', bytes))));
    await a.send('addressed', 'addressed', '--to', 'b');
    await Promise.all([a.startDaemon(), b.startDaemon()]);
    await a.shows('addressed', 'delivered');
    t.deepEqual(b.received(), ['addressed']);
  });
}

test('the key, peers and config of the release open in this checkout, and still in the release', async (t) => {
  const { relay, a, b } = await pairedMachines(t, OLD, OLD);
  await pair(a, relay.machine(OLD, 'c'));
  await a.ok(['peers', 'forget', 'c']);
  const [key, peers] = [await a.ok(['key', 'export']), await a.json(['peers'])];
  const code = await b.send('file', 'keyed', '--leave');
  for (const version of [NEW, OLD]) {
    a.version = version;
    t.is(await a.ok(['key', 'export']), key);
    const now = await a.json(['peers']);
    t.like(now, peers);
    t.is(now.length, 1);
    await a.ok(['config', 'set', 'expires', '3d']);
    if (version === NEW) t.is(String(await a.fetch(code)), 'keyed');
  }
});

test('after a change of relay, an old receiver takes only once what a new sender sends again', async (t) => {
  const { relay, a, b } = await pairedMachines(t, NEW, OLD);
  const dropAndStop = async (...names) => {
    await a.startDaemon();
    for (const name of names) a.drop(name);
    const codes = await Promise.all(names.map((name) => a.codeOf(name)));
    await a.settle();
    await a.stopDaemon();
    return codes;
  };
  // The sender learns of neither arrival: the receipt stays behind on the first relay.
  const [, takenCode] = await dropAndStop('@b/taken', '@leave/taken-by-code');
  b.enqueue(takenCode);
  await b.startDaemon();
  for (const name of ['taken', 'taken-by-code']) await b.shows(name, 'received');
  await until(() => oldRows(b, 'outgoing').length === 0);
  await b.settle();
  await b.stopDaemon();
  for (const note of relay.notes()) fs.rmSync(join(relay.path, note));
  const [, pendingCode] = await dropAndStop('@b/pending', 'pending-by-code');
  t.is((await a.shows('@b/taken', 'sent')).to[0].delivered, false);

  const second = newRelay(t);
  for (const machine of [a, b]) machine.configure({ relay: second.path });
  await a.startDaemon();
  await until(() => namesIn(second.path).filter((name) => name.endsWith('.age')).length === 4);
  t.deepEqual(
    [await a.codeOf('@leave/taken-by-code'), await a.codeOf('pending-by-code')],
    [takenCode, pendingCode],
  );
  b.enqueue(pendingCode);
  await b.startDaemon();
  for (const name of ['@b/taken', '@b/pending']) await a.shows(name, 'delivered');
  await b.shows('pending-by-code', 'received');
  await b.settleAcrossRestart();
  t.deepEqual(b.received(), ['pending', 'pending-by-code', 'taken', 'taken-by-code']);
});
