const namedEscapes: Record<string, string> = { '\n': '\\n', '\r': '\\r', '\t': '\\t' };
const unprintable = /[\p{Cc}\p{Cs}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;

/** Makes text safe for one line of a terminal or log: no escape codes, line breaks or direction overrides. */
export function printable(text: string): string {
  return text.replace(unprintable, (character) => {
    const point = character.charCodeAt(0);
    const isByte = point < 0x100 || (point >= 0xdc80 && point <= 0xdcff);
    const hex = (isByte ? point & 0xff : point).toString(16).padStart(2, '0');
    return namedEscapes[character] ?? (isByte ? `\\x${hex}` : `\\u${hex}`);
  });
}

/** JSON with no raw character that `printable` would escape. */
export function printableJson(value: unknown): string {
  return JSON.stringify(value).replace(
    unprintable,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

function utf16Order(bytes: Buffer): 'le' | 'be' | undefined {
  const [first, second] = bytes;
  if (first === 0xff && second === 0xfe) return 'le';
  if (first === 0xfe && second === 0xff) return 'be';
  if (first && second === 0 && bytes[3] === 0) return 'le';
  if (second && first === 0 && bytes[2] === 0) return 'be';
  return undefined;
}

/** Decodes a file that a person saved: UTF-8 or UTF-16, with or without a BOM. Line ends become LF. */
export function decodeText(bytes: Buffer): string {
  const order = utf16Order(bytes);
  let text: string;
  if (order === undefined) {
    text = bytes.toString('utf8');
  } else {
    const pairs = Buffer.from(bytes.subarray(0, bytes.length & ~1));
    text = (order === 'be' ? pairs.swap16() : pairs).toString('utf16le');
  }
  return text.replace(/^\ufeff/, '').replace(/\r\n?/g, '\n');
}

/** V8 keeps a whole string for as long as a slice of it lives. For ASCII, such as the IDs that thousands of rows hold. */
export function unsliced(text: string): string {
  return Buffer.from(text, 'latin1').toString('latin1');
}

export function plural(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}
