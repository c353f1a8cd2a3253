// The dialog that creates a conference, and then opens it.

import { CONFERENCES, create } from './api.js';
import { open } from './dialogs.js';
import { find } from './dom.js';
import { href } from './route.js';

const dialog = find('#new-conference', HTMLDialogElement);
const id = find('[name=conference]', HTMLInputElement, dialog);
const sip = find('[name=sip]', HTMLInputElement, dialog);

export function askForConference() {
  find('form', HTMLFormElement, dialog).reset();
  open(
    dialog,
    'New conference',
    () => create(CONFERENCES, { id: id.value.trim() || undefined, sip: sip.checked || undefined }),
    (made) => (location.hash = href({ conference: made.id })),
  );
}
