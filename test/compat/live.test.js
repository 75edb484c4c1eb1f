// This checkout reconnects live transfers. With a release it must keep to one connection and the protocol as it was.
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { liveServer, proxyTo } from '../live/support.js';
import { makeTree } from '../support/trees.js';
import { codeIn, Installation, MIB, NEW, RELEASES, succeeded } from './support.js';

const bytes = randomBytes(3 * MIB);

/** `seen` has the first bytes that the two sides sent to the transit relay. */
async function setUp(t, versions) {
  const { options, transitPort } = await liveServer(t);
  const relay = { seen: '', cutAfterBytes: Infinity };
  const proxy = await proxyTo(t, transitPort, (chunk) => {
    if (relay.seen.length < 1000) relay.seen += chunk.toString('latin1');
    else if ((relay.cutAfterBytes -= chunk.length) < 0) proxy.drop();
    return chunk;
  });
  const live = { mailbox: options.mailbox, transit: `tcp:127.0.0.1:${proxy.port}` };
  return [relay, ...versions.map((version) => new Installation(t, version, { live }))];
}

for (const [from, to] of RELEASES.flatMap((release) => [
  [release, NEW],
  [NEW, release],
])) {
  test.serial(
    `${from.name} to ${to.name}: a live folder takes the usual handshake, and a cut ends it`,
    async (t) => {
      const [relay, a, b] = await setUp(t, [from, to]);
      const folder = makeTree(join(a.home, 'folder'), { 'sub/file': bytes });
      const sender = a.start(['send', '--live', folder]);
      await b.ok(['receive', await codeIn(sender)]);
      await succeeded(sender);
      t.true(fs.readFileSync(join(b.home, 'folder/sub/file')).equals(bytes));
      t.regex(relay.seen, /^(please relay .*\n){2}(transit \w+ \w{64} ready\n\n){2}go\n/);

      relay.cutAfterBytes = MIB;
      const cutSender = a.start(['send', '--live', folder]);
      for (const { status, stderr } of [
        await b.run(['receive', await codeIn(cutSender)]),
        await cutSender.ended,
      ]) {
        t.not(status, 0);
        t.regex(stderr, /lost before the end|gave up|no way to reach/);
      }
    },
  );
}
