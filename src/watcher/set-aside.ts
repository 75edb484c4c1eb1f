// The names in the outbox that are no drops: outboxd's own files, and those that a rule ignores.
import { basename, dirname, join } from 'node:path';
import { isTemporaryFile, lstatIfThere } from '../base/durable.js';
import type { DropLedger } from './drop-ledger.js';
import type { Holdup, Host } from './host.js';
import { downloadTarget, ignoreRules, isDownloadOf, stemOf } from './ignore-rules.js';

export class SetAside {
  /** Why, by key. Sidecars in their usual place are not worth a mention. */
  private readonly reasons = new Map<string, string>();
  /** The ignored keys that look like downloads, by the stem of their names. */
  private readonly downloads = new Map<string, Set<string>>();
  private ignoredBy = ignoreRules([]);

  constructor(
    private readonly host: Host,
    private readonly ledger: DropLedger,
  ) {}

  readRules(): void {
    this.ignoredBy = ignoreRules(this.host.context.settings.ignore);
  }

  forget(key: string): void {
    if (!this.reasons.delete(key)) return;
    const stem = stemOf(basename(key));
    this.downloads.get(stem)?.delete(key);
    if (this.downloads.get(stem)?.size === 0) this.downloads.delete(stem);
  }

  /** @param alsoLookAt gains the drop that an `.error` file is about, since it may be gone */
  includes(key: string, alsoLookAt: Set<string>): boolean {
    if (isTemporaryFile(basename(key))) return true;
    const owner = this.ledger.ownerOf(key);
    if (owner !== undefined) {
      const sidecar = this.host.records.drops.get(owner)?.sidecar;
      if (key.endsWith('.error')) alsoLookAt.add(owner);
      else if (sidecar && join(dirname(owner), sidecar) !== key)
        this.reasons.set(key, `it holds the code of ${owner}`);
      return true;
    }
    const pattern = this.ignoredBy(basename(key));
    if (pattern === undefined) return false;
    this.reasons.set(key, `its name matches "${pattern}" in the setting "ignore"`);
    if (downloadTarget(basename(key)) !== undefined) {
      const stem = stemOf(basename(key));
      this.downloads.set(stem, (this.downloads.get(stem) ?? new Set<string>()).add(key));
    }
    if (!this.host.records.drops.get(key)) this.ledger.clearError(key);
    return true;
  }

  hasDownloadOf(key: string): boolean {
    return [...(this.downloads.get(stemOf(basename(key))) ?? [])].some(
      (other) =>
        isDownloadOf(basename(key), basename(other)) &&
        dirname(other) === dirname(key) &&
        lstatIfThere(this.ledger.pathOf(other)) !== undefined,
    );
  }

  holdups(): Holdup[] {
    return [...this.reasons].map(([name, reason]) => ({ state: 'ignored', name, reason }));
  }
}
