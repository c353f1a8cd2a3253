// Finds conferences or legs by name. The API has no filter, so this reads the list, once.

import { getPage } from './api.js';
import { number } from './format.js';
import { aside, isolated, link } from './parts.js';
import { html } from './render.js';
import { href } from './route.js';

/** @import { Route } from './route.js' */

/** Read at each poll, so that a search puts no great load on a busy bridge. */
const STRIDE = 500;

/** More than this calls for a better word. */
const MAX_MATCHES = 50;

/** @typedef {(item: {id: string, name?: string | null}) => {name: string, route: Route}} Describe */

export class Search {
  #path;
  #route;
  #describe;
  /** @type {{id: string, name: string, route: Route}[]} */
  #matches = [];
  /** @type {string | null} */
  #after = null;
  #read = 0;
  #done = false;

  /** @param {string} path @param {Route} route @param {Describe} describe */
  constructor(path, route, describe) {
    this.#path = path;
    this.#route = route;
    this.#describe = describe;
  }

  /** Reads on, and shows what has been found so far. @returns {Promise<import('./render.js').Content[]>} */
  async advance() {
    const wanted = this.#route.find ?? '';
    if (!this.#done) await this.#readOn(wanted.toLowerCase());
    const found = this.#matches
      .slice(0, MAX_MATCHES)
      .map(({ id, name, route }) =>
        html('li', { 'data-key': id }, link(href(route), name), ' ', aside(id !== name && id)),
      );
    let outcome = `${number(found.length)} found among ${number(this.#read)}`;
    if (!this.#done) outcome += ' so far…';
    else if (this.#matches.length > MAX_MATCHES) outcome = `these are the first ${MAX_MATCHES}.`;
    else outcome += '.';
    const all = link(href({ conference: this.#route.conference }), 'Show all');
    return [
      html(
        'p',
        { 'data-key': 'outcome', role: 'status' },
        '“',
        isolated(wanted),
        `”: ${outcome} `,
        all,
      ),
      html('ul', { class: 'matches' }, found),
    ];
  }

  /** @param {string} wanted */
  async #readOn(wanted) {
    const { items, next } = await getPage(this.#path, STRIDE, this.#after);
    const described = items.map((item) => ({ id: item.id, ...this.#describe(item) }));
    this.#matches.push(
      ...described.filter(({ id, name }) => `${name}\n${id}`.toLowerCase().includes(wanted)),
    );
    this.#read += items.length;
    this.#after = next;
    this.#done = next === null || this.#matches.length > MAX_MATCHES;
  }
}
