// The camera, the microphone and the shared screen.

import { recall, remember } from './dom.js';

/** @import { Input } from './trestle-client.js' */
/** @typedef {'camera' | 'microphone'} Device */

export class Capture {
  /** @type {Record<Input, MediaStreamTrack | null>} */
  tracks = { microphone: null, camera: null, screen: null };
  /** The newest request for each input. An older one that ends later is dropped. @type {Map<Input, symbol>} */
  #requests = new Map();
  #height;
  #onTrack;
  #onTrouble;

  /**
   * @param {number} height The camera's, as far as it can.
   * @param {(input: Input, track: MediaStreamTrack | null) => void} onTrack
   * @param {(inputs: Input[], error: Error) => void} onTrouble
   */
  constructor(height, onTrack, onTrouble) {
    this.#height = height;
    this.#onTrack = onTrack;
    this.#onTrouble = onTrouble;
  }

  /** Opens both devices with one prompt. If that fails, one of them may still work alone. */
  async startDevices() {
    /** @type {Device[]} */
    const both = ['camera', 'microphone'];
    const error = await this.#open(both);
    if (!error) return;
    // Asking again after a refusal would only bring more prompts.
    if (error.name === 'NotAllowedError') return this.#onTrouble(both, error);
    const errors = await Promise.all(both.map((device) => this.#open([device])));
    const first = errors.find(Boolean);
    if (first)
      this.#onTrouble(
        both.filter((_, at) => errors[at]),
        first,
      );
  }

  /** @param {Input} input */
  async start(input) {
    const error = await this.#open([input]);
    const cancelled = input === 'screen' && error?.name === 'NotAllowedError';
    if (error && !cancelled) this.#onTrouble([input], error);
  }

  /** Releases the device, so that its light goes out. @param {Input} input */
  stop(input) {
    this.#requests.delete(input);
    this.#set(input, null);
  }

  /** @param {Device} device @param {string} id */
  async choose(device, id) {
    remember(device, id);
    if (!this.tracks[device]) return;
    // A phone cannot open a second camera beside the first.
    this.stop(device);
    await this.start(device);
  }

  /** @param {Input[]} inputs @returns {Promise<Error | null>} */
  async #open(inputs) {
    const request = Symbol();
    for (const input of inputs) this.#requests.set(input, request);
    try {
      const stream = await this.#ask(inputs);
      for (const input of inputs) {
        const [track] = input === 'microphone' ? stream.getAudioTracks() : stream.getVideoTracks();
        if (this.#requests.get(input) === request) this.#set(input, track);
        else track.stop();
      }
      return null;
    } catch (error) {
      return inputs.some((input) => this.#requests.get(input) === request)
        ? /** @type {Error} */ (error)
        : null;
    }
  }

  /** @param {Input[]} inputs */
  async #ask(inputs) {
    const { mediaDevices } = navigator;
    if (inputs.includes('screen'))
      return mediaDevices.getDisplayMedia({ video: { frameRate: 15 } });
    // Chromium takes an id that is not `exact` as a mere hint; one that is fails if the device has gone.
    const present = await mediaDevices.enumerateDevices();
    const chosen = (/** @type {Device} */ device) => {
      const exact = recall(device);
      return exact && present.some(({ deviceId }) => deviceId === exact)
        ? { deviceId: { exact } }
        : {};
    };
    const size = {
      height: this.#height,
      width: Math.round((this.#height * 16) / 9),
      frameRate: 30,
    };
    return mediaDevices.getUserMedia({
      audio: inputs.includes('microphone') && chosen('microphone'),
      video: inputs.includes('camera') && { ...size, ...chosen('camera') },
    });
  }

  /** @param {Input} input @param {MediaStreamTrack | null} track */
  #set(input, track) {
    this.tracks[input]?.stop();
    this.tracks[input] = track;
    if (track && input === 'screen') track.contentHint = 'detail';
    track?.addEventListener('ended', () => {
      this.stop(input);
      if (input !== 'screen')
        this.#onTrouble([input], new DOMException('unplugged', 'NotFoundError'));
    });
    this.#onTrack(input, track);
  }
}
