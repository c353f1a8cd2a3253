// The panels beside the tiles. One is open at a time.

import { find } from './dom.js';

/** @typedef {'people' | 'chat' | 'host'} Panel */

/** @type {Panel[]} */
const PANELS = ['people', 'chat', 'host'];

export class Panels {
  /** @type {Panel | null} */
  #open = null;
  #onChange;

  /** @param {() => void} onChange */
  constructor(onChange) {
    this.#onChange = onChange;
    for (const name of PANELS) {
      const panel = find(`#${name}`);
      opener(name).addEventListener('click', () =>
        this.#open === name ? this.close() : this.open(name),
      );
      find('.close', HTMLElement, panel).addEventListener('click', () => this.close());
      panel.addEventListener('keydown', ({ key, isComposing }) => {
        if (key === 'Escape' && !isComposing) this.close();
      });
    }
  }

  /** @param {Panel} name */
  isOpen(name) {
    return this.#open === name;
  }

  /** @param {Panel} name */
  open(name) {
    this.#show(name);
    const panel = find(`#${name}`);
    // On a phone, the keyboard would rise over what one has come to read.
    const field = matchMedia('(pointer: coarse)').matches ? null : panel.querySelector('textarea');
    (field ?? panel).focus();
  }

  close() {
    if (!this.#open) return;
    opener(this.#open).focus();
    this.#show(null);
  }

  /** @param {Panel | null} open */
  #show(open) {
    this.#open = open;
    for (const name of PANELS) {
      find(`#${name}`).hidden = name !== open;
      opener(name).setAttribute('aria-expanded', String(name === open));
    }
    document.body.classList.toggle('with-panel', !!open);
    this.#onChange();
  }
}

/** @param {Panel} name */
function opener(name) {
  return find(`#open-${name}`);
}

/**
 * Puts a count on the button that opens a panel.
 * @param {Panel} name
 * @param {number} count
 * @param {string} meaning What a screen reader says after it, as in "unread".
 */
export function showBadge(name, count, meaning) {
  const badge = find('.badge', HTMLElement, opener(name));
  badge.hidden = count === 0;
  find('.count', HTMLElement, badge).textContent = count > 99 ? '99+' : String(count);
  find('.unseen', HTMLElement, badge).textContent = ` ${meaning}`;
}
