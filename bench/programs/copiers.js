// Peers that work by commands: first to store, then to fetch.
import fs from 'node:fs';
import { join } from 'node:path';
import { checkReceived, pathOf } from '../files.js';
import { run, runMetered, timed } from '../processes.js';

/** @param plan gets `{ scope, home, store, output }`, and gives `{ commandLines, env }` */
function copier(name, needs, source, plan) {
  const measure = async (scope) => {
    const [home, store, output] = [scope.folder(), scope.folder(), scope.folder()];
    const { commandLines, env } = await plan({ scope, home, store, output });
    const sample = await timed(scope, async () => {
      const results = [];
      for (const commandLine of commandLines)
        results.push(await runMetered(scope, commandLine, { home, env }));
      return results;
    });
    await checkReceived(scope, source, output);
    return sample;
  };
  return { name, needs, isPeer: true, measure };
}

/** @param findRemote gives `{ remote, env }`, for a store other than a local folder */
export function rcloneCrypt(source, findRemote) {
  return copier('rclone crypt', ['rclone'], source, async ({ scope, home, store, output }) => {
    const { remote, env } = (await findRemote?.(scope)) ?? { remote: store };
    const password = await run(scope, ['rclone', 'obscure', 'a password'], { home });
    return {
      commandLines: [
        ['rclone', 'copy', source.folder, 'sealed:'],
        ['rclone', 'copy', 'sealed:', output],
      ],
      env: {
        ...env,
        RCLONE_CONFIG_SEALED_TYPE: 'crypt',
        RCLONE_CONFIG_SEALED_REMOTE: remote,
        RCLONE_CONFIG_SEALED_PASSWORD: password.trim(),
      },
    };
  });
}

export function age(source) {
  return copier('age', ['age'], source, async ({ scope, home, store, output }) => {
    const [key, sealed] = [join(home, 'key.txt'), join(store, 'sealed')];
    await run(scope, ['age-keygen', '-o', key]);
    return {
      commandLines: [
        ['age', '--encrypt', '-i', key, '-o', sealed, pathOf(source)],
        ['age', '--decrypt', '-i', key, '-o', join(output, source.names[0]), sealed],
      ],
    };
  });
}

/** The ID and keys of a new node. They are the first of each name in what `nncp-cfgnew` prints. */
async function newNncpNode(scope) {
  const config = await run(scope, ['nncp-cfgnew', '-nocomments']);
  const fields = ['id', 'exchpub', 'exchprv', 'signpub', 'signprv', 'noisepub', 'noiseprv'];
  return Object.fromEntries(
    fields.map((field) => [field, new RegExp(`\\b${field}: (\\w+)`).exec(config)[1]]),
  );
}

/** Two nodes, each with a spool of its own, that exchange packets through a folder. */
export function nncp(source) {
  return copier('NNCP', ['nncp-file'], source, async ({ scope, home, store, output }) => {
    const nodes = { sender: await newNncpNode(scope), receiver: await newNncpNode(scope) };
    const asNeighbour = ({ id, exchpub, signpub }) => ({ id, exchpub, signpub, incoming: output });
    const commandsOf = (name, other) => {
      const [spool, path] = [join(home, name), join(home, `${name}.hjson`)];
      const neigh = { self: asNeighbour(nodes[name]), [other]: asNeighbour(nodes[other]) };
      fs.mkdirSync(spool);
      fs.writeFileSync(path, JSON.stringify({ spool, log: join(spool, 'log'), self: nodes[name], neigh }));
      return (command, ...args) => [command, '-cfg', path, '-quiet', '-noprogress', ...args];
    };
    const [sender, receiver] = [commandsOf('sender', 'receiver'), commandsOf('receiver', 'sender')];
    return {
      commandLines: [
        sender('nncp-file', pathOf(source), 'receiver:'),
        sender('nncp-xfer', '-tx', '-mkdir', '-node', 'receiver', store),
        receiver('nncp-xfer', '-rx', store),
        receiver('nncp-toss'),
      ],
    };
  });
}

export function plainCopies(source) {
  return copier('two plain copies', [], source, ({ store, output }) => ({
    commandLines: [
      ['cp', '--reflink=never', pathOf(source), store],
      ['cp', '--reflink=never', join(store, source.names[0]), output],
    ],
  }));
}
