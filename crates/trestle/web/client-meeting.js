// What holds for the whole conference: its lock, its recording, who waits and who is being dialled.

/** @import { BridgeEvent } from './client-roster.js' */

/**
 * @typedef {object} Newcomer Someone who waits to be admitted.
 * @property {string} id
 * @property {string | null} name Chosen by a stranger: show it as text.
 * @property {boolean} [sip]
 *
 * @typedef {object} Dialled A SIP call that the bridge has dialled.
 * @property {string} id Once it is answered, its leg has this id too.
 * @property {string} uri
 * @property {'calling' | 'ringing' | 'answered' | 'failed' | 'cancelled'} state
 * @property {number | null} status The SIP status that failed it.
 * @property {string | null} reason Why it failed.
 *
 * @typedef {object} RecordingChange
 * @property {string} id
 * @property {'started' | 'stopped'} state
 * @property {string | null} [reason] Why it stopped.
 */

/** Enough to see how the last few attempts went. Calls that are under way are never dropped. */
const MAX_SETTLED_CALLS = 5;

/** @param {Dialled} call */
const isSettled = ({ state }) => state !== 'calling' && state !== 'ringing';

/** It outlives a leg, so that a recording is still shown during a rejoin. */
export class Meeting {
  locked = false;
  /** The id of the recording that runs. @type {string | null} */
  recording = null;
  /** @type {Map<string, Newcomer>} */
  #newcomers = new Map();
  /** @type {Map<string, Dialled>} */
  #dialled = new Map();

  get newcomers() {
    return [...this.#newcomers.values()];
  }

  get dialled() {
    return [...this.#dialled.values()];
  }

  /** @param {BridgeEvent} event */
  apply(event) {
    switch (event.type) {
      case 'state':
        this.locked = event.locked ?? false;
        this.recording = event.recording ?? null;
        this.#newcomers = new Map(event.waiting?.map((newcomer) => [newcomer.id, newcomer]));
        // A snapshot lists no calls, and their events may have been missed.
        this.#dialled.clear();
        break;
      case 'lock':
        this.locked = event.locked;
        break;
      case 'recording':
        if (event.state === 'started') this.recording = event.id;
        else if (event.id === this.recording) this.recording = null;
        break;
      case 'waiting': {
        const { id, name, sip } = event;
        if (event.state === 'waiting') this.#newcomers.set(id, { id, name, sip });
        else this.#newcomers.delete(id);
        break;
      }
      case 'call':
        this.#note(event);
        break;
      case 'left':
        this.#dialled.delete(event.leg);
    }
  }

  /** Takes the answer to a request to dial, unless an event has overtaken it. @param {Dialled} call */
  dialling(call) {
    if (!this.#dialled.has(call.id)) this.#note(call);
  }

  /** @param {Dialled} call */
  #note({ id, uri, state, status, reason }) {
    this.#dialled.set(id, { id, uri, state, status, reason });
    for (const old of this.dialled.filter(isSettled).slice(0, -MAX_SETTLED_CALLS))
      this.#dialled.delete(old.id);
  }
}
