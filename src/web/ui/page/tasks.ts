// What was started from this tab: uploads, one at a time, and pasted codes. Each is followed to its end.
import type { Overview, OverviewQuery, Tracked } from '../../../daemon/overview-format.js';
import { byId, type Child, element } from '../../common/page/dom.js';
import type { Failure, PlacedUpload } from '../api.js';
import { failureOf, upload } from './client.js';
import { asOneFolder, type Picked } from './picking.js';
import {
  badge,
  button,
  causeAndRemedy,
  codeLine,
  count,
  detail,
  Meter,
  render,
  row,
  title,
} from './render.js';

/** The daemon's own lists still show the older ones. A failed upload is in none of those, so it always stays. */
const MAX_FOLLOWED = 5;

type Stage =
  | { state: 'uploading'; meter: Meter; canceller: AbortController; isAllSent?: boolean }
  | { state: 'failed'; failure: Failure }
  | { state: 'placed'; drop: PlacedUpload; tracked: Tracked }
  | { state: 'queued'; key: string; tracked: Tracked };

interface Task {
  id: string;
  name: string;
  /** A machine's name, or empty for a code. */
  to: string;
  stage: Stage;
}

/** The newest first. */
let tasks: Task[] = [];
let waiting: { picked: Picked; to: string }[] = [];
let isUploading = false;
let lastId = 0;

function add(name: string, to: string, stage: Stage): Task {
  const task = { id: String(++lastId), name, to, stage };
  const older = tasks.filter((each) => 'tracked' in each.stage).slice(MAX_FOLLOWED - 1);
  tasks = [task, ...tasks.filter((each) => !older.includes(each))];
  renderTasks();
  return task;
}

function trackedView({ name, to }: Task, tracked: Tracked, working: string): Child[] {
  switch (tracked.state) {
    case 'working':
      return [title(name, badge(working, 'accent')), to && detail(`To ${to}`)];
    case 'stored':
      return tracked.code === undefined
        ? [title(name, badge('sent', 'accent')), detail(`Waiting for ${to}`)]
        : [title(name, badge('sent', 'accent')), codeLine(tracked.code)];
    case 'received':
      return [title(tracked.name, badge('received', 'good')), detail('It is in the inbox')];
    case 'stuck':
      return [
        title(name, badge('not arrived', 'warning')),
        ...causeAndRemedy(tracked.reason, tracked.remedy),
      ];
    default:
      return [title(name, badge(tracked.state, 'good')), to && detail(`To ${to}`)];
  }
}

function taskRow(task: Task): HTMLElement {
  const { id, name, to, stage } = task;
  const dismiss = button('Dismiss', 'dismiss', id, `Dismiss ${name}`);
  if (stage.state === 'uploading')
    return row(
      id,
      [title(name, badge(to ? `uploading for ${to}` : 'uploading', 'accent')), ...stage.meter.view(name)],
      !stage.isAllSent && button('Cancel', 'cancel', id, `Cancel ${name}`),
    );
  if (stage.state === 'failed') {
    const { message, remedy } = stage.failure;
    return row(id, [title(name, badge('failed', 'bad')), ...causeAndRemedy(message, remedy)], dismiss);
  }
  const { tracked } = stage;
  const code = tracked.state === 'stored' && tracked.code;
  return row(
    id,
    trackedView(task, tracked, stage.state === 'placed' ? 'in the outbox' : 'in the queue'),
    code && button('Copy', 'copy', code, `Copy the code of ${name}`, { class: 'primary' }),
    dismiss,
  );
}

function renderTasks(): void {
  byId('tasks-card').hidden = tasks.length === 0;
  const rest = [element('p', { class: 'muted' }, `${count(waiting.length)} more to upload`)];
  render(
    'tasks',
    waiting.length > 0 && row('waiting', rest, button('Cancel', 'cancel', '', 'Cancel the waiting uploads')),
    ...tasks.map(taskRow),
  );
}

async function uploadOne(picked: Picked, to: string): Promise<void> {
  const stage: Stage = { state: 'uploading', meter: new Meter(), canceller: new AbortController() };
  const task = add(picked.name, to, stage);
  const { signal } = stage.canceller;
  const onProgress = (doneBytes: number, totalBytes: number): void => {
    stage.meter.record(doneBytes, totalBytes);
    stage.isAllSent = doneBytes === totalBytes;
    renderTasks();
  };
  try {
    const listed = await picked.list();
    const entries = listed.map(({ path, file }) => ({
      path,
      file: file && { sizeBytes: file.size, mtimeMs: file.lastModified },
    }));
    const files = listed.flatMap(({ file }) => file ?? []);
    const drop = await upload({ name: picked.name, to: to || undefined, entries }, files, onProgress, signal);
    task.name = drop.path.replace(/^.*\//s, '');
    task.stage = { state: 'placed', drop, tracked: { state: 'working' } };
  } catch (error) {
    task.stage = { state: 'failed', failure: failureOf(error) };
    if (signal.aborted) dismiss(task.id);
  }
  renderTasks();
}

export async function send(all: Picked[], to: string): Promise<void> {
  const drops = to === '' && all.length > 1 ? [asOneFolder(all)] : all;
  waiting = [...waiting, ...drops.map((picked) => ({ picked, to }))];
  if (isUploading) return renderTasks();
  isUploading = true;
  for (let next; (next = waiting.shift());) await uploadOne(next.picked, next.to);
  isUploading = false;
}

export function followDownload(key: string): void {
  tasks = tasks.filter(({ stage }) => stage.state !== 'queued' || stage.key !== key);
  add('A pasted code', '', { state: 'queued', key, tracked: { state: 'working' } });
}

/** With an empty ID, those that have not started. */
export function cancel(id: string): void {
  const { stage } = tasks.find((task) => task.id === id) ?? {};
  if (stage?.state === 'uploading') stage.canceller.abort();
  if (id === '') waiting = [];
  renderTasks();
}

export function dismiss(id: string): void {
  tasks = tasks.filter((task) => task.id !== id);
  renderTasks();
}

export function hasUploads(): boolean {
  return isUploading;
}

/** What to ask the daemon about the tasks as they are now, and the function that takes its answer. */
export function inquiry(): [Pick<OverviewQuery, 'drops' | 'downloads'>, (overview: Overview) => void] {
  const stages = tasks.map(({ stage }) => stage);
  const placed = stages.filter((stage) => stage.state === 'placed');
  const queued = stages.filter((stage) => stage.state === 'queued');
  return [
    { drops: placed.map(({ drop }) => drop), downloads: queued.map(({ key }) => key) },
    ({ drops, downloads }) => {
      placed.forEach((stage, at) => (stage.tracked = drops[at] ?? stage.tracked));
      queued.forEach((stage, at) => (stage.tracked = downloads[at] ?? stage.tracked));
      renderTasks();
    },
  ];
}
