import { throwIfCancelled } from './errors.js';
import { unlessAborted } from './timing.js';

interface Run<T> {
  result: Promise<T>;
  controller: AbortController;
  callers: number;
}

/**
 * Lets concurrent callers share one run of `work`. One caller's signal frees only that caller;
 * the run is stopped when nobody waits for it any more.
 */
export function singleFlight<T>(
  work: (signal: AbortSignal) => Promise<T>,
): (signal?: AbortSignal) => Promise<T> {
  let current: Run<T> | undefined;
  const start = (): Run<T> => {
    const controller = new AbortController();
    return { result: work(controller.signal), controller, callers: 0 };
  };
  return async (signal) => {
    throwIfCancelled(signal);
    const run = (current ??= start());
    run.callers++;
    try {
      return await unlessAborted(run.result, signal);
    } finally {
      if (--run.callers === 0) {
        current = undefined;
        run.controller.abort();
      }
    }
  };
}
