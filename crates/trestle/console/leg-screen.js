// One leg: what it receives and why, its link, what it sends, and its feedback.

import { change, conferencePath, get, legPath, remove, unlessGone } from './api.js';
import { NEEDS_OFFER } from './diagnosis.js';
import { askForCaps, confirmKick } from './dialogs.js';
import { feedbackSection } from './feedback.js';
import { capsInForce, dotted, legName, sourceName } from './format.js';
import { linkSection } from './link.js';
import { noConference } from './lists.js';
import { button, finding, isolated, link, nothing } from './parts.js';
import { Peers } from './peers.js';
import { html } from './render.js';
import { href } from './route.js';
import { slotsSection } from './slots.js';
import { sourcesSection } from './sources.js';

/** @import { Screen, Shell, View } from './console.js' */
/** @import { Conference, Feedback, Leg, Sip, Slot, Source } from './types.js' */

/** @param {Sip} sip */
const sipLine = ({ address, user_agent: agent, source, transport, dialled }) =>
  html(
    'p',
    { class: 'quiet' },
    dialled ? 'SIP call to ' : 'SIP call from ',
    isolated(address),
    ` at ${source} by ${transport.toUpperCase()}`,
    agent && [' · ', isolated(agent)],
  );

/** @implements {Screen} */
export class LegScreen {
  #conference;
  #id;
  #path;
  #shell;
  #peers;
  /** Known once the leg has been seen. @type {string | undefined} */
  #name;
  #kicked = false;

  /** @param {string} conference @param {string} id @param {Shell} shell */
  constructor(conference, id, shell) {
    this.#conference = conference;
    this.#id = id;
    this.#path = legPath(conference, id);
    this.#shell = shell;
    this.#peers = new Peers(conference);
  }

  /** @returns {Promise<View>} */
  async load() {
    /** @type {[Conference | null, Leg | null, Feedback[] | null]} */
    const [conference, leg, feedback] = await Promise.all([
      unlessGone(get(conferencePath(this.#conference))),
      unlessGone(get(this.#path)),
      unlessGone(get(`${this.#path}/feedback`)),
    ]);
    if (!conference) return noConference(this.#conference);
    if (!leg || !feedback) return this.#gone();
    await this.#peers.refresh(leg);
    this.#name = legName(leg.id, leg.name);
    const caps = capsInForce(leg);
    return {
      title: this.#name,
      actions: [
        leg.slots.length > 0 && button('Cap…', 'Cap the leg', () => this.#capLeg(leg)),
        html(
          'button',
          { type: 'button', 'data-key': 'kick', class: 'danger', onclick: () => this.#kick() },
          'Kick…',
        ),
      ],
      body: [
        html(
          'p',
          { class: 'quiet' },
          dotted(
            `Id ${leg.id}`,
            leg.node && `on node ${leg.node}`,
            caps && `capped at ${caps}`,
            leg.dominant && 'has the floor',
          ),
        ),
        leg.sip && sipLine(leg.sip),
        leg.needs_offer && finding(NEEDS_OFFER),
        leg.slots.length > 0 && linkSection(leg),
        slotsSection(leg, feedback, this.#peers, (slot) => this.#capSlot(slot)),
        sourcesSection(leg, conference, this.#peers, (source) => this.#toggleMute(source)),
        feedbackSection(feedback, leg),
      ],
    };
  }

  /** @returns {View} */
  #gone() {
    let words = 'There is no such leg. It has left, or the link is wrong. ';
    if (this.#name)
      words = this.#kicked ? 'You kicked this leg. ' : 'This leg has left the conference. ';
    const back = link(href({ conference: this.#conference }), 'See who is there');
    return { title: this.#name ?? legName(this.#id), body: nothing(words, back), gone: true };
  }

  /** @param {string} part @param {object} changes */
  #change(part, changes) {
    return change(this.#path + part, changes).finally(this.#shell.refresh);
  }

  /** @param {Leg} leg */
  #capLeg(leg) {
    const title = ['Cap all that ', isolated(this.#name ?? ''), ' receives'];
    askForCaps(title, leg, (changes) => this.#change('', changes));
  }

  /** @param {Slot} slot */
  #capSlot(slot) {
    const title = [`Cap slot ${slot.index} of `, isolated(this.#name ?? '')];
    askForCaps(title, slot, (changes) => this.#change(`/slots/${slot.index}`, changes));
  }

  /** @param {Source} source */
  #toggleMute(source) {
    const failed = `${sourceName(source)} ${source.index} was not ${source.muted ? 'unmuted' : 'muted'}.`;
    this.#shell.attempt(this.#change(`/sources/${source.index}`, { muted: !source.muted }), failed);
  }

  #kick() {
    confirmKick(['Kick ', isolated(this.#name ?? ''), '?'], async () => {
      this.#kicked = (await unlessGone(remove(this.#path))) !== null;
      this.#shell.refresh();
    });
  }
}
