// The microphone's level, in the lobby and among the settings.

import { LevelMeter } from './trestle-client.js';

const INTERVAL_MS = 80;
/** The bar falls by at most this much a reading, so that the eye can follow it between syllables. */
const FALL = 0.08;

export class Meters {
  #bars = [...document.querySelectorAll('[role=meter]')];
  /** @type {MediaStreamTrack | null} */
  #track = null;
  #stop = () => {};

  /** @param {MediaStreamTrack | null} track Null while no meter is in view, so that a call pays nothing. */
  follow(track) {
    if (track === this.#track) return;
    this.#track = track;
    this.#stop();
    this.#stop = () => {};
    this.#show(0);
    if (!track) return;
    const meter = new LevelMeter(track);
    let level = 0;
    const read = () => this.#show((level = Math.max(meter.level, level - FALL)));
    const timer = setInterval(read, INTERVAL_MS);
    this.#stop = () => {
      clearInterval(timer);
      meter.close();
    };
  }

  /** @param {number} level */
  #show(level) {
    const percent = Math.round(level * 100);
    for (const bar of this.#bars) {
      bar.setAttribute('aria-valuenow', String(percent));
      if (bar instanceof HTMLElement) bar.style.setProperty('--level', `${percent}%`);
    }
  }
}
