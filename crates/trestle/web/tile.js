// One picture with its name, figures and buttons.

import { find, setText } from './dom.js';
import { figures } from './words.js';

/** @import { Limits, Quality } from './trestle-client.js' */

/**
 * @typedef {object} TileView
 * @property {string} name
 * @property {MediaStreamTrack | null} track
 * @property {string} why What is said while there is no picture.
 * @property {boolean} silent
 * @property {boolean} [speaker] It has the floor.
 * @property {boolean} [mirrored]
 * @property {boolean} [slides]
 * @property {string} [source] The remote video source, which can be pinned and capped.
 * @property {boolean} [pinned]
 */

export class Tile {
  /** @type {TileView} */
  view = { name: '', track: null, why: '', silent: false };
  /** What the user chose. @type {Limits} */
  caps = {};
  #video;

  constructor() {
    const { content } = find('#tile', HTMLTemplateElement);
    this.element = find('.tile', HTMLElement, document.importNode(content, true));
    this.pinButton = this.#part('.pin');
    this.qualityButton = this.#part('.quality');
    this.#video = find('video', HTMLVideoElement, this.element);
    this.#video.addEventListener('loadeddata', () => (this.#part('.blank').hidden = true));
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
    this.element.style.setProperty('--hue', String(hue(name)));
    setText(this.#part('.name'), name);
    setText(this.#part('.initial'), name.match(/[\p{L}\p{N}]/u)?.[0].toUpperCase() ?? '?');
    setText(this.#part('.why'), view.why);
    find('.silent', SVGElement, this.element).toggleAttribute('hidden', !view.silent);
    this.pinButton.hidden = this.qualityButton.hidden = !source;
    this.pinButton.title = `Pin ${name}`;
    this.pinButton.setAttribute('aria-label', this.pinButton.title);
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

/** A colour that is the same on every screen, with or without "(you)". @param {string} name */
function hue(name) {
  return [...name.split(' (')[0]].reduce(
    (sum, letter) => (sum * 31 + letter.charCodeAt(0)) % 360,
    0,
  );
}
