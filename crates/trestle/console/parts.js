// Pieces that several views are made of.

import { html } from './render.js';

/** @import { Content } from './render.js' */
/** @import { Finding } from './diagnosis.js' */

/** Isolated, so that a name cannot turn the text around it. @param {string} name */
export const isolated = (name) => html('bdi', {}, name);

/** @param {string} target @param {string} name */
export const link = (target, name) => html('a', { href: target }, isolated(name));

/** A second, fainter line. @param {Content} content */
export const aside = (content) => content && html('small', {}, content);

/** @param {Content[]} content */
export const nothing = (...content) => html('p', { class: 'nothing' }, ...content);

/** @param {string} text @param {string} label Says what it acts on. @param {() => void} onclick */
export const button = (text, label, onclick) =>
  html('button', { type: 'button', 'aria-label': label, onclick }, text);

/** @param {string} id @param {string} title @param {Content[]} content */
export const section = (id, title, ...content) =>
  html('section', { id, 'data-key': id }, html('h2', {}, title), ...content);

/** A section with buttons beside its title. @param {string} id @param {string} title @param {Content} actions @param {Content[]} content */
export const sectionWith = (id, title, actions, ...content) =>
  html(
    'section',
    { id, 'data-key': id },
    html('div', { class: 'heading' }, html('h2', { tabindex: -1 }, title), actions),
    ...content,
  );

/** @param {Finding} finding */
export const finding = ({ tone, label, text }) =>
  html('p', { class: `finding ${tone}` }, html('strong', {}, label), text && [' ', text]);

/**
 * On a narrow screen each row becomes a card, with the headings as its labels.
 * @param {string[]} headings
 * @param {{key?: string | number, cells: Content[]}[]} rows
 */
export function table(headings, rows) {
  const head = headings.map((heading) => html(heading ? 'th' : 'td', {}, heading));
  const body = rows.map(({ key, cells }) =>
    html(
      'tr',
      { 'data-key': key },
      cells.map((cell, at) => html('td', { 'data-label': headings[at] }, html('div', {}, cell))),
    ),
  );
  return html('table', {}, html('thead', {}, html('tr', {}, head)), html('tbody', {}, body));
}
