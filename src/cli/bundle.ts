// Loads one of the command's bundles with the bytecode that the build saved, since compiling it would take longer
// than sending a small file. Without bytecode for this very Node and this very bundle, it is compiled as usual.
import fs from 'node:fs';
import { Script } from 'node:vm';

export interface Bundle {
  exports: unknown;
  /** Saves the bytecode of all that has run so far. Only the build calls it. */
  saveBytecode(): void;
}

type Wrapper = (module: { exports: unknown }, require: NodeJS.Require, filename: string) => void;

export function bytecodePath(bundlePath: string): string {
  return `${bundlePath}.${process.version}-${process.platform}-${process.arch}.bytecode`;
}

function readBytecode(bundlePath: string, stamp: Buffer): Buffer | undefined {
  try {
    const saved = fs.readFileSync(bytecodePath(bundlePath));
    return saved.subarray(0, stamp.length).equals(stamp) ? saved.subarray(stamp.length) : undefined;
  } catch {
    return undefined;
  }
}

/** @param path a function expression, after a first line that holds its hash: V8 itself compares only the length */
export function loadBundle(path: string, require: NodeJS.Require): Bundle {
  const source = fs.readFileSync(path, 'utf8');
  const stamp = Buffer.from(source.slice(0, source.indexOf('\n') + 1));
  const script = new Script(source, { filename: path, cachedData: readBytecode(path, stamp) });
  const module = { exports: {} };
  (script.runInThisContext() as Wrapper)(module, require, path);
  return {
    exports: module.exports,
    saveBytecode() {
      const draft = `${bytecodePath(path)}.${process.pid}`;
      fs.writeFileSync(draft, Buffer.concat([stamp, script.createCachedData()]));
      fs.renameSync(draft, bytecodePath(path));
    },
  };
}
