// One picture with its name, figures and buttons.

import { showAvatar } from './avatar.js';
import { find, setLabel, setText, stamp } from './dom.js';
import { figures } from './words.js';

/** @import { Limits, Quality } from './trestle-client.js' */

/**
 * @typedef {object} TileView
 * @property {string} name
 * @property {MediaStreamTrack | null} track
 * @property {string} why What is said while there is no picture.
 * @property {boolean} silent
 * @property {boolean} [speaker] It has the floor.
 * @property {number} [hand] Its place among the raised hands, from 1. Else 0.
 * @property {boolean} [mirrored]
 * @property {boolean} [slides]
 * @property {string} [source] The remote video source, which can be pinned and capped.
 * @property {boolean} [pinned]
 */

/** A tile that is narrower than this crops a camera's sides. It lies under 16:9 by more than rounding. */
const CROPPED_ASPECT = 1.7;

export class Tile {
  /** @type {TileView} */
  view = { name: '', track: null, why: '', silent: false };
  /** What the user chose. @type {Limits} */
  caps = {};
  #video;

  constructor() {
    this.element = stamp('#tile');
    this.pinButton = this.#part('.pin');
    this.qualityButton = this.#part('.quality');
    this.#video = find('video', HTMLVideoElement, this.element);
    this.#video.addEventListener('loadeddata', () => (this.#part('.blank').hidden = true));
    this.#video.addEventListener('resize', () =>
      this.element.classList.toggle('upright', this.#video.videoHeight > this.#video.videoWidth),
    );
  }

  /** @param {TileView} view */
  show(view) {
    const { name, track, source } = view;
    if (track !== this.view.track) {
      this.#video.srcObject = track && new MediaStream([track]);
      this.#part('.blank').hidden = false;
      setText(this.#part('.figures'), '');
    }
    this.view = view;
    const speaks = !!view.speaker && !view.silent;
    this.element.setAttribute('aria-label', speaks ? `${name}, speaking` : name);
    this.element.classList.toggle('speaker', speaks);
    this.element.classList.toggle('mirrored', !!view.mirrored);
    this.element.classList.toggle('slides', !!view.slides);
    this.element.classList.toggle('cameraless', !source);
    setText(this.#part('.name'), name);
    showAvatar(this.#part('.initial'), name);
    this.#part('.hand').hidden = !view.hand;
    setText(this.#part('.place'), String(view.hand || ''));
    setText(this.#part('.why'), view.why);
    find('.silent', SVGElement, this.element).toggleAttribute('hidden', !view.silent);
    this.pinButton.hidden = this.qualityButton.hidden = !source;
    setLabel(this.pinButton, `Pin ${name}`);
    this.pinButton.setAttribute('aria-pressed', String(!!view.pinned));
    this.qualityButton.title = `Limit video from ${name}`;
    this.qualityButton.classList.toggle('capped', Object.keys(this.caps).length > 0);
    this.#labelQuality();
  }

  /** @param {Quality | undefined} quality */
  showQuality(quality) {
    setText(this.#part('.figures'), quality?.height && this.view.track ? figures(quality) : '');
    this.#labelQuality();
  }

  /** @param {{width: number, height: number}} size */
  resize({ width, height }) {
    this.element.style.setProperty('--width', `${width}px`);
    this.element.style.setProperty('--height', `${height}px`);
    this.element.classList.toggle('narrow', width < height * CROPPED_ASPECT);
  }

  remove() {
    this.#video.srcObject = null;
    this.element.remove();
  }

  #labelQuality() {
    // A screen reader speaks every change to the label of the button that has the focus.
    if (document.activeElement === this.qualityButton) return;
    this.qualityButton.setAttribute(
      'aria-label',
      `${this.qualityButton.title} ${this.#part('.figures').textContent}`,
    );
  }

  /** @param {string} selector */
  #part(selector) {
    return find(selector, HTMLElement, this.element);
  }
}
