// V8 compiles a function when it is first called, so the build sends and receives a file in a throwaway home.
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

const loader = new URL('../dist/cli/bundle.js', import.meta.url).href;
const runAndSave = `import { createRequire } from 'node:module';
import { runBundles } from ${JSON.stringify(loader)};
process.argv.splice(1, 1);
const bundles = runBundles(process.argv[1], createRequire(process.argv[1]));
process.on('exit', () => bundles.forEach((each) => each.saveBytecode()));`;

/**
 * Each run adds to the bytecode of those before it.
 * @param folder that of the command's bundles
 * @param node the one that will read the bytecode
 */
export function saveBytecode(folder, node = process.execPath) {
  const program = join(fs.realpathSync(folder), 'program.js');
  let home;
  const run = (...args) => {
    const options = { input: runAndSave, cwd: home, env: { HOME: home }, encoding: 'utf8', timeout: 60_000 };
    const { status, stdout, stderr } = spawnSync(
      node,
      ['--input-type=module', '-', program, ...args],
      options,
    );
    if (status !== 0) throw new Error(`outboxd ${args[0]} failed: ${stderr}`);
    return stdout;
  };
  try {
    home = fs.mkdtempSync(join(tmpdir(), 'outboxd-build-'));
    run('--help');
    run('generate', '--no-password');
    for (const flags of [[], ['--no-key']])
      run('receive', JSON.parse(run('send', '--json', ...flags, join(program, '../main.js'))).code);
  } finally {
    if (home) fs.rmSync(home, { recursive: true, force: true });
  }
}
