// The coloured initial that stands for someone.

import { setText } from './dom.js';

/** @param {HTMLElement} element @param {string} name */
export function showAvatar(element, name) {
  element.style.setProperty('--hue', String(hue(name)));
  setText(element, name.match(/[\p{L}\p{N}]/u)?.[0].toUpperCase() ?? '?');
}

/** A colour that is the same on every screen, with or without "(you)". @param {string} name */
function hue(name) {
  return [...name.split(' (')[0]].reduce(
    (sum, letter) => (sum * 31 + letter.charCodeAt(0)) % 360,
    0,
  );
}
