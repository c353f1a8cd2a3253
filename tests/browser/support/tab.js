// One tab, seen as its user sees it and through the browser's own statistics.

import assert from 'node:assert/strict';

import { until } from './wait.js';

/** Runs in the page before its own scripts, and keeps hold of its peer connections. */
function watchConnections() {
  window.connections = [];
  window.RTCPeerConnection = class extends RTCPeerConnection {
    constructor(configuration) {
      super(configuration);
      window.connections.push(this);
    }
  };
}

/** Runs there too, and takes the lines that match out of every offer on its way to the bridge. */
function editOffers(pattern) {
  const { fetch } = window;
  window.fetch = (url, init) => {
    const isOffer = typeof init?.body === 'string' && init.body.startsWith('v=0');
    const edited = () => init.body.replace(new RegExp(`^${pattern}\\r\\n`, 'gm'), '');
    return fetch(url, isOffer ? { ...init, body: edited() } : init);
  };
}

export class Tab {
  #errors = [];

  /** `prepare` runs in the page before its own scripts. */
  static async open(browser, url, { without, prepare } = {}) {
    const tab = new Tab();
    // A window of its own keeps it visible beside the others.
    tab.page = await (await browser.createBrowserContext()).newPage();
    tab.page.on('pageerror', (error) => tab.#errors.push(error.message));
    await tab.page.evaluateOnNewDocument(watchConnections);
    if (without) await tab.page.evaluateOnNewDocument(editOffers, without);
    if (prepare) await tab.page.evaluateOnNewDocument(prepare);
    await tab.page.goto(url);
    return tab;
  }

  /** Opens a link, and joins with one click once the lobby is ready. */
  static async join(browser, link, options) {
    const tab = await Tab.open(browser, link, options);
    await tab.lobby();
    await tab.enter();
    return tab;
  }

  /** Waits until the camera has started, or is known not to. */
  lobby() {
    const settled = '#camera[aria-pressed=true], #camera[hidden], #notice:not([hidden])';
    return this.until('the lobby is ready', () => this.page.$(settled));
  }

  async enter() {
    await this.page.click('#join');
    await this.inState('connected');
  }

  /** Turns on the figures of each tile. */
  showFigures() {
    return this.page.$eval('#show-figures[aria-checked=false]', (button) => button.click());
  }

  /** As `until`, but an uncaught error in the page fails the test. */
  until(what, probe, timeoutMs) {
    const checked = () => {
      assert.deepEqual(this.#errors, []);
      return probe();
    };
    return until(what, checked, timeoutMs);
  }

  inState(state, timeoutMs) {
    return this.until(
      `the page is ${state}`,
      () => this.page.$(`body[data-state=${state}]`),
      timeoutMs,
    );
  }

  /** The visible text of an element. */
  text(selector) {
    return this.page.$eval(selector, (element) =>
      element.checkVisibility() ? element.innerText : '',
    );
  }

  says(selector, pattern) {
    return this.until(`${selector} says ${pattern}`, async () =>
      pattern.test(await this.text(selector)),
    );
  }

  tiles() {
    return this.page.$$eval('#grid .tile', (tiles) =>
      tiles.map((tile) => {
        const video = tile.querySelector('video');
        const blank = tile.querySelector('.blank');
        return {
          name: tile.querySelector('.name').textContent,
          why: blank.hidden ? null : tile.querySelector('.why').textContent,
          silent: tile.querySelector('.silent').checkVisibility(),
          speaker: tile.classList.contains('speaker'),
          figures: tile.querySelector('.figures').textContent,
          height: video.videoHeight,
          track: video.srcObject?.getTracks()[0].id,
        };
      }),
    );
  }

  /** Waits for a tile that meets a condition. */
  tile(name, condition = () => true) {
    const probe = async () =>
      (await this.tiles()).find((tile) => tile.name === name && condition(tile));
    return this.until(`the tile of ${name} meets ${condition}`, probe);
  }

  /** Waits until a tile shows a picture, and ten more frames have been decoded for it. */
  async sees(name) {
    const first = new Map();
    await this.until(`the tile of ${name} decodes`, async () => {
      const tile = (await this.tiles()).find(
        (found) => found.name === name && found.why === null && found.height > 0,
      );
      const inbound =
        tile &&
        (await this.stats('inbound-rtp')).find((stats) => stats.trackIdentifier === tile.track);
      if (!inbound?.framesDecoded) return false;
      if (!first.has(tile.track)) first.set(tile.track, inbound.framesDecoded);
      return inbound.framesDecoded >= first.get(tile.track) + 10;
    });
  }

  /** The newest peer connection's statistics of one type. */
  stats(type, kind) {
    return this.page.evaluate(
      async (wanted) => {
        const connection = window.connections.at(-1);
        if (!connection || connection.signalingState === 'closed') return [];
        const all = [...(await connection.getStats()).values()];
        const found = all.filter(
          (stats) => stats.type === wanted.type && (!wanted.kind || stats.kind === wanted.kind),
        );
        return JSON.parse(JSON.stringify(found));
      },
      { type, kind },
    );
  }

  /** The bridge's candidate on the path in use. */
  async path() {
    const [transport] = await this.stats('transport');
    const pairs = await this.stats('candidate-pair');
    const pair = pairs.find(
      ({ id, selected }) => selected || id === transport?.selectedCandidatePairId,
    );
    return (await this.stats('remote-candidate')).find(({ id }) => id === pair.remoteCandidateId);
  }
}
