// The mailbox's state. A channel is the protocol's "mailbox", with the nameplate that leads to it.
import { randomBytes, randomInt } from 'node:crypto';
import { OutboxdError } from '../../base/errors.js';
import { MESSAGE_OVERHEAD_BYTES, type ServerLimits } from './limits.js';

export interface Message {
  side: string;
  phase: string;
  body: string;
  id: unknown;
  server_rx: number;
}

/** One side of one application, over one connection. Applications never see each other's channels. */
export interface Client {
  appId: string;
  side: string;
  deliver(message: Message): void;
  /** Tells it that the channel that it opened is gone. */
  evict(reason: string): void;
}

/** A side stays a participant for the channel's life, so that no third can follow one that left. */
interface Participant {
  claim: 'none' | 'held' | 'released';
  hasClosed: boolean;
  listener?: Client;
}

interface Channel {
  appId: string;
  id: string;
  nameplate?: string;
  participants: Map<string, Participant>;
  messages: Message[];
  sizeBytes: number;
  expiry: NodeJS.Timeout;
  rejoinDeadline?: NodeJS.Timeout;
}

/** Goes to the client as an `error` message. Clients know `crowded` and `reclaimed` by those words. */
export function refusal(reason: string): OutboxdError {
  return new OutboxdError('peer-failed', reason, 'start the transfer again');
}

function keyOf(appId: string, name: string): string {
  return JSON.stringify([appId, name]);
}

export class Channels {
  private readonly byId = new Map<string, Channel>();
  private readonly byNameplate = new Map<string, Channel>();
  private storedBytes = 0;

  constructor(private readonly limits: ServerLimits) {}

  /** The nameplates that wait for a second side. */
  list({ appId }: Client): string[] {
    return [...this.byNameplate.values()].flatMap((channel) =>
      channel.appId === appId && channel.participants.size < 2 ? (channel.nameplate ?? []) : [],
    );
  }

  /** Claims a free nameplate of as few digits as possible. */
  allocate(client: Client): string {
    for (let lowest = 1; ; lowest *= 10) {
      const count = 9 * lowest;
      const start = randomInt(count);
      for (let step = 0; step < count; step++) {
        const nameplate = String(lowest + ((start + step) % count));
        if (this.byNameplate.has(keyOf(client.appId, nameplate))) continue;
        this.claim(client, nameplate);
        return nameplate;
      }
    }
  }

  /** @returns the channel's ID */
  claim(client: Client, nameplate: string): string {
    const key = keyOf(client.appId, nameplate);
    const channel = this.byNameplate.get(key) ?? this.create(client, randomBytes(12).toString('hex'));
    const participant = this.join(channel, client);
    if (participant.claim === 'released') throw refusal('reclaimed');
    participant.claim = 'held';
    channel.nameplate = nameplate;
    this.byNameplate.set(key, channel);
    return channel.id;
  }

  release({ appId, side }: Client, nameplate: string): void {
    const channel = this.byNameplate.get(keyOf(appId, nameplate));
    const participant = channel?.participants.get(side);
    if (!channel || participant?.claim !== 'held') return;
    participant.claim = 'released';
    if (![...channel.participants.values()].some(({ claim }) => claim === 'held'))
      this.freeNameplate(channel);
  }

  /** Delivers what is there, and all that follows. It takes over from that side's earlier connection. */
  open(client: Client, id: string): void {
    const channel = this.find(client, id) ?? this.recreate(client, id);
    const participant = this.join(channel, client);
    participant.hasClosed = false;
    participant.listener = client;
    for (const message of channel.messages) client.deliver(message);
  }

  isListening(client: Client, id: string): boolean {
    return this.find(client, id)?.participants.get(client.side)?.listener === client;
  }

  add(client: Client, id: string, message: Message): void {
    const channel = this.find(client, id);
    if (!channel?.participants.has(client.side)) throw refusal('must open mailbox before adding');
    const { side, phase, body } = message;
    // A client that reconnects repeats what it saw no echo of. That takes no more room.
    if (channel.messages.some((old) => old.side === side && old.phase === phase && old.body === body))
      return client.deliver(message);
    const sizeBytes = body.length + MESSAGE_OVERHEAD_BYTES;
    const { messagesPerChannel, channelBytes, storedBytes } = this.limits;
    if (channel.messages.length >= messagesPerChannel)
      throw refusal(`a channel holds at most ${messagesPerChannel} messages`);
    if (channel.sizeBytes + sizeBytes > channelBytes)
      throw refusal(`a channel holds at most ${channelBytes} bytes`);
    if (this.storedBytes + sizeBytes > storedBytes) throw refusal('the server has no room for more messages');
    channel.messages.push(message);
    channel.sizeBytes += sizeBytes;
    this.storedBytes += sizeBytes;
    for (const { listener } of channel.participants.values()) listener?.deliver(message);
  }

  /** The connection has gone, but its side may come back. */
  detach(client: Client, id: string): void {
    const channel = this.find(client, id);
    const participant = channel?.participants.get(client.side);
    if (!channel || participant?.listener !== client) return;
    participant.listener = undefined;
    channel.expiry.refresh();
  }

  close(client: Client, id: string): void {
    const channel = this.find(client, id);
    const participant = channel?.participants.get(client.side);
    if (!channel || !participant) return;
    participant.listener = undefined;
    participant.hasClosed = true;
    channel.expiry.refresh();
    // A side that has yet to come back must still find the last message of the one that left.
    if (channel.rejoinDeadline && channel.participants.size < 2) return;
    if ([...channel.participants.values()].every(({ hasClosed }) => hasClosed)) this.remove(channel);
  }

  clear(): void {
    for (const channel of this.byId.values()) this.remove(channel);
  }

  private find({ appId }: Client, id: string): Channel | undefined {
    return this.byId.get(keyOf(appId, id));
  }

  private create({ appId }: Client, id: string): Channel {
    if (this.byId.size >= this.limits.channels) throw refusal('the server has no room for more channels');
    const expiry = setTimeout(() => {
      if ([...channel.participants.values()].some(({ listener }) => listener)) expiry.refresh();
      else this.remove(channel);
    }, this.limits.idleMs);
    const channel: Channel = { appId, id, participants: new Map(), messages: [], sizeBytes: 0, expiry };
    this.byId.set(keyOf(appId, id), channel);
    return channel;
  }

  /**
   * For a channel lost to a restart or expiry. Two sides that had already met can go on. One that is alone would
   * wait for ever, since its nameplate is gone and stock clients do not notice.
   */
  private recreate(client: Client, id: string): Channel {
    const channel = this.create(client, id);
    channel.rejoinDeadline = setTimeout(() => {
      if (channel.participants.size >= 2) return;
      this.remove(channel);
      for (const { listener } of channel.participants.values())
        listener?.evict('the server has forgotten this code; start again with a new one');
    }, this.limits.rejoinMs);
    return channel;
  }

  private join(channel: Channel, { side }: Client): Participant {
    let participant = channel.participants.get(side);
    if (!participant) {
      if (channel.participants.size >= 2) throw refusal('crowded');
      participant = { claim: 'none', hasClosed: false };
      channel.participants.set(side, participant);
    }
    channel.expiry.refresh();
    return participant;
  }

  private freeNameplate(channel: Channel): void {
    if (channel.nameplate !== undefined) this.byNameplate.delete(keyOf(channel.appId, channel.nameplate));
    channel.nameplate = undefined;
  }

  private remove(channel: Channel): void {
    clearTimeout(channel.expiry);
    clearTimeout(channel.rejoinDeadline);
    this.freeNameplate(channel);
    this.byId.delete(keyOf(channel.appId, channel.id));
    this.storedBytes -= channel.sizeBytes;
  }
}
