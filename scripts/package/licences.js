// Collects the licence of all that a release holds, from what the bundler read.
import fs from 'node:fs';
import { join } from 'node:path';
import { NODE_VERSION } from './node.js';
import { readManifest } from './tools.js';

export const BUNDLED_LICENCES = 'THIRD-PARTY-LICENSES.txt';

const DEBIAN_DOCS = '/usr/share/doc';
const LICENCE_FILE = /^(licen[cs]e|copying|notice)/i;

const read = (...path) => fs.readFileSync(join(...path), 'utf8');
const section = (title, text) => `${'='.repeat(79)}\n${title}\n${'='.repeat(79)}\n\n${text.trim()}\n\n`;

function ownLicence(folder) {
  const names = fs.readdirSync(folder).filter((name) => LICENCE_FILE.test(name));
  return names.map((name) => read(folder, name)).join('\n');
}

/** For a package that names its licence but has no file of it. */
function licenceByName(folder, { license, author }, folders) {
  const inReadme =
    fs.existsSync(join(folder, 'README.md')) &&
    /^.*Copyright[^]*Permission is hereby granted[^]*/m.exec(read(folder, 'README.md'));
  if (inReadme) return inReadme[0];
  // Apache's text is the same for every work.
  const sameText =
    license === 'Apache-2.0' &&
    folders.find((other) => readManifest(other).license === license && ownLicence(other));
  if (!sameText) throw new Error(`${folder} is bundled, but holds no text of its licence`);
  return `By ${author?.name ?? author}. The licence is that given for ${readManifest(sameText).name} in this file.`;
}

/** sodium-native's addon has libsodium linked in, but its package lacks that licence. Debian's package has it. */
function libsodiumLicence() {
  const name = fs.readdirSync(DEBIAN_DOCS).find((each) => /^libsodium\d+$/.test(each));
  if (!name) throw new Error("it needs libsodium's licence: run apt-get install libsodium23");
  return [
    section('libsodium (ISC), in sodium-native', read(DEBIAN_DOCS, name, 'copyright')),
    section(
      'libjstl (Apache-2.0), in sodium-native',
      'By Holepunch. The text of that licence is given above.',
    ),
  ].join('');
}

/** @param inputs the paths of the files that were bundled */
export function bundledLicences(inputs) {
  const folderOf = (path) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? [];
  const folders = [...new Set(inputs.flatMap(folderOf))].sort();
  const sections = folders.map((folder) => {
    const manifest = readManifest(folder);
    const text = ownLicence(folder) || licenceByName(folder, manifest, folders);
    return section(`${manifest.name} ${manifest.version} (${manifest.license})`, text);
  });
  return [...new Set(sections), libsodiumLicence()].join('');
}

/** @param node the folder of Node's package */
export function executableLicences(tree, node) {
  return [
    section(`outboxd ${readManifest().version} (MIT)`, read('LICENSE')),
    read(tree, BUNDLED_LICENCES),
    section(`Node.js ${NODE_VERSION}, in the executables`, read(node, 'LICENSE')),
  ].join('');
}
