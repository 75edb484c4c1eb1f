import { newerFormat, OutboxdError } from '../base/errors.js';
import { readPackageFile } from '../base/package-files.js';
import { readIfThere } from '../base/stored-json.js';

const FORMAT = 1;

/** Fills in each `{{name}}`, in one pass, so that a value is never read as a template. */
export function fillTemplate(path: string, values: Record<string, () => string>): string {
  const template = readPackageFile(path).toString();
  return template.replace(/\{\{(\w+)\}\}/g, (placeholder, name: string) => values[name]?.() ?? placeholder);
}

/** @throws if `path` holds a file that must be neither replaced nor removed */
export function checkIsOurs(path: string): void {
  const text = readIfThere(path)?.toString();
  if (text === undefined) return;
  const format = /outboxd service file, format (\d+)/.exec(text)?.[1];
  if (format === undefined)
    throw new OutboxdError(
      'failed',
      `${path} was not written by outboxd`,
      'move it away, then run this again',
    );
  if (Number(format) > FORMAT) throw newerFormat(path);
}
