// The README's first screen under real systemd. Two accounts stand for two machines.
import test from 'ava';
import { Account } from './account.js';
import { useVm } from './vm.js';

const vm = useVm(test);

test('the two set-up commands start both services, and a drop then arrives with no code', async (t) => {
  const [desk, laptop] = [await Account.forTest(t, vm), await Account.forTest(t, vm)];
  await vm.run('install -d -g users -m 2770 /srv/outboxd');
  for (const { name } of [desk, laptop])
    await vm.run(`usermod -aG users ${name}; loginctl enable-linger ${name}`);

  const first = desk.login('outboxd setup --relay /srv/outboxd --name desk --yes >said 2>&1 || ! cat said');
  await desk.waitFor("grep -qs 'outboxd setup [0-9]' said");
  const printed = await desk.run("grep -o 'outboxd setup [0-9].*' said");
  for (const { status, stdout, stderr } of await Promise.all([
    first,
    laptop.login(`${printed} --name laptop --yes`),
  ]))
    t.is(status, 0, stdout + stderr);

  for (const account of [desk, laptop]) {
    t.is((await account.login('systemctl --user is-active outboxd')).stdout, 'active\n');
    t.regex(await account.run('ls Inbox'), /^outboxd-test-.*\.txt$/m);
  }
  await desk.run('echo hello >Outbox/@laptop/hello.txt');
  await laptop.waitFor('[ -e Inbox/hello.txt ]');
  t.is(await laptop.run('cat Inbox/hello.txt'), 'hello');
});
