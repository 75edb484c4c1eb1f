// Names the build in dist/, before it is bundled. The same sources give the same name, however they are packaged.
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';

const MODULE = 'dist/base/build.js';

export function stampBuild() {
  const sources = fs.readdirSync('src', { recursive: true }).map((name) => join('src', name));
  const hash = createHash('sha256');
  for (const path of ['package.json', ...sources.sort()])
    if (fs.statSync(path).isFile()) hash.update(`${path}\0`).update(fs.readFileSync(path));
  const { version } = JSON.parse(fs.readFileSync('package.json', 'utf8'));
  const text = fs.readFileSync(MODULE, 'utf8');
  const stamped = text.replace(/(?<=BUILD = ')[^']*/, `${version}+${hash.digest('hex').slice(0, 8)}`);
  if (stamped === text) return;
  // By renaming, since a daemon may be loading it just now.
  fs.writeFileSync(`${MODULE}.new`, stamped);
  fs.renameSync(`${MODULE}.new`, MODULE);
}
