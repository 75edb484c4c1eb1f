// The download page: shows what a link holds, saves it, and offers to delete the stored copy.
import { secretPattern } from '../../../base/download-link.js';
import { formatSize, MiB, NEVER_MS } from '../../../base/units.js';
import { byId, element } from '../../common/page/dom.js';
import { readFile, readSummary, type Summary } from './contents.js';
import { damaged, incompleteLink, newerFormat, Problem, stopped } from './problems.js';
import {
  blobOf,
  MAX_IN_MEMORY_BYTES,
  saveAsStream,
  saveFromMemory,
  startWorker,
  STREAM_ABOVE_BYTES,
} from './save.js';
import { StoredObject } from './stored-object.js';

const MAX_TEXT_BYTES = MiB;
const MAX_LISTED_SYMLINKS = 20;
const PROGRESS_EVERY_MS = 200;

type Icon = Summary['kind'] | 'problem' | 'done';

function show(id: string, isShown = true): void {
  byId(id).hidden = !isShown;
}

function showHeading(icon: Icon, heading: string, details: string): void {
  byId('icon').dataset.icon = icon;
  byId('icon').firstElementChild?.firstElementChild?.setAttribute('href', `#${icon}-icon`);
  byId('heading').textContent = heading;
  byId('details').textContent = details;
}

/** With no tone, takes the last one away. A screen reader reads it out. */
function notify(tone?: 'good' | 'warning' | 'bad', heading = '', ...rest: (string | Node)[]): void {
  const notice = tone && element('div', { class: `notice ${tone}` }, element('strong', {}, heading), ...rest);
  byId('status').replaceChildren(...(notice ? [notice] : []));
}

/** Whatever the age library throws means that bytes failed authentication. */
function problemOf(error: unknown): Problem {
  return error instanceof Problem ? error : damaged();
}

function showEnd(icon: Icon, heading: string, details: string): void {
  showHeading(icon, heading, details);
  show('offer', false);
  byId('heading').focus();
}

function showSummary({ kind, name, items, sizeBytes, sender, fileName }: Summary, expiresAtMs: number): void {
  const heading = kind === 'text' ? 'A text' : items > 1 ? `${name} and ${items - 1} more` : name;
  showHeading(kind, heading, formatSize(sizeBytes) + (kind === 'folder' ? ` · saved as ${fileName}` : ''));
  byId('sender').textContent = sender || 'an unnamed computer';
  byId('expiry').textContent =
    expiresAtMs < NEVER_MS
      ? new Date(expiresAtMs).toLocaleString(undefined, { dateStyle: 'medium', timeStyle: 'short' })
      : 'Never';
  show('offer');
}

function offerDeletion(object: StoredObject, isText: boolean): void {
  show('deletion', object.isDeletable);
  byId('deletion-advice').textContent =
    `Once you have ${isText ? 'copied it' : 'checked that it is saved'}, you can delete it from the server. ` +
    'The link then stops working for everyone.';
  byId('delete').onclick = () =>
    object.delete().then(
      () => {
        const heading = 'The stored copy is deleted';
        // The text may be the only copy now, so it stays.
        if (!isText) return showEnd('done', heading, 'This link no longer works. You can close this page.');
        show('deletion', false);
        notify('good', heading, 'This link no longer works, and the text goes when you close this page.');
        byId('copy').focus();
      },
      (error: unknown) => notify('bad', 'The stored copy was not deleted', problemOf(error).advice),
    );
}

function showText(text: string): void {
  byId('text').textContent = text;
  show('message');
  byId('copy').onclick = async () => {
    try {
      await navigator.clipboard.writeText(text);
      notify('good', 'Copied');
    } catch {
      getSelection()?.selectAllChildren(byId('text'));
      notify(
        'warning',
        'The text is selected',
        'This browser does not let the page copy it, so copy it yourself.',
      );
    }
  };
}

function progressMeter(totalBytes: number): (doneBytes: number) => void {
  let shownAtMs = -Infinity;
  return (doneBytes) => {
    if (performance.now() - shownAtMs < PROGRESS_EVERY_MS) return;
    shownAtMs = performance.now();
    byId<HTMLProgressElement>('bar').value = doneBytes / Math.max(totalBytes, 1);
    byId('amount').textContent = `${formatSize(doneBytes)} of ${formatSize(totalBytes)}`;
  };
}

function notifySaved(fileName: string, symlinks: string[]): void {
  const advice = `Look for ${fileName} in your browser’s downloads.`;
  if (symlinks.length === 0) return notify('good', 'Downloaded', advice);
  const unlisted = symlinks.length - MAX_LISTED_SYMLINKS;
  const lines = [
    ...symlinks.slice(0, MAX_LISTED_SYMLINKS),
    ...(unlisted > 0 ? [`and ${unlisted} more`] : []),
  ];
  const list = element('ul', {}, ...lines.map((line) => element('li', {}, line)));
  notify('warning', 'Downloaded, without its symbolic links', `${advice} These are not in it:`, list);
}

async function download(
  object: StoredObject,
  { fileName, kind, sizeBytes }: Summary,
  worker: ServiceWorkerRegistration | undefined,
): Promise<void> {
  const ended = new AbortController();
  const { signal } = ended;
  const symlinks: string[] = [];
  const onProgress = progressMeter(sizeBytes);
  const batches = readFile(object, { signal, onProgress, onSymlink: (path) => symlinks.push(path) });
  notify();
  onProgress(0);
  show('download', false);
  show('deletion', false);
  show('progress');
  byId('progress').focus();
  byId('cancel').onclick = () => ended.abort();
  addEventListener('beforeunload', (event) => event.preventDefault(), { signal });
  try {
    if (worker)
      await saveAsStream(worker, { fileName, ...(kind === 'file' && { sizeBytes }) }, batches, signal);
    else await saveFromMemory(fileName, batches);
    notifySaved(fileName, symlinks);
    byId('download').textContent = 'Download again';
    byId('download').classList.remove('primary');
    offerDeletion(object, false);
  } catch (error) {
    const { message, advice, isTemporary } = signal.aborted ? stopped() : problemOf(error);
    notify(isTemporary ? 'warning' : 'bad', message, advice);
    byId('download').textContent = 'Try again';
  } finally {
    ended.abort();
    show('progress', false);
    show('download');
    byId('status').focus();
  }
}

async function start(): Promise<void> {
  // A message may put punctuation after a link.
  const secret = /^#([0-9a-z]*)/.exec(location.hash.toLowerCase())?.[1] ?? '';
  if (!secretPattern.test(secret)) throw /^[2-9][dk]/.test(secret) ? newerFormat() : incompleteLink();
  const object = new StoredObject(secret);
  const summary = await readSummary(object);
  if (summary.kind === 'text') {
    if (summary.sizeBytes > MAX_TEXT_BYTES) throw damaged();
    showText(await (await blobOf(readFile(object, { signal: new AbortController().signal }))).text());
    offerDeletion(object, true);
    return showSummary(summary, object.expiresAtMs);
  }
  const worker = object.sizeBytes > STREAM_ABOVE_BYTES ? await startWorker() : undefined;
  showSummary(summary, object.expiresAtMs);
  if (!worker && object.sizeBytes > MAX_IN_MEMORY_BYTES)
    return notify(
      'warning',
      'This is too large for this browser',
      `It cannot stream a download to disk here, so it takes at most ${MAX_IN_MEMORY_BYTES / MiB} MiB. `,
      isSecureContext
        ? 'Open the link in Chrome or Edge, outside a private window, or give it to '
        : 'Ask the sender for a link that starts with https, or give this one to ',
      element('code', {}, 'outboxd receive'),
      '.',
    );
  show('download');
  byId('download').onclick = () => download(object, summary, worker);
}

addEventListener('hashchange', () => location.reload());
byId('retry').onclick = () => location.reload();
start().catch((error: unknown) => {
  const { message, advice, isTemporary } = problemOf(error);
  showEnd('problem', message, advice);
  show('retry', isTemporary);
});
