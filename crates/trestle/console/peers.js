// The other legs that one leg's page speaks of: the senders in its slots, and the owners of limits.

import { get, legPath, unlessGone } from './api.js';
import { legName } from './format.js';
import { link } from './parts.js';
import { href } from './route.js';

/** @import { Leg, Source } from './types.js' */

/** A leg may have 128 slots. Those beyond this many wait for a later poll. */
const FETCHES_PER_POLL = 12;

/** Long enough that one lost packet of a small stream is not a percent. */
const LOSS_WINDOW_MS = 10_000;

/** A source's id is `LEG-INDEX`. @param {string} source */
export const legOf = (source) => source.slice(0, source.lastIndexOf('-'));

/** @param {Source} source @param {'packets' | 'packets_lost'} counter */
const total = (source, counter) => source.encodings.reduce((sum, each) => sum + each[counter], 0);

export class Peers {
  #conference;
  /** Oldest first. A null leg has left. @type {Map<string, {at: number, leg: Leg | null}[]>} */
  #samples = new Map();

  /** @param {string} conference */
  constructor(conference) {
    this.#conference = conference;
  }

  /** Fetches those that `leg` leads to, and forgets the others. @param {Leg} leg */
  async refresh(leg) {
    this.#note(leg.id, leg);
    const seated = leg.slots.flatMap((slot) => slot.source ?? []);
    const heard = leg.slots.flatMap((slot) => slot.speakers);
    const unseen = leg.cannot_see.map(({ source }) => source);
    const owners = [...leg.sources, ...seated.flatMap((id) => this.source(id) ?? [])]
      .flatMap((source) => source.bounding_set)
      .map((bound) => bound.owner);
    const senders = new Set(seated.map(legOf));
    const named = new Set([leg.id, ...senders, ...owners, ...[...heard, ...unseen].map(legOf)]);
    for (const id of this.#samples.keys()) if (!named.has(id)) this.#samples.delete(id);

    // Of all but the senders only the name is needed, and that does not change.
    const fetchedAt = (/** @type {string} */ id) => this.#samples.get(id)?.at(-1)?.at ?? 0;
    const due = [...named]
      .filter((id) => senders.has(id) || !this.#samples.has(id))
      .sort((a, b) => fetchedAt(a) - fetchedAt(b))
      .slice(0, FETCHES_PER_POLL);
    await Promise.all(
      due.map(async (id) => this.#note(id, await unlessGone(get(legPath(this.#conference, id))))),
    );
  }

  /** @param {string} id */
  name(id) {
    return legName(id, this.#latest(id)?.name);
  }

  /** @param {string} id */
  link(id) {
    return link(href({ conference: this.#conference, leg: id }), this.name(id));
  }

  /** @param {string | null} id */
  source(id) {
    return id ? this.#latest(legOf(id))?.sources.find((source) => source.id === id) : undefined;
  }

  /** The percentage of a source's packets that were lately lost on their way in. @param {Source} source */
  uplinkLoss(source) {
    const oldest = this.#samples.get(legOf(source.id))?.[0].leg;
    const before = oldest?.sources.find(({ id }) => id === source.id) ?? source;
    const lost = total(source, 'packets_lost') - total(before, 'packets_lost');
    const came = total(source, 'packets') - total(before, 'packets');
    return lost > 0 && came > 0 ? (100 * lost) / (lost + came) : 0;
  }

  /** @param {string} id */
  #latest(id) {
    return this.#samples.get(id)?.at(-1)?.leg;
  }

  /** @param {string} id @param {Leg | null} leg */
  #note(id, leg) {
    const at = performance.now();
    const recent = (this.#samples.get(id) ?? []).filter((old) => at - old.at < LOSS_WINDOW_MS);
    this.#samples.set(id, [...recent, { at, leg }]);
  }
}
