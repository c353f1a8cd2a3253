// A conference's join links: the list, and the dialogs that make and revoke one.

import { conferencePath, create, failure, getPage, remove } from './api.js';
import { announce } from './banners.js';
import { confirm, open } from './dialogs.js';
import { find } from './dom.js';
import { count, number, time } from './format.js';
import { aside, button, isolated, nothing, sectionWith, table } from './parts.js';
import { html } from './render.js';

/** @import { Shell } from './console.js' */
/** @import { Token } from './types.js' */

/** They stand between the legs and the recordings, which should stay within reach. */
const PAGE = 10;

const ask = find('#new-link', HTMLDialogElement);
const name = find('[name=holder]', HTMLInputElement, ask);
const role = find('[name=role]', HTMLSelectElement, ask);
const lifetime = find('[name=ttl_seconds]', HTMLSelectElement, ask);

const made = find('#made-link', HTMLDialogElement);
const url = find('[name=join_url]', HTMLInputElement, made);
const copied = find('[role=status]', HTMLElement, made);

url.onfocus = () => url.select();
made.onclose = () => (url.value = copied.textContent = '');
find('.primary', HTMLElement, made).onclick = async () => {
  try {
    await navigator.clipboard.writeText(url.value);
    copied.textContent = 'Copied.';
  } catch {
    // Off localhost, a page of plain HTTP has no clipboard.
    url.focus();
    copied.textContent = 'The link is selected. Copy it with Ctrl+C or ⌘C.';
  }
};

export class Links {
  #path;
  #shell;
  /** The cursor of the page that is shown. @type {string | null} */
  #after = null;

  /** @param {string} conference @param {Shell} shell */
  constructor(conference, shell) {
    this.#path = `${conferencePath(conference)}/tokens`;
    this.#shell = shell;
  }

  /** A failure is told in its place, so that it does not hide the legs. */
  async section() {
    const list = await this.#list().catch((error) => nothing(failure(error)));
    return sectionWith('links', 'Links', button('New link…', 'New link', () => this.#make()), list);
  }

  async #list() {
    const { items, next } = await getPage(this.#path, PAGE, this.#after);
    const rows = items.map((token) => this.#row(token));
    const none = this.#after ? 'Nothing is left on this page.' : 'No link leads to this conference.';
    /** @param {string} text @param {string | null} after */
    const turn = (text, after) => {
      const onclick = () => {
        this.#after = after;
        this.#settle('');
      };
      return html('button', { type: 'button', 'data-key': text, onclick }, text);
    };
    return [
      rows.length > 0 ? table(['For', 'Role', 'Expires', 'Legs', ''], rows) : nothing(none),
      html(
        'div',
        { class: 'actions' },
        this.#after && turn('First links', null),
        next && turn('More links', next),
      ),
    ];
  }

  /** @param {Token} token */
  #row(token) {
    const label = `Revoke the link ${token.id}${token.name ? ` for ${token.name}` : ''}`;
    const cells = [
      [isolated(token.name ?? 'Anyone'), ' ', aside(token.id)],
      token.role,
      time(token.expires_at),
      number(token.legs),
      button('Revoke…', label, () => this.#revoke(token)),
    ];
    return { key: token.id, cells };
  }

  #make() {
    find('form', HTMLFormElement, ask).reset();
    const request = () =>
      create(this.#path, {
        name: name.value.trim() || undefined,
        role: role.value,
        ttl_seconds: Number(lifetime.value),
      });
    open(ask, 'New link', request, ({ join_url }) => {
      url.value = join_url;
      made.showModal();
      this.#shell.refresh();
    });
  }

  /** @param {Token} token */
  #revoke({ id, name: holder, legs }) {
    const ending = legs > 0 ? ` This ends the ${count(legs, 'leg')} that came by it.` : '';
    const question = {
      title: ['Revoke the link for ', isolated(holder ?? 'anyone'), '?'],
      consequence: `Nobody can join by it any more.${ending}`,
      verb: 'Revoke',
    };
    const request = () => remove(`${this.#path}/${encodeURIComponent(id)}`);
    confirm(question, request, () => this.#settle('The link is revoked.'));
  }

  /** The button that was pressed is about to go, so the focus moves to the heading. @param {string} news */
  #settle(news) {
    announce(news);
    document.querySelector('#links')?.querySelector('h2')?.focus();
    this.#shell.refresh();
  }
}
