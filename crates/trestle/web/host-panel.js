// What a host does to the whole meeting: lock it, record it, and dial out.

import { confirmed } from './confirm-dialog.js';
import { find, setText } from './dom.js';
import { attempt } from './notices.js';
import { Rows } from './rows.js';
import { progress, trouble } from './words.js';

/** @import { Call, Dialled, Info } from './trestle-client.js' */

export class HostPanel {
  #call;
  #address = find('#dial-address', HTMLInputElement);
  /** @type {Rows<Dialled>} */
  #rows = new Rows(find('#calls'), '#dialled', (row, dialled) => this.#fill(row, dialled));

  /** @param {Call} call @param {Info} info */
  constructor(call, info) {
    this.#call = call;
    find('#record-part').hidden = !info.can_record;
    find('#dial-form').hidden = !info.can_dial;
    find('#lock').addEventListener('click', () => {
      const locked = !call.conferenceLocked;
      attempt(`${locked ? 'lock' : 'unlock'} the meeting`, call.lockConference(locked));
    });
    find('#record').addEventListener('click', () => this.#toggleRecording());
    find('#dial-form').addEventListener('submit', (event) => {
      event.preventDefault();
      this.#dial();
    });
  }

  show() {
    const call = this.#call;
    find('#lock').setAttribute('aria-checked', String(call.conferenceLocked));
    find('#record').setAttribute('aria-checked', String(!!call.recording));
    this.#rows.show(new Map(call.dialled.map((dialled) => [dialled.id, dialled])));
  }

  async #toggleRecording() {
    const call = this.#call;
    if (call.recording) return attempt('stop the recording', call.stopRecording());
    const text = 'Everyone is told that it is being recorded. The files are kept on the bridge.';
    if (await confirmed({ title: 'Record this meeting?', text, verb: 'Record' }))
      await attempt('start the recording', call.startRecording());
  }

  async #dial() {
    const address = this.#address.value.trim();
    setText(find('#dial-trouble'), '');
    this.#address.value = '';
    try {
      await this.#call.dial(/^sips?:/i.test(address) ? address : `sip:${address}`);
    } catch (error) {
      this.#address.value ||= address;
      setText(find('#dial-trouble'), trouble('dial', error));
    }
  }

  /** @param {HTMLElement} row @param {Dialled} dialled */
  #fill(row, dialled) {
    const { id, uri, state } = dialled;
    row.dataset.progress = state;
    setText(find('.name', HTMLElement, row), uri);
    setText(find('.traits', HTMLElement, row), progress(dialled));
    const button = find('button', HTMLElement, row);
    const verb = state === 'answered' ? 'Hang up' : 'Cancel';
    button.hidden = state === 'failed' || state === 'cancelled';
    setText(button, verb);
    button.setAttribute('aria-label', `${verb} ${uri}`);
    button.onclick = () => attempt('end the call', this.#call.hangUp(id));
  }
}
