import { cancelled, explain } from './errors.js';
import { MAX_TIMER_MS } from './timing.js';

export interface Wait {
  timeoutMs?: number;
  signal?: AbortSignal;
}

/** Lets code wait for a state that event handlers change. */
export class Condition {
  private readonly waiters = new Set<() => void>();

  changed(): void {
    for (const recheck of this.waiters) recheck();
  }

  /**
   * The first truthy result of `check`, or undefined once the time is up.
   * @throws what `check` throws, or `cancelled`
   */
  until<T>(check: () => T | false | undefined, { timeoutMs, signal }: Wait = {}): Promise<T | undefined> {
    return new Promise((resolve, reject) => {
      const finish = (settle: () => void): void => {
        clearTimeout(timer);
        this.waiters.delete(recheck);
        signal?.removeEventListener('abort', recheck);
        settle();
      };
      const recheck = (): void => {
        try {
          if (signal?.aborted) throw cancelled();
          const result = check();
          if (result) finish(() => resolve(result));
        } catch (error) {
          finish(() => reject(explain(error)));
        }
      };
      const timer =
        timeoutMs === undefined
          ? undefined
          : setTimeout(() => finish(() => resolve(undefined)), Math.min(timeoutMs, MAX_TIMER_MS));
      this.waiters.add(recheck);
      signal?.addEventListener('abort', recheck);
      recheck();
    });
  }
}
