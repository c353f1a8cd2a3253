// The tiles of a call: one for each member who sends, and one more for each further video.

import { editCaps } from './caps-dialog.js';
import { find, order } from './dom.js';
import { GAP, featuredSizes, tileSize, usefulHeight } from './layout.js';
import { Tile } from './tile.js';
import { cannotSee, nameOf } from './words.js';

/** @import { Call, Member, Source } from './trestle-client.js' */
/** @import { TileView } from './tile.js' */

const QUALITY_INTERVAL_MS = 1000;

export class Grid {
  /** @type {Map<string, Tile>} */
  #tiles = new Map();
  /** The sources that have been live since they were last unmuted. @type {Set<string>} */
  #begun = new Set();
  #stage = find('#stage');
  #strip = find('#strip');
  #showsFigures = false;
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

  /** @param {boolean} shown Whether each tile says what it receives. */
  showFigures(shown) {
    this.#showsFigures = shown;
    this.#element.classList.toggle('with-figures', shown);
  }

  /** @param {TileView | null} own Null if one only receives. @param {MediaStreamTrack | null} screen One's own share. */
  show(own, screen) {
    const { leg, speaker, members } = this.#call;
    const hands = this.#call.hands.map((member) => member.leg);
    /** @type {Map<string, TileView>} */
    const views = new Map();
    if (own)
      views.set('own', {
        ...own,
        speaker: !!leg && speaker === leg,
        hand: hands.indexOf(leg ?? '') + 1,
      });
    if (screen)
      views.set('own screen', {
        name: 'Your screen',
        track: screen,
        why: '',
        silent: false,
        slides: true,
      });
    for (const member of members.filter(({ sources }) => sources.length > 0))
      for (const [key, view] of this.#viewsOf(member, hands.indexOf(member.leg) + 1))
        views.set(key, view);
    find('#nobody').hidden = views.size > 0 || this.#call.state !== 'connected';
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

  /** @param {Member} member @param {number} hand @returns {[string, TileView][]} */
  #viewsOf(member, hand) {
    const { leg, sources } = member;
    const name = nameOf(member);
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
    return [
      [leg, { name, silent, speaker, hand, ...this.#picture(first) }],
      ...further.map(furtherView),
    ];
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
    // One's own share is never featured: on a shared screen it would repeat itself without end.
    const featured =
      tiles.find(({ view }) => view.pinned) ?? tiles.find(({ view }) => view.slides && view.source);
    const rest = tiles.filter((tile) => tile !== featured);
    // A tile keeps the focus only if it moves into what is in view.
    this.#stage.hidden = this.#strip.hidden = false;
    order(this.#stage, featured ? [featured.element] : []);
    order(
      this.#strip,
      rest.map(({ element }) => element),
    );
    this.#stage.hidden = !featured;
    this.#strip.hidden = rest.length === 0;

    const area = { width: this.#element.clientWidth - 1, height: this.#element.clientHeight - 1 };
    if (area.width <= 0) return;
    const sizes = featured && featuredSizes(area, rest.length);
    const plain = sizes?.rest ?? tileSize(area, tiles.length);
    this.#element.classList.toggle('beside', !!sizes?.beside);
    this.#strip.style.width = `${(sizes?.strip ?? area).width}px`;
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

  async #watchQuality() {
    while (this.#call.state !== 'ended') {
      // While the bridge is out of reach there are no figures, and the status line says why.
      const wanted = this.#showsFigures && !document.hidden;
      const qualities = wanted ? await this.#call.quality().catch(() => null) : null;
      for (const tile of this.#tiles.values())
        tile.showQuality(qualities?.get(tile.view.source ?? ''));
      await new Promise((resolve) => setTimeout(resolve, QUALITY_INTERVAL_MS));
    }
  }
}
