// The dialog in which what one tile receives is capped.

import { find } from './dom.js';

/** @import { Limits } from './trestle-client.js' */

const dialog = find('#caps', HTMLDialogElement);

/** @type {[keyof Limits, HTMLSelectElement][]} */
const FIELDS = [
  ['maxHeight', find('#cap-height', HTMLSelectElement)],
  ['maxTemporalLayer', find('#cap-layer', HTMLSelectElement)],
  ['maxBitrate', find('#cap-bitrate', HTMLSelectElement)],
];

/** @param {string} name @param {Limits} caps @param {(caps: Limits) => void} onChange */
export function editCaps(name, caps, onChange) {
  find('#caps-title').textContent = `Video from ${name}`;
  for (const [field, select] of FIELDS) select.value = String(caps[field] ?? '');
  dialog.onchange = () => {
    const set = FIELDS.filter(([, select]) => select.value);
    onChange(Object.fromEntries(set.map(([field, select]) => [field, Number(select.value)])));
  };
  dialog.showModal();
}
