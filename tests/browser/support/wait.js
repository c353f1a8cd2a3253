import { setTimeout as sleep } from 'node:timers/promises';

export { sleep };

/** Polls until `probe` gives something truthy, and returns that. The timeout only bounds a failure. */
export async function until(what, probe, timeoutMs = 30_000, everyMs = 100) {
  const deadline = performance.now() + timeoutMs;
  for (;;) {
    const value = await probe();
    if (value) return value;
    if (performance.now() > deadline)
      throw new Error(`waited ${timeoutMs / 1000} s in vain until ${what}`);
    await sleep(everyMs);
  }
}

/** As `until`, but it looks often enough to time what it waits for. */
export const promptly = (what, probe) => until(what, probe, 10_000, 20);

/** Returns a function that tells the seconds since now, as text. */
export function stopwatch() {
  const start = performance.now();
  return () => `${((performance.now() - start) / 1000).toFixed(1)} s`;
}
