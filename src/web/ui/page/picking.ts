// Turns what the user drags or chooses into things to send. No file is read here, only listed.
import { byId } from '../../common/page/dom.js';
import { render } from './render.js';

/** An entry with no file is a folder. The top is the empty path. */
export interface PickedEntry {
  path: string;
  file?: File;
}

/** One file or folder. */
export interface Picked {
  name: string;
  list(): Promise<PickedEntry[]>;
}

/** @param to a machine's name, or empty for a code */
export type OnPicked = (picked: Picked[], to: string) => void;

function within(folder: string, path: string): string {
  return folder === '' || path === '' ? folder + path : `${folder}/${path}`;
}

function pickedFile(file: File): Picked {
  return { name: file.name, list: () => Promise.resolve([{ path: '', file }]) };
}

async function walk(entry: FileSystemEntry, path: string, found: PickedEntry[]): Promise<PickedEntry[]> {
  if (entry.isFile) {
    const file = await new Promise<File>((resolve, reject) =>
      (entry as FileSystemFileEntry).file(resolve, reject),
    );
    found.push({ path, file });
    return found;
  }
  found.push({ path });
  const reader = (entry as FileSystemDirectoryEntry).createReader();
  // Each call gives only some of a folder's entries.
  for (;;) {
    const children = await new Promise<FileSystemEntry[]>((resolve, reject) =>
      reader.readEntries(resolve, reject),
    );
    if (children.length === 0) return found;
    await Promise.all(children.map((child) => walk(child, within(path, child.name), found)));
  }
}

function dropped(item: DataTransferItem): Picked[] {
  const [entry, file] = [item.webkitGetAsEntry(), item.getAsFile()];
  if (entry?.isDirectory) return [{ name: entry.name, list: () => walk(entry, '', []) }];
  return file ? [pickedFile(file)] : [];
}

function chosenFolder(files: File[]): Picked[] {
  const name = files[0]?.webkitRelativePath.split('/')[0];
  const entries = files.map((file) => ({ path: file.webkitRelativePath.replace(/^[^/]*\//, ''), file }));
  return name ? [{ name, list: () => Promise.resolve(entries) }] : [];
}

/** Several things as one folder, so that they get one code. */
export function asOneFolder(all: Picked[]): Picked {
  const stem = [...(all[0]?.name ?? '').replace(/^[.@]+|\.[^.]*$/g, '')].slice(0, 50).join('');
  const entriesOf = async (picked: Picked): Promise<PickedEntry[]> =>
    (await picked.list()).map(({ path, file }) => ({ path: within(picked.name, path), file }));
  return {
    name: `${stem || 'a file'} and ${all.length - 1} more`,
    list: async () => (await Promise.all(all.map(entriesOf))).flat(),
  };
}

export function choose(kind: 'files' | 'folder', to: string, onPicked: OnPicked): void {
  const input = byId<HTMLInputElement>(`pick-${kind}`);
  input.value = '';
  input.onchange = () => {
    const files = [...(input.files ?? [])];
    onPicked(kind === 'files' ? files.map(pickedFile) : chosenFolder(files), to);
  };
  input.click();
}

function targetOf({ target }: DragEvent): string {
  return (target instanceof Element && target.closest('[data-to]')?.getAttribute('data-to')) || '';
}

function showTarget(to: string | undefined): void {
  for (const tile of document.querySelectorAll<HTMLElement>('[data-to]'))
    tile.toggleAttribute('data-targeted', tile.dataset.to === to);
  render('drop-hint', to !== undefined && (to === '' ? 'Drop to get a code' : `Drop to send to ${to}`));
}

export function acceptDrops(onPicked: OnPicked): void {
  const hasFiles = (event: DragEvent): boolean => event.dataTransfer?.types.includes('Files') === true;
  document.addEventListener('dragover', (event) => {
    if (!hasFiles(event)) return;
    event.preventDefault();
    showTarget(targetOf(event));
  });
  document.addEventListener('dragleave', ({ relatedTarget }) => relatedTarget ?? showTarget(undefined));
  document.addEventListener('drop', (event) => {
    if (!hasFiles(event)) return;
    event.preventDefault();
    showTarget(undefined);
    onPicked([...(event.dataTransfer?.items ?? [])].flatMap(dropped), targetOf(event));
  });
}
