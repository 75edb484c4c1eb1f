import test from 'ava';
import { NEW, newRelay, RELEASES } from './support.js';

for (const release of RELEASES)
  test(`the ${release.name} release lists and purges a link’s object, and takes no link for a code`, async (t) => {
    const relay = newRelay(t);
    const old = relay.machine(release, 'old');
    const ours = relay.machine(NEW, 'new', { link: { url: 'http://127.0.0.1:1' } });
    const link = await ours.send('a.txt', 'content', '--link');
    t.like(await old.run(['receive', link]), { status: 2 });
    old.enqueue(link);
    await old.startDaemon();
    await old.settle();
    await old.stopDaemon();
    t.deepEqual(old.received(), []);
    t.like(await release.library.list({ home: old.home }), [{ type: 'transfer', expired: false }]);
    t.like(await old.json(['purge', '--expired']), { objects: 0 });
    t.like(await old.json(['purge', '--yes']), { objects: 1 });
    t.deepEqual(relay.objects(), []);
  });
