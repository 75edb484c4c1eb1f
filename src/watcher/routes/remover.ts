// Moves or deletes the files of a route that every receiver has confirmed. It never removes a folder.
import fs from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { isDeepStrictEqual } from 'node:util';
import { fsync, syncFolder, temporaryName } from '../../base/durable.js';
import { errnoOf, explain, OutboxdError, throwIfCancelled } from '../../base/errors.js';
import { possibleNames } from '../../base/free-names.js';
import type { Loop } from '../../base/loop.js';
import { onDisk } from '../../base/names.js';
import { timeSlicer } from '../../base/timing.js';
import { removeStaleTemporaryFiles } from '../../transfer/purge.js';
import { foldersAbove } from '../../transfer/send/batch-source.js';
import { backOff, type Blocker, blockerOf, describeError, type RetryState } from '../context.js';
import {
  type CheckedFile,
  checkFile,
  deleteDelayMs,
  deleteIfUnchanged,
  isStillAsChecked,
  moveUnderFreeName,
} from '../remove-source.js';
import { filesOpenForWriting } from '../unfinished.js';
import { MAX_BATCH_BYTES, MAX_BATCH_FILES } from './batches.js';
import type { RouteContext, RouteParts, RunningRoute } from './context.js';
import type { RouteFolder } from './folder.js';

interface Removal extends RetryState {
  /** Why it waits, if not for an error. */
  reason?: string;
}

export class Remover {
  readonly loop: Loop;
  /** By path within the route's folder. */
  private readonly removals = new Map<string, Removal>();
  private hasCopied = false;

  constructor(
    private readonly daemon: RouteContext,
    private readonly owner: RunningRoute,
    private readonly parts: RouteParts,
  ) {
    this.loop = daemon.loop(`removing from ${owner.route.folder}`, () => this.pass());
  }

  add(path: string): void {
    const { after, parts } = this.owner.route;
    if (this.removals.has(path) || after === 'keep' || parts[0]?.link !== this.daemon.context.link?.id)
      return;
    this.removals.set(path, { dueAtMs: 0, failures: 0 });
    this.loop.prompt();
  }

  forget(path: string): void {
    this.removals.delete(path);
  }

  retryNow(): void {
    for (const removal of this.removals.values()) removal.dueAtMs = 0;
    this.loop.prompt();
  }

  *blockers(): Generator<Blocker> {
    for (const [path, { error, reason = 'it was delivered, and is about to be removed' }] of this.removals) {
      const name = this.owner.labelOf(path);
      yield error ? blockerOf(name, error) : { state: 'settling', name, reason };
    }
  }

  private async pass(): Promise<number> {
    const { folder, index } = this.owner;
    if (folder === undefined || this.removals.size === 0) return Infinity;
    // Or a crash could leave a file that is gone, and no record that it was delivered.
    await index.flush();
    const checked = await this.checkDue(folder);
    const open = new Set(checked.size > 0 ? filesOpenForWriting(folder.path) : []);
    const [removed, changedFolders] = [new Map<string, string>(), new Set<string>()];
    const pause = timeSlicer();
    for (const [path, file] of checked) {
      try {
        if (open.has(file.path)) this.postpone(path, 'a program has it open for writing');
        else if (await this.remove(path, file, folder, changedFolders)) removed.set(path, file.hash);
        else this.postpone(path, 'it has just changed');
      } catch (error) {
        this.failed(path, error);
      }
      await pause();
    }
    // A file that a power cut brought back, and that the index had forgotten, would be sent again.
    await Promise.allSettled([...changedFolders].map(syncFolder));
    for (const [path, hash] of removed) {
      for (const { index } of this.runningParts()) {
        if (index.get(path)?.state === 'confirmed' && index.get(path)?.hash === hash)
          index.set(path, undefined);
        index.forgetGone(path, checked.get(path)?.stats.size ?? 0);
      }
      this.removals.delete(path);
    }
    let nextMs = Infinity;
    for (const { dueAtMs } of this.removals.values()) nextMs = Math.min(nextMs, dueAtMs);
    return nextMs - performance.now();
  }

  /** Of the route as it is now. Another session may not have read a change yet. */
  private runningParts(): RunningRoute[] {
    const { id, parts } = this.owner.route;
    return [...this.parts].filter(({ route }) => route.id === id && isDeepStrictEqual(route.parts, parts));
  }

  /** A receiver in another part of the route that has not confirmed these bytes. */
  private awaitedElsewhere(path: string): string | undefined {
    const { route, index } = this.owner;
    if (route.parts.length === 1) return undefined;
    const running = this.runningParts();
    return route.parts.slice(1).find(({ link }) => {
      const file = running.find((part) => part.route.to[0]?.link === link)?.index.get(path);
      return file?.state !== 'confirmed' || file.hash !== index.get(path)?.hash;
    })?.name;
  }

  /** Reads a batch's worth of files again, and gives those that still have the bytes that were confirmed. */
  private async checkDue(folder: RouteFolder): Promise<Map<string, CheckedFile>> {
    const { index, route } = this.owner;
    const checked = new Map<string, CheckedFile>();
    let sizeBytes = 0;
    for (const [path, { dueAtMs }] of this.removals) {
      if (checked.size >= MAX_BATCH_FILES || sizeBytes >= MAX_BATCH_BYTES) break;
      if (dueAtMs > performance.now()) continue;
      throwIfCancelled(this.daemon.signal);
      const awaited = index.get(path)?.state === 'confirmed' && this.awaitedElsewhere(path);
      if (awaited) {
        this.postpone(path, `it stays until ${awaited} has confirmed it too`);
        continue;
      }
      try {
        const [stats, confirmed] = [folder.stat(path), index.get(path)];
        if (!stats || confirmed?.state !== 'confirmed' || folder.stampOf(stats) !== confirmed.stamp) {
          this.removals.delete(path);
          this.owner.prompt(path);
          continue;
        }
        // Before the reading, which a read-only disk would repeat for every try.
        fs.accessSync(onDisk(dirname(folder.pathOf(path))), fs.constants.W_OK);
        const delayMs = deleteDelayMs(stats, this.daemon.context.settings.settle);
        if (delayMs > 0 && (route.after === 'delete' || this.hasCopied)) {
          this.postpone(path, 'its owner is another account, which may still have it open', delayMs);
          continue;
        }
        const file = await checkFile(folder.pathOf(path), this.daemon.signal);
        sizeBytes += stats.size;
        if (file?.hash === confirmed.hash) {
          checked.set(path, file);
        } else {
          // Another file, though nothing else shows it.
          if (index.get(path)?.state === 'confirmed') index.set(path, undefined);
          this.removals.delete(path);
          this.owner.prompt(path);
        }
      } catch (error) {
        this.failed(path, error);
      }
    }
    return checked;
  }

  /** Says whether it did. */
  private async remove(
    path: string,
    file: CheckedFile,
    folder: RouteFolder,
    changed: Set<string>,
  ): Promise<boolean> {
    const { context, folders, signal } = this.daemon;
    const { route } = this.owner;
    // Whoever writes to the folder could have put a link in the place of a folder.
    const mayRemove = (): boolean => {
      throwIfCancelled(signal);
      return foldersAbove(path).every((each) => folder.stat(each)?.isDirectory()) && isStillAsChecked(file);
    };
    changed.add(dirname(file.path));
    if (route.after === 'move') {
      await folders.ensure('sent', context.settings.sent);
      const target = dirname(join(context.settings.sent, basename(route.folder), path));
      // Not `makeFolder`, since a name need not be UTF-8.
      if (fs.mkdirSync(onDisk(target), { recursive: true }) !== undefined)
        for (let made = target; made !== context.settings.sent; made = dirname(made))
          await syncFolder(dirname(made));
      if (!mayRemove()) return false;
      try {
        moveUnderFreeName(file.path, target, basename(path), false);
        changed.add(target);
        return true;
      } catch (error) {
        if (errnoOf(error) !== 'EXDEV') throw error;
      }
      if (!this.hasCopied) removeStaleTemporaryFiles(context.settings.sent);
      this.hasCopied = true;
      if (deleteDelayMs(file.stats, context.settings.settle) > 0) return false;
      await this.copy(file, target);
    }
    return mayRemove() && deleteIfUnchanged(file);
  }

  /** To another disk, durably. A copy that is there already, as after a crash, is not made again. */
  private async copy({ path, hash, stats }: CheckedFile, target: string): Promise<void> {
    const { signal, context } = this.daemon;
    for (const name of possibleNames(basename(path), false, target)) {
      const other = join(target, name);
      const isAlike = fs.lstatSync(onDisk(other), { throwIfNoEntry: false })?.size === stats.size;
      if (isAlike && (await checkFile(other, signal))?.hash === hash) return syncFolder(target);
    }
    const temporary = join(context.settings.sent, temporaryName());
    const fd = fs.openSync(temporary, 'wx', stats.mode & 0o777);
    try {
      const copy = fs.createWriteStream(temporary, { fd, autoClose: false });
      await pipeline(fs.createReadStream(onDisk(path)), copy, { signal });
      fs.futimesSync(fd, stats.atimeMs / 1000, stats.mtimeMs / 1000);
      await fsync(fd);
      if ((await checkFile(temporary, signal))?.hash !== hash)
        throw new OutboxdError(
          'file-system',
          `the copy of ${path} differs from it`,
          `check the disk of ${target}`,
        );
      moveUnderFreeName(temporary, target, basename(path), false);
      await syncFolder(target);
    } finally {
      fs.closeSync(fd);
      fs.rmSync(temporary, { force: true });
    }
  }

  private postpone(path: string, reason: string, delayMs = this.daemon.context.settings.poll): void {
    const removal = this.removals.get(path);
    if (removal) Object.assign(removal, { reason, error: undefined, dueAtMs: performance.now() + delayMs });
  }

  private failed(path: string, thrown: unknown): void {
    const removal = this.removals.get(path);
    if (removal === undefined || this.daemon.signal.aborted) return;
    const { after, folder } = this.owner.route;
    const error = explain(thrown, `${after} the delivered ${folder}/${path}`);
    // A read-only card would give one line for each file.
    const isFirst = !removal.error && !this.hasErrors();
    if (isFirst) this.daemon.log.warn(describeError(error));
    backOff(removal, error, this.daemon);
  }

  private hasErrors(): boolean {
    for (const { error } of this.removals.values()) if (error) return true;
    return false;
  }
}
