import { createHash, hkdfSync } from 'node:crypto';
import sodium from 'sodium-native';

export const NONCE_BYTES = 24;
/** A box is the nonce, a 16-byte authenticator, then the ciphertext. */
export const BOX_OVERHEAD_BYTES = NONCE_BYTES + 16;

export function sha256(data: Buffer | string): Buffer {
  return createHash('sha256').update(data).digest();
}

export function deriveKey(key: Buffer, purpose: Buffer | string, sizeBytes = 32): Buffer {
  return Buffer.from(hkdfSync('sha256', key, '', purpose, sizeBytes));
}

/** A key for one connection. Each side gives half of the salt, so neither can be made to use a key twice. */
export function saltedKey(key: Buffer, salt: Buffer, purpose: string): Buffer {
  return Buffer.from(hkdfSync('sha256', key, salt, purpose, 32));
}

export function sealBox(nonce: Buffer, plaintext: Buffer, key: Buffer): Buffer {
  const box = Buffer.allocUnsafe(BOX_OVERHEAD_BYTES + plaintext.length);
  nonce.copy(box);
  sodium.crypto_secretbox_easy(box.subarray(NONCE_BYTES), plaintext, nonce, key);
  return box;
}

/** The plaintext, which takes the place of the ciphertext in `box`, or undefined if it is not authentic. */
export function openInPlace(box: Buffer, key: Buffer): Buffer | undefined {
  if (box.length < BOX_OVERHEAD_BYTES) return undefined;
  const text = box.subarray(BOX_OVERHEAD_BYTES);
  const authenticator = box.subarray(NONCE_BYTES, BOX_OVERHEAD_BYTES);
  const nonce = box.subarray(0, NONCE_BYTES);
  return sodium.crypto_secretbox_open_detached(text, text, authenticator, nonce, key) ? text : undefined;
}
