// What the page tells its user: a notice that stays until it is dismissed, and news that passes.

import { find, setText } from './dom.js';
import { trouble } from './words.js';

const NEWS_MS = 6000;
/** More would cover the faces, and keep a screen reader talking long after a burst. */
const MAX_NEWS = 3;

/** @param {string} text Empty for none. */
export function notify(text) {
  find('#notice').hidden = !text;
  setText(find('#notice-text'), text);
}

/** Tells the user if a request fails. @param {string} what As in "mute Ada". @param {Promise<unknown>} request */
export function attempt(what, request) {
  return request.catch((error) => notify(trouble(what, error)));
}

/**
 * Has a screen reader say a line, and shows it for a moment.
 * @param {string} name Whom it is about, or empty. It is set apart, since it may run from right to left.
 * @param {string} rest
 * @param {{shown?: boolean}} [options] `shown` is false for what the eye can see elsewhere.
 */
export function announce(name, rest, { shown = true } = {}) {
  const news = find('#news');
  const line = document.createElement('p');
  line.append(Object.assign(document.createElement('bdi'), { textContent: name }), rest);
  line.classList.toggle('unseen', !shown);
  news.append(line);
  if (news.children.length > MAX_NEWS) news.children[0].remove();
  setTimeout(() => line.remove(), NEWS_MS);
}
