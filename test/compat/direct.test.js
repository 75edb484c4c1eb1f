// The releases know nothing of direct delivery: not its settings, its notes or its rows in the journal.
import fs from 'node:fs';
import ava from 'ava';
import { recordsOf } from '../crash/probe.js';
import { startNetwork, withNamespaces } from '../support/netns.js';
import { until } from '../support/sandbox.js';
import { MIB, NEW, pairedMachines, RELEASES, SECOND } from './support.js';

const test = withNamespaces(ava);

/** Turns `direct` on, and moves its commands to a host of their own. */
async function withDirect(network, machine) {
  const host = await network.addHost();
  machine.start = (args) =>
    host.start(process.execPath, [machine.version.command, ...args], { cwd: machine.home, env: machine.env });
  await machine.ok(['config', 'set', 'direct.port', '4100']);
  await machine.ok(['config', 'set', 'direct', 'on']);
  return host;
}

for (const release of RELEASES) {
  test(`the ${release.name} release takes notes with addresses, and keeps the settings`, async (t) => {
    const { a, b } = await pairedMachines(t, NEW, release);
    await withDirect(await startNetwork(t), a);
    a.drop('@b/there');
    b.drop('@a/back');
    await Promise.all([a.startDaemon(), b.startDaemon()]);
    t.like(await a.shows('@b/there', 'delivered'), { via: 'relay' });
    await b.shows('@a/back', 'delivered');
    await until(() => [...recordsOf(a).addresses.rows.values()].some(({ told }) => told));
    const isRead = () => fs.readdirSync(JSON.parse(fs.readFileSync(`${a.configDir}/config.json`)).relay);
    // Each machine's card, and the presence note of each that keeps one.
    await until(
      () => isRead().filter((name) => name.endsWith('.note')).length === (release === SECOND ? 4 : 3),
    );
    t.deepEqual((await b.status()).failed, []);

    await a.stopDaemon();
    a.version = release;
    await a.ok(['config', 'set', 'live.listen', 'false']);
    a.version = NEW;
    t.like(await a.json(['config', 'list']), { direct: true, 'direct.port': 4100 });
  });
}

test('the second release opens the journals of direct transfers, and finishes one through the relay', async (t) => {
  const { a, b } = await pairedMachines(t, NEW, NEW);
  const network = await startNetwork(t);
  const host = await withDirect(network, a);
  await withDirect(network, b);
  await Promise.all([a.startDaemon(), b.startDaemon()]);
  await until(async () => (await a.status()).direct.connected.length > 0);
  a.drop('@b/done');
  t.like(await a.shows('@b/done', 'delivered'), { via: 'direct' });
  host.limitRate('4mbit');
  a.drop('@b/large', Buffer.alloc(30 * MIB, 1));
  await until(async () => (await b.status()).moving.some(({ via, doneBytes }) => via && doneBytes > 0));
  await a.stopDaemon();
  await b.stopDaemon();

  a.version = b.version = SECOND;
  await Promise.all([a.startDaemon(), b.startDaemon()]);
  await a.shows('@b/large', 'delivered');
  t.deepEqual(await a.history(), ['@b/done delivered', '@b/large delivered']);
  await until(() => b.received().length === 2);
  t.deepEqual(b.received(), ['done', 'large']);
});
