// V8 compiles a function when it is first called, so the build sends and receives a file in a throwaway home.
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

const runAndSave = `process.argv.splice(1, 1);
const { bundles } = require(process.argv[1]);
process.on('exit', () => bundles.forEach((each) => each.saveBytecode()));`;

/** Each run adds to the bytecode of those before it. */
export function saveBytecode(main) {
  let home;
  const run = (...args) => {
    const options = { input: runAndSave, cwd: home, env: { HOME: home }, encoding: 'utf8', timeout: 60_000 };
    const { status, stdout, stderr } = spawnSync(process.execPath, ['-', main, ...args], options);
    if (status !== 0) throw new Error(`outboxd ${args[0]} failed: ${stderr}`);
    return stdout;
  };
  try {
    home = fs.mkdtempSync(join(tmpdir(), 'outboxd-build-'));
    run('--help');
    run('generate', '--no-password');
    for (const flags of [[], ['--no-key']])
      run('receive', JSON.parse(run('send', '--json', ...flags, main)).code);
  } catch (error) {
    console.error(
      `The command is built, but may start more slowly, since its trial run stopped: ${error.message}`,
    );
  } finally {
    if (home) fs.rmSync(home, { recursive: true, force: true });
  }
}
