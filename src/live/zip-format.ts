// The records of a zip whose members are stored, not compressed (PKWARE's APPNOTE, sections 4.3 and 4.5.3).
// All are in the ZIP64 form, so that a member's size alone decides how much room it takes.

export interface Member {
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

export function memberHeader(member: Member): Buffer {
  const extra = extraField(ZIP64_FIELD, [8, 0], [8, 0]);
  return Buffer.concat([pack([4, 0x04034b50], ...sharedFields(member, 0, extra)), member.name, extra]);
}

export function memberTrailer({ sizeBytes }: Member, checksum: number): Buffer {
  return pack([4, 0x08074b50], [4, checksum], [8, sizeBytes], [8, sizeBytes]);
}

/** @param offset where the member's header lies */
export function directoryEntry(member: Member, checksum: number, offset: number): Buffer {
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
export function directoryEnd(count: number, offset: number, sizeBytes: number): Buffer {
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

export function zipSize(members: readonly Member[]): number {
  const roomOf = ({ name, sizeBytes }: Member): number => MEMBER_OVERHEAD_BYTES + 2 * name.length + sizeBytes;
  return members.reduce((sum, member) => sum + roomOf(member), directoryEnd(0, 0, 0).length);
}
