// One's own hand, which a host may lower and a rejoin must not.

import { hasStatus, isFinal, pause } from './client-http.js';

/** @import { Leg } from './client-leg.js' */

/** Also the wait after a 429. */
const RETRY_MS = 1000;

export class Hand {
  #raised = false;
  /** @type {Leg | null} */
  #leg = null;
  /** What the events last said of that leg. */
  #told = false;
  #unsent = false;
  #sending = false;
  #onRefusal;
  #signal;

  /** @param {(error: unknown) => void} onRefusal @param {AbortSignal} signal */
  constructor(onRefusal, signal) {
    this.#onRefusal = onRefusal;
    this.#signal = signal;
  }

  get raised() {
    return this.#raised;
  }

  /** @param {boolean} raised */
  set(raised) {
    if (raised === this.#raised) return;
    this.#raised = raised;
    this.#send();
  }

  /** Call after each of a leg's events. @param {Leg} leg */
  follow(leg) {
    const told = !!leg.roster.members.get(leg.id)?.hand;
    const [isNew, hasMoved] = [leg !== this.#leg, told !== this.#told];
    this.#leg = leg;
    this.#told = told;
    if (isNew && told !== this.#raised) this.#send();
    else if (hasMoved && !this.#sending) this.#raised = told;
  }

  /** Requests go one at a time, so that the last wish is the one that holds. */
  async #send() {
    this.#unsent = true;
    if (this.#sending) return;
    this.#sending = true;
    for (let leg = this.#leg; this.#unsent && leg && !leg.ending; leg = this.#leg) {
      this.#unsent = false;
      try {
        await leg.request('PUT', 'hand', { raised: this.#raised });
      } catch (error) {
        if (!isFinal(error)) {
          this.#unsent = true;
          await pause(RETRY_MS, this.#signal);
        } else if (!leg.ending && !isGone(error)) {
          this.#raised = this.#told;
          this.#onRefusal(error);
        }
      }
    }
    this.#sending = false;
  }
}

/** The leg has ended, and the next one will raise the hand. @param {unknown} error */
const isGone = (error) => hasStatus(error, 404);
