// The package as users get it: from the last commit, away from this checkout.
import fs from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { envOutsideNpm } from '../../scripts/build-commit.js';
import { folderWorld } from '../support/daemons.js';
import { scratchFolder, startProcess, until } from '../support/sandbox.js';
import { twoDaemons } from '../support/two-daemons.js';
import { checkout, run, runsCommand } from './artefacts.js';

async function freshClone(t) {
  const clone = scratchFolder(t);
  await run('git', ['clone', '--quiet', checkout, clone]);
  return clone;
}

async function assertInstalls(t, spec) {
  const prefix = scratchFolder(t);
  await run('npm', ['install', '--global', '--prefix', prefix, '--prefer-offline', spec], prefix);
  const world = await folderWorld(t);
  const [sender, receiver] = [world.machine(), world.machine()];
  for (const machine of [sender, receiver]) runsCommand(machine, join(prefix, 'bin/outboxd'));
  await twoDaemons(t, sender, receiver, { countObjects: () => world.objects().length });
  t.regex(await sender.ok(['service', 'print', 'systemd']), /ExecStart=/);
  await sender.ok(['config', 'set', 'leave', 'true']);
  const { stdout } = await run(
    process.execPath,
    ['--input-type=module', '-e', "console.log(Object.keys(await import('outboxd')))"],
    join(prefix, 'lib'),
  );
  t.regex(stdout, /startDaemon/);
  t.true(fs.existsSync(join(prefix, 'lib/node_modules/outboxd/dist/index.d.ts')));
}

test.serial('the packed tarball installs and does the main job', async (t) => {
  const clone = await freshClone(t);
  const { stdout } = await run('npm', ['pack', '--silent'], clone);
  await assertInstalls(t, join(clone, stdout.trim().split('\n').at(-1)));
});

test.serial('a git URL installs and does the main job', async (t) => {
  await assertInstalls(t, `git+file://${await freshClone(t)}`);
});

test.serial('npm start alone installs, builds and runs the daemon on a fresh clone', async (t) => {
  const home = scratchFolder(t);
  const folders = {
    XDG_CONFIG_HOME: join(home, 'config'),
    XDG_DATA_HOME: join(home, 'data'),
    XDG_STATE_HOME: join(home, 'state'),
  };
  // npm keeps its own settings and cache, though the home is a throwaway one.
  const [cache, userconfig] = await Promise.all(
    ['cache', 'userconfig'].map(async (key) => (await run('npm', ['config', 'get', key])).stdout.trim()),
  );
  const npmEnv = {
    ...envOutsideNpm(),
    ...folders,
    HOME: home,
    npm_config_cache: cache,
    npm_config_userconfig: userconfig,
  };
  const npm = startProcess(t, 'npm', ['start'], { cwd: await freshClone(t), env: npmEnv });
  t.teardown(() => npm.stop());
  await until(() => npm.stderr.includes('running; the log is in') || npm.child.exitCode !== null, 300_000);
  fs.writeFileSync(join(home, 'Outbox/a.txt'), 'hello');
  await until(() => fs.existsSync(join(home, 'Outbox/a.txt.code')));
  t.regex((await npm.stop()).stderr, /stopped/);
});
