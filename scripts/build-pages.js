// Builds each src/web/NAME/page/ that has an index.html. All their files go into one module, so that a server
// needs no path to them, whether it runs from dist/, a bundle or a single executable.
import fs from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { build } from 'esbuild';

const OUTPUT = 'dist/web/common/built-pages.js';
const ENTRY_POINT = /^(main\.ts|worker\.ts|style\.css)$/;
const COPIED = /\.(html|svg)$/;

/** The files that went into the pages, whose licences a release must hold. */
export const pageInputs = [];

/** The text of each file, by its name. */
async function buildPage(folder) {
  const names = fs.readdirSync(folder).sort();
  const { outputFiles, metafile } = await build({
    entryPoints: names.filter((name) => ENTRY_POINT.test(name)).map((name) => join(folder, name)),
    ...{ bundle: true, write: false, metafile: true, minify: true, format: 'iife', outdir: folder },
    target: ['chrome111', 'firefox115', 'safari16.4'],
  });
  pageInputs.push(...Object.keys(metafile.inputs));
  return Object.fromEntries([
    ...names
      .filter((name) => COPIED.test(name))
      .map((name) => [name, fs.readFileSync(join(folder, name), 'utf8')]),
    ...outputFiles.map(({ path, text }) => [basename(path), text]),
  ]);
}

const pages = {};
for (const name of fs.readdirSync('src/web').sort()) {
  const folder = join('src/web', name, 'page');
  if (fs.existsSync(join(folder, 'index.html'))) pages[name] = await buildPage(folder);
}

fs.mkdirSync(dirname(OUTPUT), { recursive: true });
fs.writeFileSync(`${OUTPUT}.new`, `export const builtPages = ${JSON.stringify(pages)};\n`);
fs.renameSync(`${OUTPUT}.new`, OUTPUT);
