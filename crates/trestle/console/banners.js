// What is said above every screen.

import { failure } from './api.js';
import { find, setText } from './dom.js';
import { duration } from './format.js';

const refusal = find('#refusal');
find('#dismiss').onclick = () => showRefusal('');

/** @param {{draining: boolean, seconds_left: number | null} | null} drain */
export function showDrain(drain) {
  const left = drain?.seconds_left ?? null;
  const end = left === null ? '' : ` Those that are left end in ${duration(left)}.`;
  setText(
    find('#drain'),
    drain?.draining ? `The bridge is draining, and takes no new legs.${end}` : '',
  );
}

/** Polling has failed. @param {unknown} error @param {Date | null} shownSince When the figures on screen came. */
export function showTrouble(error, shownSince) {
  const stale = shownSince ? ` What you see is from ${shownSince.toLocaleTimeString()}.` : '';
  setText(find('#trouble'), `${failure(error)}${stale} Trying again…`);
  find('#view').classList.add('stale');
}

export function clearTrouble() {
  setText(find('#trouble'), '');
  find('#view').classList.remove('stale');
}

/** Something that the operator did has failed. It stays until dismissed. @param {string} text */
export function showRefusal(text) {
  refusal.hidden = !text;
  setText(find('#refusal-text'), text);
}

/** Tells a screen reader that something the operator did has worked. @param {string} text */
export function announce(text) {
  find('#done').textContent = text;
}
