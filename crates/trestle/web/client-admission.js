// The wait of a newcomer to a locked conference.

import { BridgeError, hasStatus, isFinal } from './client-http.js';

/** @import { Http } from './client-http.js' */

/** A host has turned the newcomer away. To a page that knows of no lock, it is a 403 like any other. */
export class DeclinedError extends BridgeError {
  name = 'DeclinedError';

  constructor() {
    super(403, 'a host has declined to admit you');
  }
}

/**
 * Waits for a host's verdict. Aborting the signal withdraws.
 * @param {Http} http
 * @param {string} path
 * @param {AbortSignal} signal
 * @returns {Promise<string | null>} A ticket that admits, or null if the stream broke first.
 * @throws {BridgeError} If a host declines, or too many wait already.
 */
export async function awaitAdmission(http, path, signal) {
  try {
    for await (const event of http.events(path, signal, 'POST')) {
      if (event.type === 'admitted') return event.ticket;
      if (event.type === 'declined') throw new DeclinedError();
    }
  } catch (error) {
    if (isFinal(error) || hasStatus(error, 429)) throw error;
  }
  return null;
}
