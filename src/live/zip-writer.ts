// A folder as a zip that is stored, not compressed: its size is then known before a byte is read.
// All records are in the ZIP64 form (PKWARE's APPNOTE, 4.3 and 4.5.3), so that their sizes are fixed.
import { isUtf8 } from 'node:buffer';
import { posix } from 'node:path';
import { crc32 } from 'node:zlib';
import { nameToBytes } from '../base/names.js';
import type { Entry, LeftOut, Source } from '../transfer/archive/entries.js';
import type { FolderOffer } from './offer.js';
import { RECORD_BYTES } from './transit/records.js';

interface Member {
  /** UTF-8; a folder's ends in a slash. */
  name: Buffer;
  /** With the Unix file type. */
  mode: number;
  mtimeMs: number;
  sizeBytes: number;
}

type Field = [widthBytes: 1 | 2 | 4 | 8, value: number];

const ZIP64_VERSION = 45;
const MADE_ON_UNIX = (3 << 8) | ZIP64_VERSION;
const CHECKSUM_FOLLOWS = 1 << 3;
const NAME_IS_UTF8 = 1 << 11;
const STORED = 0;
const SEE_ZIP64 = 0xffffffff;
const ZIP64_FIELD = 0x0001;
const UNIX_TIME_FIELD = 0x5455;

function pack(...fields: Field[]): Buffer {
  const bytes = Buffer.allocUnsafe(fields.reduce((sum, [width]) => sum + width, 0));
  let at = 0;
  for (const [width, value] of fields)
    at = width === 8 ? bytes.writeBigUInt64LE(BigInt(value), at) : bytes.writeUIntLE(value, at, width);
  return bytes;
}

function extraField(id: number, ...fields: Field[]): Buffer {
  const body = pack(...fields);
  return Buffer.concat([pack([2, id], [2, body.length]), body]);
}

function clamp(value: number, least: number, most: number): number {
  return Math.min(Math.max(value, least), most);
}

/** Local time, in steps of two seconds, from 1980 to 2107. */
function dosTime(timeMs: number): Field[] {
  const at = new Date(clamp(timeMs, +new Date(1980, 0, 1), +new Date(2107, 11, 31)));
  return [
    [2, (at.getHours() << 11) | (at.getMinutes() << 5) | (at.getSeconds() >> 1)],
    [2, ((at.getFullYear() - 1980) << 9) | ((at.getMonth() + 1) << 5) | at.getDate()],
  ];
}

function sharedFields({ name, mtimeMs }: Member, checksum: number, extra: Buffer): Field[] {
  return [
    [2, ZIP64_VERSION],
    [2, CHECKSUM_FOLLOWS | NAME_IS_UTF8],
    [2, STORED],
    ...dosTime(mtimeMs),
    [4, checksum],
    [4, SEE_ZIP64],
    [4, SEE_ZIP64],
    [2, name.length],
    [2, extra.length],
  ];
}

function memberHeader(member: Member): Buffer {
  const extra = extraField(ZIP64_FIELD, [8, 0], [8, 0]);
  return Buffer.concat([pack([4, 0x04034b50], ...sharedFields(member, 0, extra)), member.name, extra]);
}

function memberTrailer({ sizeBytes }: Member, checksum: number): Buffer {
  return pack([4, 0x08074b50], [4, checksum], [8, sizeBytes], [8, sizeBytes]);
}

/** @param offset where the member's header is */
function directoryEntry(member: Member, checksum: number, offset: number): Buffer {
  const { name, mode, mtimeMs, sizeBytes } = member;
  const seconds = clamp(Math.floor(mtimeMs / 1000), -(2 ** 31), 2 ** 31 - 1);
  const extra = Buffer.concat([
    extraField(ZIP64_FIELD, [8, sizeBytes], [8, sizeBytes], [8, offset]),
    extraField(UNIX_TIME_FIELD, [1, 1], [4, seconds >>> 0]),
  ]);
  const noCommentOnOneDisk: Field = [4, 0];
  const fields = pack(
    [4, 0x02014b50],
    [2, MADE_ON_UNIX],
    ...sharedFields(member, checksum, extra),
    noCommentOnOneDisk,
    [2, 0],
    [4, mode * 0x10000],
    [4, SEE_ZIP64],
  );
  return Buffer.concat([fields, name, extra]);
}

/** The ZIP64 end record, its locator, and the plain end record that points to them. */
function directoryEnd(count: number, offset: number, sizeBytes: number): Buffer {
  const versions: Field = [4, ZIP64_VERSION * 0x10000 + MADE_ON_UNIX];
  return Buffer.concat([
    pack([4, 0x06064b50], [8, 44], versions, [8, 0], [8, count], [8, count], [8, sizeBytes], [8, offset]),
    pack([4, 0x07064b50], [4, 0], [8, offset + sizeBytes], [4, 1]),
    pack([4, 0x06054b50], [4, 0], [2, 0xffff], [2, 0xffff], [4, SEE_ZIP64], [4, SEE_ZIP64], [2, 0]),
  ]);
}

/** Measured on a member with no name and no bytes. */
const BLANK: Member = { name: Buffer.alloc(0), mode: 0, mtimeMs: 0, sizeBytes: 0 };
const MEMBER_OVERHEAD_BYTES =
  memberHeader(BLANK).length + memberTrailer(BLANK, 0).length + directoryEntry(BLANK, 0, 0).length;

function zipSize(members: readonly Member[]): number {
  const roomOf = ({ name, sizeBytes }: Member): number => MEMBER_OVERHEAD_BYTES + 2 * name.length + sizeBytes;
  return members.reduce((sum, member) => sum + roomOf(member), directoryEnd(0, 0, 0).length);
}

const WRAPPER = { path: 'files', mode: 0o755 };
const REGULAR_FILE = 0o100000;
const FOLDER = 0o040000;

export interface ZippedFolder {
  offer: FolderOffer;
  leftOut: LeftOut[];
  /** From the start, or again from a byte that an earlier call reached. A block is reused once the next is asked for. */
  read(offset: number): AsyncIterable<Buffer>;
}

/** `checksum` covers the first `summedBytes`, and is kept so that no byte is read again only for it. */
type SourceMember = Member & { entry: Entry; checksum: number; summedBytes: number };

function whyNotInZip(entry: Entry, path: string): string | undefined {
  if (entry.type === 'link') return 'a link cannot be sent live';
  if (path.includes('\\') || !isUtf8(nameToBytes(path)))
    return 'a name with a backslash, or not in UTF-8, cannot be sent live';
  return undefined;
}

function memberOf(entry: Entry, path: string): SourceMember {
  const { mode, mtimeMs, sizeBytes } = entry;
  const common = { entry, mtimeMs, sizeBytes, checksum: 0, summedBytes: 0 };
  // wormhole sets a folder's mode before it fills the folder, so that must allow writing.
  return entry.type === 'folder'
    ? { name: Buffer.from(`${path}/`), mode: FOLDER | mode | 0o700, ...common }
    : { name: Buffer.from(path), mode: REGULAR_FILE | mode, ...common };
}

async function* contentOf(source: Source, member: SourceMember, start: number): AsyncGenerator<Buffer> {
  let position = start;
  for await (const block of source.read(member.entry, start)) {
    const unsummed = block.subarray(member.summedBytes - position);
    if (unsummed.length > 0) member.checksum = crc32(unsummed, member.checksum);
    member.summedBytes += unsummed.length;
    position += block.length;
    yield block;
  }
}

async function* piecesOf(source: Source, members: SourceMember[], start: number): AsyncGenerator<Buffer> {
  let offset = 0;
  /** Moves past a piece, and gives what of it lies after `start`. */
  const pass = (piece: Buffer): Buffer => {
    const skippedBytes = Math.max(start - offset, 0);
    offset += piece.length;
    return piece.subarray(skippedBytes);
  };
  const headerOffsets: number[] = [];
  for (const member of members) {
    headerOffsets.push(offset);
    yield pass(memberHeader(member));
    if (member.entry.type === 'file' && start <= offset + member.sizeBytes)
      yield* contentOf(source, member, Math.max(start - offset, 0));
    offset += member.sizeBytes;
    yield pass(memberTrailer(member, member.checksum));
  }
  const directoryOffset = offset;
  for (const [index, member] of members.entries())
    yield pass(directoryEntry(member, member.checksum, headerOffsets[index] ?? 0));
  yield pass(directoryEnd(members.length, directoryOffset, offset - directoryOffset));
}

/** So that a header or a small file does not cost a record of its own. */
async function* inFullRecords(pieces: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  const block = Buffer.allocUnsafe(RECORD_BYTES);
  let filledBytes = 0;
  for await (const piece of pieces) {
    for (let at = 0; at < piece.length;) {
      const count = piece.copy(block, filledBytes, at);
      at += count;
      filledBytes = (filledBytes + count) % block.length;
      if (filledBytes === 0) yield block;
    }
  }
  if (filledBytes > 0) yield block.subarray(0, filledBytes);
}

/** wormhole-william creates a file for a folder's entry, and then cannot put anything in it. */
function withoutImpliedFolders(members: SourceMember[]): SourceMember[] {
  const parents = new Set(members.map(({ entry }) => posix.dirname(entry.path)));
  return members.filter(({ entry }) => !parents.has(entry.path));
}

/** @param listsEveryFolder if false, only empty folders get an entry, as in wormhole's own zips */
export function zipFolder(source: Source, listsEveryFolder: boolean): ZippedFolder {
  const tops = source.entries.filter(({ path }) => !path.includes('/'));
  const root = tops.length === 1 && tops[0]?.type === 'folder' ? tops[0] : undefined;
  const leftOut: LeftOut[] = [];
  let members: SourceMember[] = [];
  for (const entry of source.entries) {
    if (entry === root) continue;
    const path = root ? entry.path.slice(root.path.length + 1) : entry.path;
    const reason = whyNotInZip(entry, path);
    if (reason) leftOut.push({ path: entry.path, reason });
    // Some readers take a name such as `a:b` for a Windows drive.
    else members.push(memberOf(entry, /^[a-z]:/i.test(path) ? `./${path}` : path));
  }
  if (!listsEveryFolder) members = withoutImpliedFolders(members);

  const { path: name, mode, mtimeMs } = root ?? { ...WRAPPER, mtimeMs: Date.now() };
  const sizeBytes = members.reduce((sum, member) => sum + member.sizeBytes, 0);
  const zipBytes = zipSize(members);
  return {
    offer: { kind: 'folder', name, mode, mtimeMs, sizeBytes, zipBytes, fileCount: members.length },
    leftOut,
    read: (offset) => inFullRecords(piecesOf(source, members, offset)),
  };
}
