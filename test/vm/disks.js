// The test machine's two disks: a cached Debian system, and the outboxd package under test.
import { execFileSync, spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { makeLaterDeb } from '../install/later-deb.js';

const recipe = fileURLToPath(new URL('build-image.sh', import.meta.url));
const release = fileURLToPath(new URL('../../release', import.meta.url));
/** Debian leaves the sbin folders off an ordinary user's PATH. */
const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin:/sbin` };

export function requireTool(tool, debianPackage) {
  if (spawnSync('/bin/sh', ['-c', 'command -v "$1"', 'sh', tool], { env }).status !== 0)
    throw new Error(`the VM tests need ${tool}: run apt-get install ${debianPackage}`);
}

/** The folder that holds `disk`, `kernel` and `initrd`. It is built once for each version of the recipe. */
export function systemImage() {
  if (process.platform !== 'linux' || process.arch !== 'x64')
    throw new Error('the VM tests need Debian on x86-64');
  requireTool('mkfs.ext4', 'e2fsprogs');
  const cache = process.env.OUTBOXD_VM_CACHE ?? join(homedir(), '.cache/outboxd-vm');
  const hash = createHash('sha256')
    .update(fs.readFileSync(recipe))
    .update(fs.readFileSync('/etc/os-release'));
  const image = join(cache, hash.digest('hex').slice(0, 12));
  if (fs.existsSync(image)) return image;

  requireTool('mmdebstrap', 'mmdebstrap');
  if (process.getuid() !== 0)
    throw new Error(`only root can build the VM image: run once as root, with OUTBOXD_VM_CACHE=${cache}`);
  console.error(`Building the VM image in ${image}. This takes a few minutes.`);
  const partial = `${image}.${process.pid}.partial`;
  fs.mkdirSync(partial, { recursive: true });
  const log = join(partial, 'build.log');
  const fd = fs.openSync(log, 'w');
  const { status } = spawnSync('bash', [recipe, partial], { env, stdio: ['ignore', fd, fd] });
  fs.closeSync(fd);
  if (status !== 0) throw new Error(`building the VM image failed: see ${log}`);
  fs.renameSync(partial, image);
  return image;
}

function packageUnderTest() {
  if (process.env.OUTBOXD_VM_DEB) return process.env.OUTBOXD_VM_DEB;
  const names = fs.existsSync(release) ? fs.readdirSync(release) : [];
  const name = names.find((each) => each.endsWith('_amd64.deb'));
  if (!name) throw new Error('the VM tests need the Debian package: run npm run package');
  return join(release, name);
}

/** Makes the machine's /usr/local, which holds outboxd.deb, and with `withUpgrade` a later version as upgrade.deb. */
export function makePackageDisk(path, { withUpgrade }) {
  const tree = `${path}.tree`;
  const deb = join(tree, 'outboxd.deb');
  fs.cpSync(packageUnderTest(), deb);
  if (withUpgrade) makeLaterDeb(deb, join(tree, 'upgrade.deb'));
  execFileSync('mkfs.ext4', ['-q', '-O', '^has_journal', '-d', tree, path, '1G'], { env });
  fs.rmSync(tree, { recursive: true });
}
