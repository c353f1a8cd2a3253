// The dialog that asks before something is done that cannot be undone.

import { find, setText } from './dom.js';

const dialog = find('#confirm', HTMLDialogElement);

/** @param {{title: string, text: string, verb: string}} question @returns {Promise<boolean>} */
export function confirmed({ title, text, verb }) {
  setText(find('#confirm-title'), title);
  setText(find('#confirm-text'), text);
  setText(find('#confirm-yes'), verb);
  dialog.returnValue = '';
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => resolve(dialog.returnValue === 'yes');
  });
}
