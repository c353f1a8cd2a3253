// The chat panel.

import { find, setText, stamp } from './dom.js';
import { announce } from './notices.js';
import { showBadge } from './panels.js';
import { clock, nameOf, trouble } from './words.js';

/** @import { Panels } from './panels.js' */
/** @import { Call, Message } from './trestle-client.js' */

/** The page keeps this many, which is a million characters at worst. */
const MAX_MESSAGES = 500;
/** One author's messages within this time stand under one heading. */
const RUN_MS = 120_000;
/** How much of a message is announced. The rest is in the panel. */
const MAX_ANNOUNCED = 200;
/** Someone this near the end of the log is following it, and not reading back. */
const FOLLOWING_PX = 40;

export class Chat {
  #log = find('#messages');
  #draft = find('#draft', HTMLTextAreaElement);
  /** The message that has the latest heading. @type {Message | null} */
  #heading = null;
  #unread = 0;
  #wasOpen = false;
  /** Messages go one at a time, so that they keep their order. */
  #sending = Promise.resolve();
  #call;
  #panels;

  /** @param {Call} call @param {Panels} panels */
  constructor(call, panels) {
    this.#call = call;
    this.#panels = panels;
    call.addEventListener('chat', (event) =>
      this.#add(/** @type {CustomEvent<Message>} */ (event).detail),
    );
    find('#chat-form').addEventListener('submit', (event) => this.#submit(event));
    this.#draft.addEventListener('keydown', (event) => {
      if (event.key === 'Enter' && !event.shiftKey && !event.isComposing) this.#submit(event);
    });
  }

  show() {
    const isOpen = this.#panels.isOpen('chat');
    if (isOpen && !this.#wasOpen) {
      this.#unread = 0;
      this.#log.scrollTop = this.#log.scrollHeight;
    }
    this.#wasOpen = isOpen;
    showBadge('chat', this.#unread, 'unread');
  }

  /** @param {Message} message */
  #add(message) {
    const { leg, text, at, own } = message;
    const log = this.#log;
    const follows = log.scrollHeight - log.scrollTop - log.clientHeight < FOLLOWING_PX;
    const continues = this.#heading?.leg === leg && at - this.#heading.at < RUN_MS;
    if (!continues) this.#heading = message;

    const item = stamp('#message');
    item.classList.toggle('own', own);
    item.classList.toggle('continued', continues);
    setText(find('.name', HTMLElement, item), own ? 'You' : nameOf(message));
    setText(find('time', HTMLElement, item), clock(at));
    // A message of empty lines would push everyone else's out of sight.
    setText(find('.text', HTMLElement, item), text.replace(/\n\s*\n/g, '\n\n'));
    log.append(item);
    if (log.children.length > MAX_MESSAGES) log.children[0].remove();
    if (follows || own) log.scrollTop = log.scrollHeight;
    if (own) return;

    const isOpen = this.#panels.isOpen('chat');
    const letters = [...text];
    const start = letters.slice(0, MAX_ANNOUNCED).join('');
    announce(nameOf(message), `: ${start}${start === text ? '' : '…'}`, { shown: !isOpen });
    if (!isOpen) this.#unread++;
  }

  /** @param {Event} event */
  #submit(event) {
    event.preventDefault();
    const text = this.#draft.value.trim();
    if (!text) return;
    this.#draft.value = '';
    setText(find('#chat-trouble'), '');
    this.#sending = this.#sending
      .then(() => this.#call.chat(text))
      .catch((error) => {
        this.#draft.value = [this.#draft.value, text].filter(Boolean).join('\n');
        setText(find('#chat-trouble'), trouble('send that', error));
      });
  }
}
