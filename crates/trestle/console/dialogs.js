// The dialogs for a cap and a kick. Polling never touches them.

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
const kick = find('#kick', HTMLDialogElement);

/** Each field, and how many of the API's units make one of its own. @type {[keyof Caps, HTMLInputElement | HTMLSelectElement, number][]} */
const FIELDS = [
  ['max_bitrate', find('[name=max_bitrate]', HTMLInputElement), 1000],
  ['max_temporal_layer', find('[name=max_temporal_layer]', HTMLSelectElement), 1],
  ['max_height', find('[name=max_height]', HTMLInputElement), 1],
];

/**
 * Stays open, and says why, if `act` fails.
 * @param {HTMLDialogElement} dialog @param {Content} title @param {() => Promise<unknown>} act
 */
function open(dialog, title, act) {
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
      await act();
      dialog.close();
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

/** @param {Content} title @param {() => Promise<unknown>} act */
export const confirmKick = (title, act) => open(kick, title, act);

export function closeDialogs() {
  cap.close();
  kick.close();
}
