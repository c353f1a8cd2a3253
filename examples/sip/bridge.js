// The bridge's admin API, as far as a SIP agent needs it.

import { createInterface } from 'node:readline';
import { Readable } from 'node:stream';

/** Well inside the 32 s after which a SIP transaction gives up. */
const TIMEOUT_MS = 10_000;

/**
 * @typedef {object} Leg
 * @property {string} id
 * @property {{ id: string }[]} sources
 * @property {{ kind: string, source: string | null }[]} slots
 */

/** An answer of the bridge that is not a success. */
export class Problem extends Error {
  /**
   * @param {number} status
   * @param {string} detail
   */
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

/** @param {string} conference */
const legsOf = (conference) => `/v1/conferences/${encodeURIComponent(conference)}/legs`;

/** @typedef {{ conference: string, id: string }} LegName */

/** @param {LegName} leg */
const pathOf = ({ conference, id }) => `${legsOf(conference)}/${id}`;

export class Bridge {
  #origin;
  #token;

  /**
   * @param {string} admin HOST:PORT
   * @param {string} token
   */
  constructor(admin, token) {
    this.#origin = `http://${admin}`;
    this.#token = token;
  }

  /**
   * @param {string} conference
   * @param {string} offer
   * @param {{ name: string, latch: boolean }} options
   * @returns {Promise<{ leg: LegName, answer: string }>}
   */
  async join(conference, offer, { name, latch }) {
    // A URL would take these for steps in its path.
    if (/^\.{0,2}$/.test(conference)) throw new Problem(404, 'dial sip:CONFERENCE@host');
    const query = new URLSearchParams({ latch: String(latch), ...(name && { name }) });
    const response = await this.#request('POST', `${legsOf(conference)}?${query}`, offer);
    const id = response.headers.get('Location')?.split('/').pop() ?? '';
    return { leg: { conference, id }, answer: await response.text() };
  }

  /**
   * @param {LegName} leg
   * @param {string} offer
   * @param {{ latch: boolean }} options
   */
  async renegotiate(leg, offer, { latch }) {
    return (await this.#request('PUT', `${pathOf(leg)}?latch=${latch}`, offer)).text();
  }

  /** @param {LegName} leg */
  async leave(leg) {
    await this.#request('DELETE', pathOf(leg)).catch(ignoreNotFound);
  }

  /** @param {LegName} leg */
  async has(leg) {
    const response = await this.#request('GET', pathOf(leg)).catch(ignoreNotFound);
    await response?.body?.cancel();
    return response !== undefined;
  }

  /**
   * Asks for a key frame from each leg whose video this one is shown.
   * @param {LegName} leg
   */
  async refreshPictures({ conference, id }) {
    const response = await this.#request('GET', legsOf(conference));
    const legs = /** @type {Leg[]} */ (await response.json());
    const slots = legs.find((leg) => leg.id === id)?.slots ?? [];
    const shown = slots.filter(({ kind }) => kind === 'video').map(({ source }) => source);
    for (const sender of legs) {
      if (!sender.sources.some((source) => shown.includes(source.id))) continue;
      const path = `${pathOf({ conference, id: sender.id })}/key-frame`;
      await this.#request('POST', path).catch(ignoreNotFound);
    }
  }

  /**
   * Opens the event stream. It yields the id of each leg that ends from now on.
   * @returns {Promise<AsyncIterable<string>>}
   */
  async departures() {
    const { body } = await this.#request('GET', '/v1/events', undefined, null);
    return (async function* () {
      if (!body) return;
      for await (const line of createInterface({ input: Readable.fromWeb(body) })) {
        const event = line.startsWith('data:') && JSON.parse(line.slice('data:'.length));
        if (event.type === 'left') yield event.leg;
      }
    })();
  }

  /**
   * @param {string} method
   * @param {string} path
   * @param {string} [offer]
   * @param {AbortSignal | null} [signal]
   */
  async #request(method, path, offer, signal = AbortSignal.timeout(TIMEOUT_MS)) {
    const headers = { Authorization: `Bearer ${this.#token}`, 'Content-Type': 'application/sdp' };
    const response = await fetch(this.#origin + path, { method, headers, body: offer, signal });
    if (response.ok) return response;
    const problem = /** @type {{ detail?: string }} */ (await response.json().catch(() => ({})));
    throw new Problem(response.status, problem.detail ?? response.statusText);
  }
}

/** @param {unknown} error */
function ignoreNotFound(error) {
  if (error instanceof Problem && error.status === 404) return undefined;
  throw error;
}
