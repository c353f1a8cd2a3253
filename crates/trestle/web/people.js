// The list of participants, and what a host can do to each.

import { showAvatar } from './avatar.js';
import { confirmed } from './confirm-dialog.js';
import { find, setLabel, setText } from './dom.js';
import { announce, attempt } from './notices.js';
import { Rows } from './rows.js';
import { nameOf } from './words.js';

/** @import { Call, Member } from './trestle-client.js' */

export class People {
  #call;
  #isHost;
  /** @type {Rows<{member: Member, place: number}>} */
  #rows = new Rows(find('#members'), '#member', (row, { member, place }) =>
    this.#fill(row, member, place),
  );

  /** @param {Call} call @param {boolean} isHost */
  constructor(call, isHost) {
    this.#call = call;
    this.#isHost = isHost;
    find('#mute-all').hidden = !isHost;
    find('#mute-all').addEventListener('click', () => {
      const done = () => announce('', 'Everyone but the hosts is muted.');
      attempt('mute everyone', call.muteAll().then(done));
    });
  }

  /** Raised hands come first, in their order; then oneself, and the rest as they joined. */
  show() {
    const { hands, self, members, audience } = this.#call;
    const all = new Set([...hands, ...(self ? [self] : []), ...members]);
    this.#rows.show(new Map([...all].map((member, at) => [member.leg, { member, place: at + 1 }])));
    setText(find('#members-title'), `In the call (${all.size})`);
    // An audience is told its size only as it joins.
    find('#audience').hidden = audience === 0 || !self;
    setText(find('#audience-size'), `${audience} watching`);
  }

  /** @param {HTMLElement} row @param {Member} member @param {number} place */
  #fill(row, member, place) {
    const call = this.#call;
    const part = (/** @type {string} */ selector) => find(selector, HTMLElement, row);
    const { leg, sources, hand } = member;
    const name = nameOf(member);
    const isOwn = leg === call.leg;
    const heard = sources.filter((source) => source.kind === 'audio' && !source.muted);
    const speaks = heard.length > 0 && call.speaker === leg;
    const traits = [
      isOwn && 'You',
      member.role === 'host' && 'Host',
      member.sip && 'SIP',
      sources.length === 0 && 'Only watching',
      sources.some(({ slides, live, muted }) => slides && live && !muted) && 'Sharing',
      speaks && 'Speaking',
    ];
    row.classList.toggle('speaker', speaks);
    showAvatar(part('.initial'), name);
    setText(part('.name'), name);
    setText(part('.traits'), traits.filter(Boolean).join(' · '));
    part('.hand').hidden = !hand;
    setText(part('.place'), hand ? String(place) : '');
    part('.silent').hidden = heard.length > 0 || sources.length === 0;

    /** @param {string} selector @param {string} label @param {boolean} offered @param {() => Promise<unknown>} act */
    const offer = (selector, label, offered, act) => {
      const button = part(selector);
      button.hidden = !this.#isHost || isOwn || !offered;
      setLabel(button, label);
      button.onclick = () => attempt(label[0].toLowerCase() + label.slice(1), act());
    };
    offer('.lower', `Lower the hand of ${name}`, !!hand, () => call.lowerHand(leg));
    offer('.mute', `Mute ${name}`, heard.length > 0, () =>
      Promise.all(heard.map(({ id }) => call.muteOther(leg, id))),
    );
    offer('.remove', `Remove ${name}`, true, async () => {
      const text = 'They leave the call at once. Lock the meeting to keep them from coming back.';
      if (await confirmed({ title: `Remove ${name}?`, text, verb: 'Remove' }))
        await call.remove(leg);
    });
  }
}
