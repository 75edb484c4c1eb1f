import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';

export const LATER_HASH = '1a7e1a7e';

/** Keeps the length of a string literal, which the bundler may have broken over two lines. */
function renameBuild(literal) {
  const name = /^("\d+\.\d+\.\d[\w.-]*\+)[\da-f]{8}"$/.exec(literal.replace('\\\n', ''))?.[1];
  return name ? `${name}${LATER_HASH}"`.padEnd(literal.length) : literal;
}

/** Repacks a Debian package as a later version, whose executable calls itself another build. */
export function makeLaterDeb(deb, later) {
  const root = `${later}.root`;
  execFileSync('dpkg-deb', ['--raw-extract', deb, root]);
  const edit = (path, change) =>
    fs.writeFileSync(join(root, path), change(fs.readFileSync(join(root, path), 'latin1')), 'latin1');
  edit('DEBIAN/control', (text) => text.replace(/^Version: .*/m, '$&+later'));
  edit('usr/bin/outboxd', (bytes) => bytes.replace(/"(?:[\w.+-]|\\\n){14,60}"/g, renameBuild));
  fs.rmSync(join(root, 'DEBIAN/md5sums'));
  execFileSync('dpkg-deb', ['--build', '--root-owner-group', '-Znone', root, later]);
  fs.rmSync(root, { recursive: true });
}
