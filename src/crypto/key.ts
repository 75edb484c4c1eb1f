import { createHmac, randomBytes } from 'node:crypto';
import { hkdf } from './age/header.js';
import { type Recipient, x25519Recipient } from './age/recipients.js';

/**
 * The age X25519 identity that a user's machines share. Its public half never leaves `recipient`,
 * so only a holder can make an object that opens with it.
 */
export class SharedKey {
  readonly recipient: Recipient;
  /** Tells keys apart and reveals nothing of them. */
  readonly id: string;
  readonly #secret: Buffer;
  readonly #nameKey: Buffer;
  readonly #tagKey: Buffer;

  constructor(secret: Buffer = randomBytes(32)) {
    this.recipient = x25519Recipient(secret);
    this.#secret = secret;
    this.#nameKey = hkdf(secret, '', 'outboxd/v1/object-name');
    this.#tagKey = hkdf(secret, '', 'outboxd/v1/tag');
    this.id = this.tag('key-id');
  }

  exportSecret(): Buffer {
    return Buffer.from(this.#secret);
  }

  objectName(code: string): string {
    return createHmac('sha256', this.#nameKey).update(code).digest().toString('hex', 0, 16);
  }

  tag(address: string): string {
    return createHmac('sha256', this.#tagKey).update(address).digest('hex').slice(0, 32);
  }
}
