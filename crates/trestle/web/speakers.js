// Plays every audio slot.

import { find, recall, remember } from './dom.js';

export class Speakers {
  /** @type {Map<MediaStreamTrack, HTMLAudioElement>} */
  #players = new Map();
  #onBlocked;

  /** @param {() => void} onBlocked Called if the browser wants a gesture before it makes a sound. */
  constructor(onBlocked) {
    this.#onBlocked = onBlocked;
    document.addEventListener('click', () => {
      for (const player of this.#players.values()) if (player.paused) this.#start(player);
    });
  }

  /** @param {MediaStreamTrack[]} tracks */
  play(tracks) {
    for (const [track, player] of this.#players) {
      if (tracks.includes(track)) continue;
      player.srcObject = null;
      player.remove();
      this.#players.delete(track);
    }
    for (const track of tracks) {
      if (this.#players.has(track)) continue;
      const player = find('#speakers').appendChild(new Audio());
      player.srcObject = new MediaStream([track]);
      this.#players.set(track, player);
      this.#start(player);
      // A speaker of an earlier visit that has gone leaves the default in place.
      if (recall('speaker')) player.setSinkId?.(recall('speaker')).catch(() => {});
    }
  }

  /** @param {string} id */
  async choose(id) {
    remember('speaker', id);
    await Promise.all([...this.#players.values()].map((player) => player.setSinkId(id)));
  }

  /** @param {HTMLAudioElement} player */
  #start(player) {
    player.play().catch((error) => error.name === 'NotAllowedError' && this.#onBlocked());
  }
}
