// A leg's own mutes, and those that an operator has put on it.

/** @import { Source } from './client-roster.js' */
/** @import { Settings } from './client-settings.js' */

/** Sources are named by the index of their m-line. */
export class Mutes {
  /** @type {Map<number, boolean>} */
  #wanted = new Map();
  /** @type {Set<number>} */
  #imposed = new Set();
  #told;
  #settings;
  #fetch;
  #onChange;

  /**
   * @param {Settings} settings
   * @param {(index: number) => Source | undefined} told A source as the events have it.
   * @param {() => Promise<{index: number, muted: boolean}[]>} fetch Asks the bridge for the sources.
   * @param {() => void} onChange
   */
  constructor(settings, told, fetch, onChange) {
    this.#settings = settings;
    this.#told = told;
    this.#fetch = fetch;
    this.#onChange = onChange;
  }

  /** @param {number} index @param {boolean} muted */
  want(index, muted) {
    this.#wanted.set(index, muted);
    if (muted) this.#imposed.delete(index);
    this.#settings.want(`sources/${index}`, { muted });
  }

  /** @param {number} index */
  imposed(index) {
    return this.#imposed.has(index) || (this.locked(index) && this.#unwanted(index));
  }

  /** @param {number} index */
  locked(index) {
    return !!this.#told(index)?.mute_locked;
  }

  /** Undoes an operator's mute, unless it is locked. @param {number} index */
  lift(index) {
    if (this.locked(index)) return;
    if (this.#imposed.delete(index)) this.#settings.repeat(`sources/${index}`);
  }

  /**
   * Call after each event about the own leg. A mute that nobody here wants may be the late echo of
   * an own one, so the bridge is asked before it counts as an operator's.
   */
  async compare() {
    for (const index of this.#imposed) if (!this.#unwanted(index)) this.#imposed.delete(index);
    // A lock is never an echo, and the mute stays when the lock is lifted.
    for (const index of this.#wanted.keys()) if (this.imposed(index)) this.#imposed.add(index);
    const doubtful = (/** @type {number} */ index) => this.#unwanted(index) && !this.imposed(index);
    if (![...this.#wanted.keys()].some(doubtful)) return;
    // After a failure, the next event tries again.
    const sources = await this.#settings.whileSettled(this.#fetch).catch(() => []);
    for (const { index, muted } of sources)
      if (muted && this.#unwanted(index)) this.#imposed.add(index);
    this.#onChange();
  }

  /** @param {number} index */
  #unwanted(index) {
    return this.#wanted.get(index) === false && !!this.#told(index)?.muted;
  }
}
