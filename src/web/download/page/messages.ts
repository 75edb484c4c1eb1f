// What the page and its service worker say to each other. Each download has a message port of its own.

/** The worker answers only addresses under this, so the page's own requests never pass through it. */
export const WORKER_SCOPE = 'save/';
/**
 * The page sends a download's address this often, which keeps the browser from ending the worker. One that was
 * ended all the same no longer knows the address, and sends it back.
 */
export const HEARTBEAT_MS = 5000;

/** Comes with the port. */
export interface Offer {
  url: string;
  fileName: string;
  /** A zip's is not known beforehand. */
  sizeBytes?: number;
}

export type FromWorker = 'ready' | 'more' | 'cancelled';
export type FromPage = Uint8Array | 'end' | 'failed';
