// GMAC, which processors compute several times faster than a hash or zlib's CRC. It suits bytes that only
// this machine checks later, since whoever has the key can forge it.
import { type CipherGCM, createCipheriv, randomBytes } from 'node:crypto';

export const GMAC_KEY_BYTES = 16;
export const GMAC_NONCE_BYTES = 12;

/** A nonce must cover only one message under its key. */
export class Gmac {
  private readonly cipher: CipherGCM;

  constructor(key: Buffer, nonce: Buffer) {
    this.cipher = createCipheriv('aes-128-gcm', key, nonce);
  }

  update(bytes: Buffer): void {
    this.cipher.setAAD(bytes);
  }

  tag(): Buffer {
    this.cipher.final();
    return this.cipher.getAuthTag();
  }
}

/** Under a key of its own, which is part of the digest. The digest must therefore never leave this machine. */
export class OneTimeMac extends Gmac {
  private readonly key: Buffer;

  /** @param earlier the digest that this one is to be compared with, in base64url */
  constructor(earlier?: string) {
    const key =
      earlier === undefined
        ? randomBytes(GMAC_KEY_BYTES)
        : Buffer.alloc(GMAC_KEY_BYTES, earlier, 'base64url');
    super(key, Buffer.alloc(GMAC_NONCE_BYTES));
    this.key = key;
  }

  digest(): Buffer {
    return Buffer.concat([this.key, this.tag()]);
  }
}
