// A conference's recordings, and the button that starts and stops one.

import { conferencePath, create, failure, get, post } from './api.js';
import { announce } from './banners.js';
import { bytes, number, time } from './format.js';
import { aside, button, finding, nothing, sectionWith, table } from './parts.js';
import { html } from './render.js';

/** @import { Shell } from './console.js' */
/** @import { Recording } from './types.js' */

/** A year of weekly meetings. */
const MOST_SHOWN = 52;

/** @param {Recording} recording */
function row({ id, state, started_at, bytes: size, files }) {
  const isRunning = state === 'recording';
  const label = isRunning ? 'Recording' : 'Stopped';
  const cells = [
    [time(started_at), ' ', aside(id)],
    finding({ tone: isRunning ? 'bad' : 'idle', label, text: '' }),
    number(files.length),
    bytes(size),
  ];
  return { key: id, cells };
}

export class Recordings {
  #path;
  #shell;
  #isBusy = false;

  /** @param {string} conference @param {Shell} shell */
  constructor(conference, shell) {
    this.#path = `${conferencePath(conference)}/recordings`;
    this.#shell = shell;
  }

  /** A failure is told in its place, so that it does not hide the legs. */
  async section() {
    /** @type {Recording[]} */
    let all;
    try {
      all = await get(this.#path);
    } catch (error) {
      return sectionWith('recordings', 'Recordings', null, nothing(failure(error)));
    }
    const rows = all.sort((a, b) => b.started_at - a.started_at).slice(0, MOST_SHOWN).map(row);
    const rest = all.length > MOST_SHOWN ? 'lists the older ones, and fetches' : 'fetches';
    const list = [
      table(['Started', 'State', 'Files', 'Size'], rows),
      html('p', { class: 'quiet' }, html('code', {}, 'trestle recording'), ` ${rest} their files.`),
    ];
    return sectionWith(
      'recordings',
      'Recordings',
      this.#button(all.find(({ state }) => state === 'recording')),
      rows.length > 0 ? list : nothing('Nothing has been recorded.'),
    );
  }

  /** One button does both, and so keeps the focus. @param {Recording} [running] */
  #button(running) {
    const text = running ? 'Stop recording' : 'Start recording';
    const request = running
      ? () => post(`${this.#path}/${encodeURIComponent(running.id)}/stop`)
      : () => create(this.#path, {});
    const act = async () => {
      this.#isBusy = true;
      await request().finally(() => (this.#isBusy = false));
      announce(running ? 'The recording has stopped.' : 'The recording has started.');
      this.#shell.refresh();
    };
    const failed = `The recording could not be ${running ? 'stopped' : 'started'}.`;
    return button(text, text, () => this.#isBusy || this.#shell.attempt(act(), failed));
  }
}
