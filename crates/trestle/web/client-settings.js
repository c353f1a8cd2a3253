// Keeps a leg's slots and sources at the bridge set as they are wanted.

import { isFinal, pause } from './client-http.js';

/** @typedef {Record<string, string | number | boolean | null>} Fields */

const RETRY_MS = 1000;

/**
 * Requests go one at a time and carry only what changed. So they cannot overtake each other, and
 * a burst of changes, as from dragging a window's edge, collapses into the last.
 */
export class Settings {
  /** @type {Map<string, Fields>} */
  #wanted = new Map();
  /** @type {Map<string, Fields>} */
  #sent = new Map();
  #sending = false;
  /** The latest run of requests. */
  #run = Promise.resolve();
  #patch;
  #onRefusal;
  #signal;

  /**
   * @param {(path: string, fields: Fields) => Promise<unknown>} patch
   * @param {(error: unknown) => void} onRefusal
   * @param {AbortSignal} signal
   */
  constructor(patch, onRefusal, signal) {
    this.#patch = patch;
    this.#onRefusal = onRefusal;
    this.#signal = signal;
  }

  /** @param {string} path @param {Fields} fields */
  want(path, fields) {
    this.#wanted.set(path, fields);
    this.#start();
  }

  /** Sends a path's fields again, since someone else has changed them. @param {string} path */
  repeat(path) {
    this.#forget(path, this.#wanted.get(path) ?? {});
    this.#start();
  }

  /**
   * Reads from the bridge with no request under way, so the result holds all that is wanted.
   * @template T
   * @param {() => Promise<T>} read
   * @returns {Promise<T>}
   */
  async whileSettled(read) {
    const run = this.#run;
    await run;
    const result = await read();
    return run === this.#run ? result : this.whileSettled(read);
  }

  #start() {
    if (!this.#sending && !this.#signal.aborted && this.#next()) this.#run = this.#send();
  }

  /** Marks what the bridge has for these fields as unknown. @param {string} path @param {Fields} fields */
  #forget(path, fields) {
    const unknown = Object.fromEntries(Object.keys(fields).map((name) => [name, NaN]));
    this.#sent.set(path, { ...this.#sent.get(path), ...unknown });
  }

  async #send() {
    this.#sending = true;
    for (let next = this.#next(); next && !this.#signal.aborted; next = this.#next()) {
      const { path, fields } = next;
      try {
        await this.#patch(path, fields);
      } catch (error) {
        if (!isFinal(error)) {
          // The request may have arrived all the same.
          this.#forget(path, fields);
          await pause(RETRY_MS, this.#signal);
          continue;
        }
        if (!this.#signal.aborted) this.#onRefusal(error);
      }
      this.#sent.set(path, { ...this.#sent.get(path), ...fields });
    }
    this.#sending = false;
  }

  #next() {
    for (const [path, wanted] of this.#wanted) {
      /** What a new leg starts with, and what was set since. @type {Fields} */
      const sent = { muted: false, ...this.#sent.get(path) };
      const changes = Object.entries(wanted).filter(
        ([name, value]) => value !== (sent[name] ?? null),
      );
      if (changes.length > 0) return { path, fields: Object.fromEntries(changes) };
    }
    return null;
  }
}
