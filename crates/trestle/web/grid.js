// The tiles of a call: one for each member, and one more for each further video that a member sends.

import { editCaps } from './caps-dialog.js';
import { GAP, featuredSizes, tileSize, usefulHeight } from './layout.js';
import { Tile } from './tile.js';
import { NO_NAME, cannotSee } from './words.js';

/** @import { Call, Member, Source } from './trestle-client.js' */
/** @import { TileView } from './tile.js' */

const QUALITY_INTERVAL_MS = 1000;

export class Grid {
  /** @type {Map<string, Tile>} */
  #tiles = new Map();
  /** The sources that have been live since they were last unmuted. @type {Set<string>} */
  #begun = new Set();
#element;
  #call;

  /** @param {HTMLElement} element @param {Call} call */
  constructor(element, call) {
    this.#element = element;
    this.#call = call;
    element.style.setProperty('--gap', `${GAP}px`);
    new ResizeObserver(() => this.#arrange()).observe(element);
    this.#watchQuality();
  }

  /** @param {TileView} own */
  show(own) {
    const views = new Map([
      ['own', { ...own, speaker: !!this.#call.leg && this.#call.speaker === this.#call.leg }],
      ...this.#call.members.flatMap((member) => this.#viewsOf(member)),
    ]);
    for (const [key, tile] of this.#tiles) {
      if (views.has(key)) continue;
      if (tile.element.contains(document.activeElement)) this.#element.focus();
      tile.remove();
      this.#begun.delete(tile.view.source ?? '');
      this.#tiles.delete(key);
    }
    for (const [key, view] of views) (this.#tiles.get(key) ?? this.#add(key)).show(view);
    this.#arrange();
  }

  /** @param {Member} member @returns {[string, TileView][]} */
  #viewsOf({ leg, name: given, sources }) {
    const name = given || NO_NAME;
    const silent = !sources.some((source) => source.kind === 'audio' && !source.muted);
    const videos = sources.filter((source) => source.kind === 'video');
    const first = videos.find((source) => !source.slides);
    const further = videos.filter((source) => source !== first && source.live && !source.muted);
    /** @param {Source} source @returns {[string, TileView]} */
    const furtherView = (source) => [
      source.id,
      {
        name: source.slides ? `${name} (screen)` : name,
        silent: false,
        slides: source.slides,
        ...this.#picture(source),
      },
    ];
    const speaker = this.#call.speaker === leg;
    return [[leg, { name, silent, speaker, ...this.#picture(first) }], ...further.map(furtherView)];
  }

  /** @param {Source | undefined} source */
  #picture(source) {
    if (source?.muted) this.#begun.delete(source.id);
if (!source || source.muted) return { track: null, why: source ? 'Camera off' : 'No camera' };
    const { track, state, obstacle } = this.#call.video(source.id);
    if (source.live) this.#begun.add(source.id);
    let why = 'Waiting for video…';
    if (state === 'paused') why = 'Paused: the bit rate is too low';
    if (state === 'unseated' && source.live) why = 'Pin to see';
    if (!source.live && this.#begun.has(source.id)) why = 'Their video has stopped';
    if (obstacle) why = cannotSee(obstacle);
    return {
      // A still picture would pass for a person who is there.
      track: source.live && !obstacle ? track : null,
      why,
      source: source.id,
      pinned: this.#call.pinned === source.id,
    };
  }

  /** @param {string} key */
  #add(key) {
    const tile = new Tile();
    tile.pinButton.addEventListener('click', () =>
      this.#call.pin(tile.view.pinned ? null : (tile.view.source ?? null)),
    );
    tile.qualityButton.addEventListener('click', () =>
      editCaps(tile.view.name, tile.caps, (caps) => {
        tile.caps = caps;
        tile.show(tile.view);
        this.#arrange();
      }),
    );
    this.#tiles.set(key, tile);
    return tile;
  }

  /** Orders and sizes the tiles, and tells the bridge what each can use. */
  #arrange() {
    const tiles = [...this.#tiles.values()];
    const featured =
      tiles.find((tile) => tile.view.pinned) ?? tiles.find((tile) => tile.view.slides);
    this.#order(featured ? [featured, ...tiles.filter((tile) => tile !== featured)] : tiles);

    const area = { width: this.#element.clientWidth - 1, height: this.#element.clientHeight - 1 };
    if (area.width <= 0) return;
    const sizes = featured && featuredSizes(area, tiles.length - 1);
    const plain = sizes?.rest ?? tileSize(area, tiles.length);
    for (const tile of tiles) {
      const size = sizes && tile === featured ? sizes.featured : plain;
      tile.resize(size);
      if (!tile.view.source) continue;
      const maxHeight = Math.min(
        usefulHeight(size, devicePixelRatio),
        tile.caps.maxHeight ?? Infinity,
      );
      this.#call.limit(tile.view.source, { ...tile.caps, maxHeight });
    }
  }

  /** Moves the elements themselves, so that the Tab key follows what the eye sees. @param {Tile[]} tiles */
  #order(tiles) {
    const focused = document.activeElement;
    tiles.forEach(({ element }, at) => {
      const there = this.#element.children[at] ?? null;
      if (there !== element) this.#element.insertBefore(element, there);
    });
    if (focused instanceof HTMLElement && focused !== document.activeElement) focused.focus();
  }

  async #watchQuality() {
    while (this.#call.state !== 'ended') {
      // While the bridge is out of reach there are no figures, and the status line says why.
      const qualities = document.hidden ? null : await this.#call.quality().catch(() => null);
      for (const tile of this.#tiles.values())
        tile.showQuality(qualities?.get(tile.view.source ?? ''));
      await new Promise((resolve) => setTimeout(resolve, QUALITY_INTERVAL_MS));
    }
  }
}
