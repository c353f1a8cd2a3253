// The dialog that gives a link and a SIP address for others. The link is always one that the bridge
// has made for them, since the one in the address bar may be a host's.

import { find, setText } from './dom.js';
import { expiry, trouble } from './words.js';

/** @import { Call, Invitation } from './trestle-client.js' */

/** @type {Invitation} */
const NONE = { join_url: null, expires_at: null, sip: null, passcode: null };

/** @param {Call} call */
export function setUpInviteDialog(call) {
  const dialog = find('#invite', HTMLDialogElement);
  const say = (/** @type {string} */ text) => setText(find('#invite-status'), text);

  find('#open-invite').addEventListener('click', async () => {
    show(NONE);
    say('Making a link…');
    dialog.showModal();
    try {
      const invitation = await call.invite();
      show(invitation);
      say(invitation.join_url ? '' : 'Your link is personal, or has expired. Ask a host for one.');
      if (invitation.join_url) find('#copy-link').focus();
    } catch (error) {
      say(trouble('make a link', error));
    }
  });

  for (const [part, what] of [
    ['link', 'link'],
    ['sip', 'SIP address'],
  ]) {
    const field = find(`#invite-${part}`, HTMLInputElement);
    field.addEventListener('focus', () => field.select());
    find(`#copy-${part}`).addEventListener('click', async () =>
      say((await copy(field)) ? `The ${what} is copied.` : `The ${what} is selected. Copy it now.`),
    );
  }
}

/** @param {Invitation} invitation */
function show({ join_url, expires_at, sip, passcode }) {
  find('#link-part').hidden = !join_url;
  find('#invite-link', HTMLInputElement).value = join_url ?? '';
  setText(find('#link-hint'), expires_at ? expiry(expires_at) : '');
  find('#sip-part').hidden = !sip;
  find('#invite-sip', HTMLInputElement).value = sip ?? '';
  setText(find('#sip-hint'), passcode ? `Passcode: ${passcode}` : 'For phones and room systems.');
}

/** @param {HTMLInputElement} field @returns {Promise<boolean>} Whether the browser did it. */
async function copy(field) {
  try {
    await navigator.clipboard.writeText(field.value);
    return true;
  } catch {
    // Over plain HTTP there is no `clipboard`.
    field.focus();
    return document.execCommand('copy');
  }
}
