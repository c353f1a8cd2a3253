// Those who wait to be admitted, as a host sees them: the first above the tiles, and all in the list.

import { showAvatar } from './avatar.js';
import { find, setText } from './dom.js';
import { attempt } from './notices.js';
import { Rows } from './rows.js';
import { BridgeError } from './trestle-client.js';
import { nameOf } from './words.js';

/** @import { Panels } from './panels.js' */
/** @import { Call, Newcomer } from './trestle-client.js' */

export class Newcomers {
  #call;
  #panels;
  /** @type {Rows<Newcomer>} */
  #rows = new Rows(find('#newcomers'), '#newcomer', (row, newcomer) => this.#fill(row, newcomer));
  /** A row of its own for each, so that a press meant for one cannot admit the next. @type {Rows<Newcomer>} */
  #first = new Rows(find('#first-newcomer'), '#newcomer', (row, newcomer) =>
    this.#fill(row, newcomer),
  );

  /** @param {Call} call @param {Panels} panels */
  constructor(call, panels) {
    this.#call = call;
    this.#panels = panels;
    find('#more-newcomers').addEventListener('click', () => panels.open('people'));
    find('#admit-all').addEventListener('click', () => {
      find('#people').focus();
      for (const { id } of call.newcomers) decide('admit everyone', call.admit(id));
    });
  }

  show() {
    const { newcomers } = this.#call;
    const byId = (/** @type {Newcomer[]} */ some) => new Map(some.map((one) => [one.id, one]));
    const isListed = this.#panels.isOpen('people');
    this.#rows.show(byId(isListed ? newcomers : []));
    find('#waiting-list').hidden = newcomers.length === 0;
    setText(find('#newcomers-title'), `Waiting (${newcomers.length})`);
    find('#admit-all').hidden = newcomers.length < 2;

    const door = find('#door');
    const hadFocus = door.contains(document.activeElement);
    this.#first.show(byId(isListed ? [] : newcomers.slice(0, 1)));
    door.hidden = isListed || newcomers.length === 0;
    if (hadFocus && door.hidden) find('#grid').focus();
    find('#more-newcomers').hidden = newcomers.length < 2;
    setText(find('#more-newcomers'), `${newcomers.length - 1} more waiting`);
  }

  /** @param {HTMLElement} row @param {Newcomer} newcomer */
  #fill(row, newcomer) {
    const part = (/** @type {string} */ selector) => find(selector, HTMLElement, row);
    const name = nameOf(newcomer);
    showAvatar(part('.initial'), name);
    setText(part('.name'), name);
    setText(part('.traits'), newcomer.sip ? 'Calls by SIP' : 'Asks to join');
    part('.admit').setAttribute('aria-label', `Admit ${name}`);
    part('.decline').setAttribute('aria-label', `Decline ${name}`);
    part('.admit').onclick = () => decide(`admit ${name}`, this.#call.admit(newcomer.id));
    part('.decline').onclick = () => decide(`decline ${name}`, this.#call.decline(newcomer.id));
  }
}

/** It is no failure if they have gone, or another host was quicker. @param {string} what @param {Promise<void>} request */
function decide(what, request) {
  const unlessGone = (/** @type {unknown} */ error) => {
    if (!(error instanceof BridgeError && error.status === 404)) throw error;
  };
  attempt(what, request.catch(unlessGone));
}
