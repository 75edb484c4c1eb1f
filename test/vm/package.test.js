// The Debian package under real systemd. Each test goes on from where the one before it ended.
import test from 'ava';
import { LATER_HASH } from '../install/later-deb.js';
import { Account } from './account.js';
import { useVm } from './vm.js';

const vm = useVm(test, { withUpgrade: true });

/** One has a unit from `service install`; the others have enabled the package's own. */
let installed, user, system;

const findingsOf = async (account) =>
  JSON.parse((await account.login('outboxd doctor --json')).stdout).findings;

async function login(t, account, script) {
  const { status, stdout, stderr } = await account.login(script);
  t.is(status, 0, stdout + stderr);
  return stdout.trim();
}

test('installing starts nothing, and the units that the package holds work', async (t) => {
  t.is(await vm.run("command -v node || true; pgrep -x outboxd || true; find /etc -name 'outboxd*'"), '');
  installed = await Account.create(vm);
  user = await Account.create(vm);
  system = await Account.create(vm);
  await vm.run(
    `loginctl enable-linger ${installed.name} ${user.name}; systemctl enable --now ${system.systemUnit}`,
  );
  await login(t, installed, 'outboxd service install');
  await login(t, user, 'systemctl --user enable --now outboxd');
  for (const account of [installed, user, system]) await account.roundTrip('first');
  for (const account of [user, system]) {
    const findings = await findingsOf(account);
    t.deepEqual(
      findings.filter(({ state }) => state === 'fault'),
      [],
    );
    t.like(
      findings.find(({ name }) => name === 'program'),
      { state: 'ok' },
    );
  }
});

test("the link server's unit serves a download from inside its sandbox", async (t) => {
  await system.configure({ link: { url: 'http://127.0.0.1:4002' } });
  await vm.run(`systemctl enable --now outboxd-links@${system.name}`);
  const { link } = await system.json('send --link --text linked');
  await user.waitFor(': </dev/tcp/127.0.0.1/4002');
  t.is(await user.run(`outboxd receive '${link}'`), 'linked');
});

test('an upgrade restarts a system service; a user service goes on, and says that it is old', async (t) => {
  const [userBefore, systemBefore] = [await installed.waitForStatus(), await system.waitForStatus()];
  await vm.run('dpkg --install /usr/local/upgrade.deb');
  const systemAfter = await system.waitForStatus(({ pid }) => pid !== systemBefore.pid);
  t.true(systemAfter.build.endsWith(LATER_HASH));

  await installed.roundTrip('second');
  t.like(await installed.waitForStatus(), { pid: userBefore.pid, build: userBefore.build });
  t.regex(
    await installed.run('outboxd status 2>&1 || true'),
    new RegExp(`but this is build \\S+${LATER_HASH}`),
  );
  await login(t, installed, 'outboxd service install');
  t.true((await installed.waitForStatus()).build.endsWith(LATER_HASH));
  t.is(await installed.run('echo $(ls Inbox)'), 'first queue.txt second');
});

test('service uninstall disables a unit that the package holds', async (t) => {
  await login(t, user, 'outboxd service uninstall');
  t.false((await user.json('status')).running);
  t.is(await user.run("find .config/systemd -name 'outboxd*'"), '');
});

test('removal stops every service and none starts again; a purge leaves only what is in the homes', async (t) => {
  await system.installSystemService();
  await vm.run('dpkg --remove outboxd');
  t.is(await vm.run('pgrep -x outboxd || true'), '');
  const restart = 'systemctl --user start outboxd; systemctl --user show --value -p ActiveState outboxd';
  t.is(await login(t, installed, restart), 'inactive');

  await vm.run('dpkg --purge outboxd');
  t.is(await vm.run("find /etc /usr /var/lib/dpkg -xdev -name '*outboxd*'"), '');
  t.is(
    await installed.run('cat Inbox/first; ls .config/outboxd/config.json'),
    'first\n.config/outboxd/config.json',
  );
});
