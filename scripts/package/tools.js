import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { envOutsideNpm } from '../build-commit.js';

/** Gives its output, or throws. */
export function run(command, args, { env, ...options } = {}) {
  const { error, status, stdout, stderr } = spawnSync(command, args, {
    env: { ...envOutsideNpm(), ...env },
    encoding: 'utf8',
    ...options,
  });
  if (error?.code === 'ENOENT') throw new Error(`it needs ${command}, which is not on the PATH`);
  if (status !== 0)
    throw new Error(`${[command, ...args].join(' ')} failed: ${error?.message ?? (stderr || stdout)}`);
  return stdout;
}

export function write(path, content, mode = 0o644) {
  fs.mkdirSync(dirname(path), { recursive: true });
  fs.writeFileSync(path, content, { mode });
}

/** The paths of the files under a folder, from that folder. */
export function filesIn(folder) {
  const paths = fs.readdirSync(folder, { recursive: true });
  return paths.filter((path) => fs.statSync(join(folder, path)).isFile()).sort();
}

export function readManifest(folder = '.') {
  return JSON.parse(fs.readFileSync(join(folder, 'package.json'), 'utf8'));
}
