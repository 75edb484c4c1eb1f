import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { Script } from 'node:vm';
import test from 'ava';
import { bytecodePath } from '../../dist/cli/bundle.js';
import { cliPath, scratchFolder, startProcess } from '../support/sandbox.js';

const loader = new URL('../../dist/cli/bundle.js', import.meta.url).href;

/** In a process of its own, since V8 remembers what it has compiled. */
async function exportsOf(t, path, { save = false } = {}) {
  const script = `const bundle = (await import(process.argv[1])).loadBundle(process.argv[2]);
    if (${save}) bundle.saveBytecode();
    console.log(bundle.exports);`;
  const args = ['--input-type=module', '-e', script, loader, path];
  return (await startProcess(t, process.execPath, args).ended).stdout.trim();
}

test('the build leaves bytecode that this Node accepts', (t) => {
  for (const name of ['program.js', 'commands.js']) {
    const path = join(dirname(cliPath), name);
    const saved = fs.readFileSync(bytecodePath(path));
    const cachedData = saved.subarray(saved.indexOf('\n') + 1);
    t.false(new Script(fs.readFileSync(path, 'utf8'), { cachedData }).cachedDataRejected);
  }
});

test('bytecode is used only for the bundle that it was made from, and only if it is whole', async (t) => {
  const path = join(scratchFolder(t), 'bundle.js');
  const write = (stamp, word) =>
    fs.writeFileSync(path, `// ${stamp}\n((module) => (module.exports = '${word}'))`);
  write(1, 'one');
  t.is(await exportsOf(t, path, { save: true }), 'one');
  write(1, 'two');
  t.is(await exportsOf(t, path), 'one', 'the bytecode ran, and not the text');
  write(2, 'two');
  t.is(await exportsOf(t, path), 'two');
  write(1, 'two');
  fs.truncateSync(bytecodePath(path), 60);
  t.is(await exportsOf(t, path), 'two');
});
