// The notes of a guest link. A guest is not trusted as a member is, so only what a transfer needs is read from them.
import type { SharedKey } from '../crypto/key.js';
import type { RelayClock } from '../relay/clock.js';
import type { Relay, RelayObject } from '../relay/relay.js';
import type { Link } from '../state/links.js';
import type { Machine } from './directory.js';
import { type Note, Notes } from './notes.js';

export class GuestNotes extends Notes {
  constructor(
    relay: Relay,
    clock: RelayClock,
    key: SharedKey,
    self: Machine,
    private readonly link: Link,
  ) {
    super(relay, clock, key, self);
  }

  /** Undefined unless it is in the guest's name. It then bears the name that this machine chose, and names no third. */
  override async open(object: RelayObject, signal?: AbortSignal): Promise<Note | undefined> {
    const note = await super.open(object, signal);
    // From this machine's own earlier run, or from a clone of it.
    if (note?.clones && note.from.id === this.self.id) {
      const { name, tag, expiresAtMs, writtenAtMs, clones } = note;
      return { name, tag, expiresAtMs, writtenAtMs, clones, from: this.self };
    }
    if (note?.from.id !== this.link.guestId) return undefined;
    const { name, tag, expiresAtMs, writtenAtMs, receipts, digests, revoked, purged, skipped, uploading } =
      note;
    const from = { id: this.link.guestId, name: this.link.name, isGuest: true };
    return {
      ...{ name, tag, expiresAtMs, writtenAtMs, receipts, digests, revoked, purged, skipped, uploading },
      from,
      clones: note.clones,
      addresses: note.addresses,
      offers: note.offers?.map((offer) => ({ ...offer, recipients: [this.self.id] })),
    };
  }
}
