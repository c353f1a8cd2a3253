// What surrounds the tiles during a call: the buttons, the panels and the signs of a lock and a recording.

import { Chat } from './chat.js';
import { find } from './dom.js';
import { HostPanel } from './host-panel.js';
import { setUpInviteDialog } from './invite-dialog.js';
import { Newcomers } from './newcomers.js';
import { announceChanges } from './news.js';
import { attempt } from './notices.js';
import { Panels, showBadge } from './panels.js';
import { People } from './people.js';

/** @import { Call, Info } from './trestle-client.js' */

export class CallView {
  #panels = new Panels(() => this.#showPanels());
  #call;
  #info;
  #people;
  #newcomers;
  #chat;
  #host;

  /** @param {Call} call @param {Info} info */
  constructor(call, info) {
    const isHost = info.role === 'host';
    this.#call = call;
    this.#info = info;
    this.#people = new People(call, isHost);
    this.#newcomers = new Newcomers(call, this.#panels);
    this.#chat = new Chat(call, this.#panels);
    this.#host = new HostPanel(call, info);
    setUpInviteDialog(call);
    setUpFullScreen();
    announceChanges(call, isHost);
    find('#open-chat').hidden = !info.chat;
    find('#hand').addEventListener('click', () => call.raiseHand(!call.handRaised));
  }

  /** @param {boolean} inCall False in the lobby, and at the end. */
  show(inCall) {
    const call = this.#call;
    if (!inCall) this.#panels.close();
    find('#tools').hidden = !inCall;
    find('#hand').hidden = !inCall || this.#info.role === 'audience';
    find('#hand').setAttribute('aria-pressed', String(call.handRaised));
    find('#open-host').hidden = !inCall || this.#info.role !== 'host';
    find('#recorded').hidden = !call.recording;
    // An audience is told of the lock only as it joins.
    const showsLock = call.conferenceLocked && this.#info.role !== 'audience';
    find('#locked', SVGElement).toggleAttribute('hidden', !showsLock);
    showBadge('people', call.hands.length, 'with a raised hand');
    this.#showPanels();
  }

  #showPanels() {
    if (this.#panels.isOpen('people')) this.#people.show();
    this.#newcomers.show();
    this.#chat.show();
    this.#host.show();
  }
}

/** The whole page fills the screen, so that the buttons and the sign of a recording stay in view. */
function setUpFullScreen() {
  const button = find('#full-screen');
  button.hidden = !document.fullscreenEnabled;
  button.addEventListener('click', () => {
    if (document.fullscreenElement) document.exitFullscreen();
    else attempt('fill the screen', document.documentElement.requestFullscreen());
  });
  document.addEventListener('fullscreenchange', () =>
    button.setAttribute('aria-pressed', String(!!document.fullscreenElement)),
  );
}
