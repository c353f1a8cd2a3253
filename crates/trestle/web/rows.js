// A list whose rows are kept from one rendering to the next, so that the focus stays where it is.

import { order, stamp } from './dom.js';

/** @template Item */
export class Rows {
  /** @type {Map<string, HTMLElement>} */
  #rows = new Map();
  #list;
  #template;
  #fill;

  /**
   * @param {HTMLElement} list
   * @param {string} template The selector of a row's `template`.
   * @param {(row: HTMLElement, item: Item) => void} fill
   */
  constructor(list, template, fill) {
    this.#list = list;
    this.#template = template;
    this.#fill = fill;
  }

  /** @param {Map<string, Item>} items By a key that lasts. */
  show(items) {
    const focused = this.#list.contains(document.activeElement) ? document.activeElement : null;
    for (const [key, row] of this.#rows) {
      if (items.has(key)) continue;
      row.remove();
      this.#rows.delete(key);
    }
    const rows = [...items].map(([key, item]) => {
      const row = this.#rows.get(key) ?? stamp(this.#template);
      this.#rows.set(key, row);
      this.#fill(row, item);
      return row;
    });
    order(this.#list, rows);
    // A button that has done its work goes. The keyboard must not have to start from the top.
    if (focused && (!focused.isConnected || focused.closest('[hidden]'))) {
      const around = this.#list.closest('[tabindex]');
      if (around instanceof HTMLElement) around.focus();
    }
  }
}
