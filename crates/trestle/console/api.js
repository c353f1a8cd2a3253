// The admin API, and the token for it.

import { BridgeError, Http } from './client-http.js';

const TOKEN_KEY = 'trestle.admin-token';

const SESSION_KEY = 'trestle.is-session';
const SESSION = '/console/session';

let token = '';
let isSession = false;
try {
  isSession = sessionStorage.getItem(SESSION_KEY) !== null;
  token = sessionStorage.getItem(TOKEN_KEY) ?? '';
} catch {
  // Storage is blocked, so each load asks.
}

export const hasToken = () => token !== '';

/** Whether the token is a session's, and not the admin token. */
export const hasSession = () => isSession;

/** @param {string} value Empty to forget it. */
export function setToken(value, { session = false } = {}) {
  token = value;
  isSession = session;
  try {
    if (value) sessionStorage.setItem(TOKEN_KEY, value);
    else sessionStorage.removeItem(TOKEN_KEY);
    if (session) sessionStorage.setItem(SESSION_KEY, '');
    else sessionStorage.removeItem(SESSION_KEY);
  } catch {
    // It holds until the page is left.
  }
}

/** A header is bytes, and `fetch` throws on a character that is not one. */
const http = () =>
  new Http(location.origin, String.fromCharCode(...new TextEncoder().encode(token)));

/** Exchanges the code of a link for a session. @param {string} code */
export async function startSession(code) {
  const session = await new Http(location.origin, '').json('POST', SESSION, { code });
  setToken(session.token, { session: true });
}

export const endSession = () => http().request('DELETE', SESSION, { keepalive: true });

export const CONFERENCES = '/v1/conferences';

/** @param {string} conference */
export const conferencePath = (conference) => `${CONFERENCES}/${encodeURIComponent(conference)}`;

/** @param {string} conference @param {string} leg */
export const legPath = (conference, leg) =>
  `${conferencePath(conference)}/legs/${encodeURIComponent(leg)}`;

/** @param {string} path */
export const get = (path) => http().json('GET', path);

/** @param {string} path @param {object} body */
export const create = (path, body) => http().json('POST', path, body);

/** A POST with no body, whose answer is not read. @param {string} path */
export const post = (path) => http().request('POST', path);

/** @param {string} path @param {object} changes */
export const change = (path, changes) => http().json('PATCH', path, changes);

/** @param {string} path */
export const remove = (path) => http().request('DELETE', path);

/** @param {unknown} error @param {number} status */
export const hasStatus = (error, status) => error instanceof BridgeError && error.status === status;

/** Null in place of a 404. @template T @param {Promise<T>} request */
export function unlessGone(request) {
  return request.catch((error) => {
    if (hasStatus(error, 404)) return null;
    throw error;
  });
}

/**
 * One page of a list, and the cursor of the next if there is one.
 * @param {string} path
 * @param {number} limit
 * @param {string | null} [after]
 * @returns {Promise<{items: any[], next: string | null}>}
 */
export async function getPage(path, limit, after) {
  const query = new URLSearchParams({ limit: String(limit), ...(after && { after }) });
  const response = await http().request('GET', `${path}?${query}`);
  const link = response.headers.get('Link')?.match(/<([^>]*)>;\s*rel="next"/)?.[1];
  const next = link ? new URL(link, location.origin).searchParams.get('after') : null;
  return { items: await response.json(), next };
}

/** Why a request failed, as a sentence. @param {unknown} error */
export function failure(error) {
  return error instanceof BridgeError
    ? `The bridge answered with error ${error.status}: ${error.message}.`
    : 'The bridge cannot be reached.';
}
