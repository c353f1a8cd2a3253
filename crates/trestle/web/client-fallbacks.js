// Sends a camera or a screen in a further codec, while the bridge says that someone needs it.

import { scaling } from './client-scaling.js';

/** @import { Target } from './client-roster.js' */

/** A shared window changes size, and a track is stopped, with no event. */
const REFIT_MS = 1000;

/** An encoder spreads its rate over the frames that it counted in the last second or two. */
const PACE_DOUBLES_MS = 1000;

/** From this TSTR index on, a browser that runs short gives up size before frame rate. */
const PREFERS_SMOOTH = 16;

export class Fallback {
  /** @type {Target | null} */
  #target = null;
  /** The track that `#copy` is of. @type {MediaStreamTrack | null} */
  #original = null;
  /**
   * A browser scales a track once for all its senders, so with the same track these limits would bind
   * the main encodings too.
   * @type {MediaStreamTrack | null}
   */
  #copy = null;
  #applied = '';
  /** The frame rate that the encoder is used to, and since when. */
  #pace = { frameRate: Infinity, since: 0 };
  #rising = false;
#work = Promise.resolve();
  /** @type {ReturnType<typeof setTimeout> | undefined} */
  #timer;
  #slides;
  #onError;

  /**
   * @param {RTCRtpTransceiver} transceiver
   * @param {RTCRtpTransceiver} main The one whose track it sends.
   * @param {boolean} slides
   * @param {(error: unknown) => void} onError
   */
  constructor(transceiver, main, slides, onError) {
    this.transceiver = transceiver;
    this.main = main;
    this.#slides = slides;
    this.#onError = onError;
  }

  /** Call it whenever the target or the main track may have changed. @param {Target | null} target */
  follow(target) {
    this.#target = target;
    // A mute must not wait for the steps before it.
    if (this.#copy) this.#copy.enabled = !!this.#original?.enabled;
    if (target || this.#copy) this.#work = this.#work.then(() => this.#apply()).catch(this.#onError);
  }

  close() {
    this.#target = null;
    clearTimeout(this.#timer);
    this.#copy?.stop();
    this.#copy = this.#original = null;
  }

  async #apply() {
    const [target, { sender }, source] = [this.#target, this.transceiver, this.main.sender.track];
    const track = target && source?.readyState === 'live' ? source : null;
    if (track !== this.#original) {
      this.#copy?.stop();
      this.#copy = track?.clone() ?? null;
      this.#original = track;
    }
    clearTimeout(this.#timer);
    if (track) this.#timer = setTimeout(() => this.follow(this.#target), REFIT_MS);
    const { width, height, frameRate } = track?.getSettings() ?? {};
    // The limits come first, so that the first frame keeps to them.
    if (target && width && height) await this.#limit(target, { width, height, frameRate });
    else await this.#set({ active: false });
    if (sender.track !== this.#copy) await sender.replaceTrack(this.#copy);
  }

  /** @param {Target} target @param {{width: number, height: number, frameRate?: number}} captured */
  #limit(target, captured) {
    const { scale, frameRate } = scaling(target, captured, this.#slides);
    const isSmooth = target.trade_off === null ? !this.#slides : target.trade_off >= PREFERS_SMOOTH;
    const maxBitrate = target.max_bitrate && Math.round(target.max_bitrate * this.#share(frameRate));
    const encoding = { scaleResolutionDownBy: scale, maxFramerate: frameRate };
    return this.#set(
      { active: true, ...encoding, maxBitrate: maxBitrate ?? undefined },
      isSmooth ? 'maintain-framerate' : 'maintain-resolution',
    );
  }

  /** The share of its bit rate that keeps an encoder within all of it as its frame rate rises. @param {number} frameRate */
  #share(frameRate) {
    const [pace, now] = [this.#pace, performance.now()];
    const isDue = now >= pace.since + PACE_DOUBLES_MS;
    if (frameRate <= pace.frameRate) this.#pace = { frameRate, since: now };
    else if (!this.#rising) this.#pace = { ...pace, since: now };
    else if (isDue) this.#pace = { frameRate: Math.min(frameRate, 2 * pace.frameRate), since: now };
    this.#rising = this.#pace.frameRate < frameRate;
    return this.#pace.frameRate / frameRate;
  }

  /** @param {RTCRtpEncodingParameters} encoding @param {RTCDegradationPreference} [preference] */
  async #set(encoding, preference) {
    const wanted = JSON.stringify([encoding, preference]);
    if (wanted === this.#applied) return;
    // What the browser refuses once, it would refuse each time.
    this.#applied = wanted;
    const parameters = this.transceiver.sender.getParameters();
    Object.assign(parameters.encodings[0], encoding);
    if (preference) parameters.degradationPreference = preference;
    await this.transceiver.sender.setParameters(parameters);
  }
}
