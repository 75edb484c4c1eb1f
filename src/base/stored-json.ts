import { isUtf8 } from 'node:buffer';
import { readFileSync } from 'node:fs';
import { explain, isMissing, newerFormat, OutboxdError } from './errors.js';
import { locateSyntaxError } from './json-syntax.js';
import { decodeText } from './text.js';

export type JsonObject = Record<string, unknown>;

export function isJsonObject(value: unknown): value is JsonObject {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** The object in `text`, or undefined. The parser's own message is dropped, since it quotes the input. */
export function parseJsonObject(text: string): JsonObject | undefined {
  try {
    const value: unknown = JSON.parse(text);
    return isJsonObject(value) ? value : undefined;
  } catch {
    return undefined;
  }
}

export function readIfThere(path: string): Buffer | undefined {
  try {
    return readFileSync(path);
  } catch (error) {
    if (isMissing(error)) return undefined;
    throw explain(error, `read ${path}`);
  }
}

/** For a file whose every character matters. Which legacy code page one is in could only be guessed. */
export function decodeExactly(bytes: Buffer, path: string): string {
  const text = decodeText(bytes);
  if (!text.includes('\ufffd') || isUtf8(bytes)) return text;
  throw new OutboxdError('settings', `${path} is in neither UTF-8 nor UTF-16`, 'save it as UTF-8');
}

/** It quotes nothing, since the file may hold a secret. */
function malformed(path: string, text: string): OutboxdError {
  const startAgain = 'or delete the file to start again';
  if (text.trim() === '')
    return new OutboxdError('settings', `${path} is empty`, `put {} in it, ${startAgain}`);
  const place = locateSyntaxError(text);
  return new OutboxdError(
    'settings',
    `${path} is not a valid JSON object${place ? `: syntax error at line ${place.line}, column ${place.column}` : ''}`,
    place
      ? `correct it (look there, and just before, for a missing or stray comma, quote or bracket), ${startAgain}`
      : `put its contents between { and }, ${startAgain}`,
  );
}

/** @param where as in `peers.0.name` */
export function wrongValue(path: string, where: string | null, remedy: string): OutboxdError {
  return new OutboxdError('settings', `${path} has a wrong value at "${where}"`, remedy);
}

/**
 * Reads one of outboxd's JSON files, which a person may have edited. Undefined if there is none.
 * @throws `settings` if it is malformed, `newer-format` if its `version` is above `knownVersion`
 */
export function readStoredJson(path: string, knownVersion: number): JsonObject | undefined {
  const bytes = readIfThere(path);
  if (bytes === undefined) return undefined;
  const text = decodeExactly(bytes, path);
  const stored = parseJsonObject(text);
  if (stored === undefined) throw malformed(path, text);
  if (Number(stored.version) > knownVersion) throw newerFormat(path);
  return stored;
}
