// Repeats a job while the tab is visible.

/** The bridge measures over two seconds, so a faster beat would show nothing more. */
const INTERVAL_MS = 1000;

/**
 * Runs `job` now, and again a second after each run has ended, so that a slow bridge gets no pile of
 * requests. The returned function asks for a run at once.
 * @param {() => Promise<void>} job
 * @param {AbortSignal} signal
 */
export function poll(job, signal) {
  let hurried = false;
  let wake = () => {};
  const hurry = () => {
    hurried = true;
    wake();
  };
  document.addEventListener('visibilitychange', hurry, { signal });
  (async () => {
    while (!signal.aborted) {
      hurried = false;
      if (!document.hidden) await job();
      if (hurried) continue;
      await new Promise((resolve) => {
        wake = () => resolve(undefined);
        setTimeout(wake, INTERVAL_MS);
      });
    }
  })();
  return hurry;
}
