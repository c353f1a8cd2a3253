// The list of conferences and the list of a conference's legs, a page at a time.

import { CONFERENCES, conferencePath, get, getPage, unlessGone } from './api.js';
import { summary } from './diagnosis.js';
import {
  count,
  dotted,
  ifKnown,
  legName,
  milliseconds,
  number,
  percent,
  rate,
  sourceName,
} from './format.js';
import { Links } from './links.js';
import { askForConference } from './new-conference.js';
import { nodesSection } from './nodes.js';
import { aside, button, finding, isolated, link, nothing, table } from './parts.js';
import { Recordings } from './recordings.js';
import { html } from './render.js';
import { href } from './route.js';
import { Search } from './search.js';

/** @import { Screen, Shell, View } from './console.js' */
/** @import { Route } from './route.js' */
/** @import { Conference, Leg } from './types.js' */

/** About what a tall screen holds. A leg with many slots is over 10 kB of JSON. */
const PAGE = 25;

/** @param {string} id @returns {View} */
export function noConference(id) {
  const back = link(href({}), 'See all conferences');
  return {
    title: id,
    body: nothing('This conference has ended, or never existed. ', back),
    gone: true,
  };
}

/** @param {Route} route @param {string | null} next */
function pager({ conference, after }, next) {
  if (!after && !next) return null;
  return html(
    'nav',
    { class: 'pager', 'aria-label': 'Pages' },
    after && html('a', { href: href({ conference }) }, 'First page'),
    next &&
      html(
        'a',
        { href: href({ conference, after: next }), rel: 'next', 'data-key': 'next' },
        'Next page',
      ),
  );
}

/** @param {Conference[]} conferences */
function conferenceTable(conferences) {
  const rows = conferences.map(({ id, legs, rate_policy, video_codecs }) => ({
    key: id,
    cells: [link(href({ conference: id }), id), number(legs), rate_policy, video_codecs.join(', ')],
  }));
  return table(['Conference', 'Legs', 'Rate policy', 'Video formats'], rows);
}

/** @param {Leg} leg */
function sends({ sources }) {
  const names = sources.flatMap((source) => {
    if (source.encodings.length === 0) return [];
    if (source.muted) return `${sourceName(source)} (muted)`;
    const flowing = source.encodings.filter(({ layers }) => layers.at(-1)?.bitrate);
    const height = Math.max(0, ...flowing.map((encoding) => encoding.height ?? 0));
    return source.live ? sourceName(source) + (height ? `\u00a0${height}p` : '') : [];
  });
  return dotted(...names) || '–';
}

/** @param {Leg} leg */
function receives({ slots }) {
  const flowing = slots.filter((slot) => slot.codec !== null);
  if (flowing.length === 0) return '–';
  const pictures = flowing.filter((slot) => slot.kind === 'video').length;
  const bitrate = flowing.reduce((sum, slot) => sum + slot.bitrate, 0);
  return dotted(pictures > 0 ? count(pictures, 'picture') : 'Audio', rate(bitrate));
}

/** @param {string} conference @param {Leg[]} legs */
function legTable(conference, legs) {
  const rows = legs.map((leg) => {
    const findings = summary(leg);
    const cells = [
      [
        link(href({ conference, leg: leg.id }), legName(leg.id, leg.name)),
        ' ',
        aside(leg.sip && isolated(leg.sip.address)),
        aside(leg.dominant && 'has the floor'),
      ],
      sends(leg),
      receives(leg),
      ifKnown(leg.link.loss_percent, percent),
      ifKnown(leg.rtt_ms, milliseconds),
      findings.length > 0 ? findings.map(finding) : '–',
    ];
    return { key: leg.id, cells };
  });
  return table(['Leg', 'Sends', 'Receives', 'Loss', 'Round trip', 'What limits it'], rows);
}

const PAST_THE_END = 'Nothing is left on this page.';

/** @param {Route} route @returns {Screen} */
export function conferencesScreen(route) {
  const search =
    route.find &&
    new Search(CONFERENCES, route, ({ id }) => ({ name: id, route: { conference: id } }));
  const list = async () => {
    const { items, next } = await getPage(CONFERENCES, PAGE, route.after);
    const none = route.after ? PAST_THE_END : 'This bridge has no conferences.';
    const nodes = route.after ? null : await nodesSection();
    return [items.length > 0 ? conferenceTable(items) : nothing(none), pager(route, next), nodes];
  };
  return {
    load: async () => ({
      title: 'Conferences',
      actions: button('New conference…', 'New conference', askForConference),
      search: 'Conference id',
      body: await (search ? search.advance() : list()),
    }),
  };
}

/** @param {string} id @param {Route} route @param {Shell} shell @returns {Screen} */
export function legsScreen(id, route, shell) {
  const parts = route.find ? [] : [new Links(id, shell), new Recordings(id, shell)];
  const path = `${conferencePath(id)}/legs`;
  const search =
    route.find &&
    new Search(path, route, (leg) => ({
      name: legName(leg.id, leg.name),
      route: { conference: id, leg: leg.id },
    }));
  const list = async () => {
    const { items, next } = await getPage(path, PAGE, route.after);
    const none = route.after ? PAST_THE_END : 'Nobody is in this conference.';
    return [items.length > 0 ? legTable(id, items) : nothing(none), pager(route, next)];
  };
  return {
    async load() {
      const [conference, body, sections] = await Promise.all([
        unlessGone(get(conferencePath(id))),
        unlessGone(search ? search.advance() : list()),
        Promise.all(parts.map((part) => part.section())),
      ]);
      if (!conference || !body) return noConference(id);
      const facts = dotted(count(conference.legs, 'leg'), `rate policy ${conference.rate_policy}`);
      return {
        title: id,
        search: 'Name or leg id',
        body: [html('p', { class: 'quiet' }, facts), ...body, sections],
      };
    },
  };
}
