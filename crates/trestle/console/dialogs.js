// The dialogs for a cap and a confirmation, and what all dialogs share. Polling never touches them.

import { failure } from './api.js';
import { find } from './dom.js';
import { render } from './render.js';

/** @import { Content } from './render.js' */

/**
 * @typedef {object} Caps
 * @property {number | null} max_bitrate
 * @property {number | null} max_temporal_layer
 * @property {number | null} [max_height] Only a slot has it.
 */

const cap = find('#cap', HTMLDialogElement);
const confirmation = find('#confirm', HTMLDialogElement);

/** Each field, and how many of the API's units make one of its own. @type {[keyof Caps, HTMLInputElement | HTMLSelectElement, number][]} */
const FIELDS = [
  ['max_bitrate', find('[name=max_bitrate]', HTMLInputElement), 1000],
  ['max_temporal_layer', find('[name=max_temporal_layer]', HTMLSelectElement), 1],
  ['max_height', find('[name=max_height]', HTMLInputElement), 1],
];

/**
 * Stays open, and says why, if `act` fails. Otherwise `then` gets its result once the dialog has closed.
 * @template T
 * @param {HTMLDialogElement} dialog @param {Content} title @param {() => Promise<T>} act
 * @param {(result: T) => void} [then]
 */
export function open(dialog, title, act, then) {
  const error = find('.error', HTMLElement, dialog);
  let busy = false;
  render(find('h2', HTMLElement, dialog), title);
  error.textContent = '';
  find('.cancel', HTMLElement, dialog).onclick = () => dialog.close();
  dialog.onsubmit = async (event) => {
    event.preventDefault();
    if (busy) return;
    busy = true;
    try {
      const result = await act();
      dialog.close();
      then?.(result);
    } catch (cause) {
      error.textContent = failure(cause);
    }
    busy = false;
  };
  dialog.showModal();
}

/**
 * `apply` gets only what was changed, since the participant's page sets caps too.
 * @param {Content} title @param {Caps} caps @param {(changes: Partial<Caps>) => Promise<unknown>} apply
 */
export function askForCaps(title, caps, apply) {
  for (const [name, field, unit] of FIELDS) {
    const value = caps[name] ?? null;
    field.value = value === null ? '' : String(value / unit);
    field.closest('label')?.toggleAttribute('hidden', !(name in caps));
  }
  open(cap, title, () => {
    /** @type {Partial<Caps>} */
    const changes = {};
    for (const [name, field, unit] of FIELDS) {
      const value = field.value === '' ? null : Math.round(Number(field.value) * unit);
      if (value !== (caps[name] ?? null)) changes[name] = value;
    }
    return apply(changes);
  });
}

/**
 * Asks before something that cannot be undone.
 * @param {{title: Content, consequence: string, verb: string}} question
 * @param {() => Promise<unknown>} act @param {() => void} [then]
 */
export function confirm({ title, consequence, verb }, act, then) {
  find('#confirm-text').textContent = consequence;
  find('.danger', HTMLElement, confirmation).textContent = verb;
  open(confirmation, title, act, then);
}

/** @param {Content} title @param {() => Promise<unknown>} act */
export function confirmKick(title, act) {
  const consequence = 'The leg ends at once. Whoever holds a valid join link can come back.';
  confirm({ title, consequence, verb: 'Kick' }, act);
}

export function closeDialogs() {
  for (const dialog of document.querySelectorAll('dialog')) dialog.close();
}
