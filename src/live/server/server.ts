import { once } from 'node:events';
import type net from 'node:net';
import { errnoOf, OutboxdError } from '../../base/errors.js';
import { defaultLimits, type ServerLimits } from './limits.js';
import { createMailbox } from './mailbox.js';
import { createTransitRelay } from './transit-relay.js';

export interface LiveServerOptions {
  host: string;
  /** 0 picks a free port. */
  mailboxPort: number;
  /** 0 picks a free port. */
  transitPort: number;
  limits?: Partial<ServerLimits>;
}

export interface LiveServer {
  mailboxPort: number;
  transitPort: number;
  /** Stops listening, drops every connection and forgets every channel. */
  close(): Promise<void>;
}

const listenErrors: Record<string, [cause: string, remedy: string]> = {
  EADDRINUSE: ['the port is in use', 'stop the program that uses it, or choose another port'],
  EACCES: ['permission denied', 'choose a port above 1023'],
  EADDRNOTAVAIL: ['this machine has no such address', 'give one of its addresses, or 0.0.0.0 for all'],
  ENOTFOUND: ['no such host', 'give an address of this machine, or 0.0.0.0 for all'],
};

export async function listen(
  server: net.Server,
  host: string,
  port: number,
  limits: Pick<ServerLimits, 'connections'>,
): Promise<{ port: number; close(): Promise<void> }> {
  const sockets = new Set<net.Socket>();
  server.maxConnections = limits.connections;
  server.on('connection', (socket) => sockets.add(socket.on('close', () => sockets.delete(socket))));
  try {
    await once(server.listen(port, host), 'listening');
  } catch (error) {
    const errno = errnoOf(error) ?? 'unknown error';
    const [cause, remedy] = listenErrors[errno] ?? [errno, 'check the host and the port'];
    throw new OutboxdError('failed', `cannot listen on ${host} port ${port}: ${cause}`, remedy, {
      cause: error,
    });
  }
  // A failed accept, as when file descriptors run out, loses one connection and no more.
  server.on('error', () => undefined);
  return {
    port: (server.address() as net.AddressInfo).port,
    close: () =>
      new Promise((resolve) => {
        server.close(() => resolve());
        for (const socket of sockets) socket.destroy();
      }),
  };
}

/**
 * Hosts a magic-wormhole mailbox and transit relay, in memory alone.
 * @throws if either port cannot be listened on; neither is then left open
 */
export async function startLiveServer(options: LiveServerOptions): Promise<LiveServer> {
  const limits = { ...defaultLimits, ...options.limits };
  const mailbox = await listen(createMailbox(limits), options.host, options.mailboxPort, limits);
  try {
    const transit = await listen(createTransitRelay(limits), options.host, options.transitPort, limits);
    return {
      mailboxPort: mailbox.port,
      transitPort: transit.port,
      close: async () => void (await Promise.all([mailbox.close(), transit.close()])),
    };
  } catch (error) {
    await mailbox.close();
    throw error;
  }
}
