// How loud a microphone is.

/** The level that counts as silence. A quiet room lies below it, and speech 20 to 40 dB above. */
const FLOOR_DBFS = -60;

/** About 85 ms at 48 kHz, so that ten readings a second miss next to nothing. */
const WINDOW_SAMPLES = 4096;

/** Measures an audio track, with or without a call. */
export class LevelMeter {
  #context = new AudioContext();
  #analyser = new AnalyserNode(this.#context, { fftSize: WINDOW_SAMPLES });
  #samples = new Float32Array(WINDOW_SAMPLES);
  #source;

  /** @param {MediaStreamTrack} track It stays the caller's to stop. */
  constructor(track) {
    this.#source = this.#context.createMediaStreamSource(new MediaStream([track]));
    this.#source.connect(this.#analyser);
  }

  /** The RMS level just now, from 0 at -60 dBFS or less to 1 at full scale. */
  get level() {
    // A browser may hold a context back until the page captures, or until the first gesture.
    if (this.#context.state === 'suspended') this.#context.resume().catch(() => {});
    this.#analyser.getFloatTimeDomainData(this.#samples);
    const power = this.#samples.reduce((sum, sample) => sum + sample ** 2, 0) / WINDOW_SAMPLES;
    return Math.min(1, Math.max(0, 1 - (10 * Math.log10(power)) / FLOOR_DBFS));
  }

  close() {
    this.#source.disconnect();
    if (this.#context.state !== 'closed') this.#context.close();
  }
}
