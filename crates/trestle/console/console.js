// The operator console: signs in, and keeps the screen that the URL names up to date.

import {
  endSession,
  failure,
  get,
  hasSession,
  hasStatus,
  hasToken,
  setToken,
  startSession,
  unlessGone,
} from './api.js';
import { clearTrouble, showDrain, showRefusal, showTrouble } from './banners.js';
import { closeDialogs } from './dialogs.js';
import { find, setText } from './dom.js';
import { LegScreen } from './leg-screen.js';
import { conferencesScreen, legsScreen } from './lists.js';
import { isolated, link } from './parts.js';
import { poll } from './poll.js';
import { render } from './render.js';
import { currentRoute, href, takeCode } from './route.js';

/** @import { Content } from './render.js' */
/** @import { Route } from './route.js' */

/**
 * @typedef {object} View
 * @property {string} title
 * @property {Content} [body]
 * @property {Content} [actions]
 * @property {string} [search] What the search field takes. Without it there is none.
 * @property {boolean} [gone] What it showed has ended.
 */

/** @typedef {{load(): Promise<View>}} Screen */

/**
 * @typedef {object} Shell
 * @property {() => void} refresh Polls at once.
 * @property {(action: Promise<unknown>, failed: string) => void} attempt Tells of it if it fails.
 */

const tokenField = find('#token', HTMLInputElement);
const searchField = find('#search-text', HTMLInputElement);
const title = find('#title');

let visit = new AbortController();
let refresh = () => {};

/** @type {Shell} */
const shell = {
  refresh: () => refresh(),
  attempt(action, failed) {
    showRefusal('');
    action.catch((error) => showRefusal(`${failed} ${failure(error)}`));
  },
};

/** @param {Route} route @returns {Screen} */
function screenFor(route) {
  if (!route.conference) return conferencesScreen(route);
  if (!route.leg) return legsScreen(route.conference, route, shell);
  return new LegScreen(route.conference, route.leg, shell);
}

/** @param {View} view */
function show(view) {
  const focused = document.activeElement;
  document.title = `${view.title} · Trestle console`;
  render(title, isolated(view.title));
  render(find('#actions'), view.actions);
  render(find('#view'), view.body);
  find('#search').hidden = !view.search;
  searchField.placeholder = searchField.ariaLabel = view.search ?? '';
  if (view.gone) closeDialogs();
  if (!focused?.isConnected) title.focus({ preventScroll: true });
}

/** Ends the polling, and clears all that it showed. @param {boolean} signedIn @param {Route} route */
function reset(signedIn, { conference, find: wanted }) {
  visit.abort();
  visit = new AbortController();
  closeDialogs();
  clearTrouble();
  showRefusal('');
  for (const id of ['#title', '#actions', '#view', '#done']) find(id).replaceChildren();
  searchField.value = wanted ?? '';
  find('#search').hidden = true;
  find('#sign-in').hidden = signedIn;
  find('#screen').hidden = find('#sign-out').hidden = !signedIn;
  render(
    find('#trail'),
    link(href({}), 'Trestle'),
    conference && [' / ', link(href({ conference }), conference)],
  );
}

/** @param {string} [reason] */
function askForToken(reason = '') {
  setToken('');
  reset(false, {});
  showDrain(null);
  document.title = 'Trestle console';
  setText(find('#sign-in-error'), reason);
  tokenField.focus();
}

function open() {
  if (!hasToken()) return askForToken();
  const route = currentRoute();
  const screen = screenFor(route);
  reset(true, route);
  show({ title: 'Loading…' });
  title.focus({ preventScroll: true });
  const { signal } = visit;
  /** @type {Date | null} */
  let shownSince = null;
  refresh = poll(async () => {
    const [view, drain] = await Promise.allSettled([screen.load(), unlessGone(get('/v1/drain'))]);
    if (signal.aborted) return;
    if (drain.status === 'fulfilled') showDrain(drain.value);
    if (view.status === 'fulfilled') {
      shownSince = new Date();
      clearTrouble();
      show(view.value);
    } else if (hasStatus(view.reason, 401)) {
      askForToken(
        hasSession()
          ? 'Your session has ended. Sign in again.'
          : 'The bridge does not accept this token. Check that you copied all of it.',
      );
    } else {
      console.error(view.reason);
      showTrouble(view.reason, shownSince);
    }
  }, signal);
}

/** Signs in first, if the URL has a code. */
async function arrive() {
  const code = takeCode();
  try {
    if (code !== undefined) await startSession(code);
  } catch (error) {
    const reason = hasStatus(error, 401) ? 'This link has been used, or has expired.' : failure(error);
    if (!hasToken()) return askForToken(reason);
  }
  open();
}

find('#sign-in').onsubmit = (event) => {
  event.preventDefault();
  setToken(tokenField.value.trim());
  tokenField.value = '';
  open();
};

find('#sign-out').onclick = () => {
  // If this fails, the session still ends with its lifetime, and the tab has forgotten it.
  if (hasSession()) endSession().catch(console.error);
  askForToken();
};

find('#search').onsubmit = (event) => {
  event.preventDefault();
  const target = href({ conference: currentRoute().conference, find: searchField.value.trim() });
  if (target === location.hash) open();
  else location.hash = target;
};

addEventListener('hashchange', arrive);
arrive();
