// The files that ship with the code: templates, pages and package.json. Read them only through this module.
import fs from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

/** The package's folder. In the single executable it is the executable's own path, and its files are assets. */
export const packageRoot = join(fileURLToPath(import.meta.url), '../../..');

export const isSingleExecutable = packageRoot === process.execPath;

/** @param path from the package's folder, such as `systemd/outboxd.service` */
export function readPackageFile(path: string): Buffer {
  if (!isSingleExecutable) return fs.readFileSync(join(packageRoot, path));
  return Buffer.from(process.getBuiltinModule('node:sea').getRawAsset(path) as ArrayBuffer);
}
