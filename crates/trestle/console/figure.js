// A bounding set, drawn as figure 1 of RFC 5104: packet rate across, net bit rate up.

import { binding, exhaustedAt, feasibleEdge, netRate } from './bounds.js';
import { number, rate } from './format.js';
import { html, svg } from './render.js';

/** @import { Peers } from './peers.js' */
/** @import { Bound, Conference, Point, Source } from './types.js' */

const [WIDTH, HEIGHT] = [460, 270];
const [LEFT, RIGHT, TOP, BOTTOM] = [52, WIDTH - 22, 28, HEIGHT - 42];

/** As many as figure.css has. */
const LINE_STYLES = 4;

/** What fits beside a line. The key has the whole name. */
const LABEL_CHARACTERS = 16;

/** A line of the larger text that a phone gets. */
const LABEL_HEIGHT = 18;

/** Round values from 0 to above `most`, so that an axis stays put while rates wobble. @param {number} most */
function ticks(most) {
  const decade = 10 ** Math.floor(Math.log10(most / 5));
  const step = decade * ([1, 2, 5].find((times) => 5 * times * decade >= most) ?? 10);
  return Array.from({ length: Math.floor(most / step) + 2 }, (_, at) => at * step);
}

/** The plane, wide enough for the lines to reach the axis unless `smaxpr` ends the region before. */
class Plane {
  /** @param {Source} source */
  constructor({ bounding_set: bounds, operating_point: point, max_packet_rate: smaxpr }) {
    const ends = bounds.map(exhaustedAt).filter(Number.isFinite);
    const reach = Math.min(Math.max(0, ...ends) || Infinity, 1.2 * (smaxpr ?? Infinity));
    const highest = Math.max(
      10_000,
      1.2 * (point?.bitrate ?? 0),
      ...bounds.map(({ bitrate }) => bitrate),
    );
    this.across = ticks(
      Math.max(10, 1.2 * (point?.packet_rate ?? 0), reach < Infinity ? reach : 0),
    );
    this.up = ticks(highest);
    /** @type {Point} */
    this.most = { packet_rate: Math.max(...this.across), bitrate: Math.max(...this.up) };
  }

  /** @param {number} packetRate */
  x(packetRate) {
    return LEFT + ((RIGHT - LEFT) * packetRate) / this.most.packet_rate;
  }

  /** @param {number} bitrate */
  y(bitrate) {
    return BOTTOM - ((BOTTOM - TOP) * bitrate) / this.most.bitrate;
  }
}

/** @param {string} kind @param {number} x1 @param {number} y1 @param {number} x2 @param {number} y2 */
const line = (kind, x1, y1, x2, y2) => svg('line', { class: kind, x1, y1, x2, y2 });

/** @param {string} kind @param {number} x @param {number} y @param {string} words */
const text = (kind, x, y, words) => svg('text', { class: kind, x, y }, words);

/** @param {Plane} plane */
function axes(plane) {
  const [unit, name] = plane.most.bitrate > 5e6 ? [1e6, 'Mbit/s'] : [1e3, 'kbit/s'];
  const short = new Intl.NumberFormat('en', {
    notation: plane.most.packet_rate < 1e5 ? 'standard' : 'compact',
  });
  return svg(
    'g',
    {},
    plane.up.map((value) => [
      line('grid', LEFT, plane.y(value), RIGHT, plane.y(value)),
      text('tick up', LEFT - 7, plane.y(value), number(value / unit)),
    ]),
    plane.across.map((value) => [
      line('axis', plane.x(value), BOTTOM, plane.x(value), BOTTOM + 4),
      text('tick across', plane.x(value), BOTTOM + 15, short.format(value)),
    ]),
    line('axis', LEFT, TOP, LEFT, BOTTOM),
    line('axis', LEFT, BOTTOM, RIGHT, BOTTOM),
    text('', 4, 9, `Net bit rate, ${name}`),
    text('across', (LEFT + RIGHT) / 2, HEIGHT - 8, 'Packets a second'),
  );
}

/** @param {Plane} plane @param {Source} source */
function region(plane, { bounding_set, max_packet_rate }) {
  const packet_rate = Math.min(plane.most.packet_rate, max_packet_rate ?? Infinity);
  const edge = feasibleEdge(bounding_set, { ...plane.most, packet_rate });
  const corners = edge.map((corner) => [plane.x(corner.packet_rate), plane.y(corner.bitrate)]);
  const points = [[LEFT, BOTTOM], ...corners, [corners[corners.length - 1][0], BOTTOM]].join(' ');
  return svg('polygon', { class: 'feasible', points });
}

/** @param {Plane} plane @param {Bound[]} bounds @param {Peers} peers */
function tuples(plane, bounds, peers) {
  let above = -Infinity;
  return bounds.map((bound, at) => {
    const end = Math.min(exhaustedAt(bound), plane.most.packet_rate);
    // Lines bind from left to right in this order, and often lie close. So their labels are spread.
    const along = (end * (at + 0.6)) / (bounds.length + 0.8);
    const highest = Math.max(...bounds.map((each) => netRate(each, along)));
    const name = [...peers.name(bound.owner)];
    const label = name.slice(0, LABEL_CHARACTERS).join('') + (name[LABEL_CHARACTERS] ? '…' : '');
    const [x, y] = [plane.x(along), plane.y(netRate(bound, along))];
    above = Math.max(plane.y(highest) - 14, above + LABEL_HEIGHT);
    return svg(
      'g',
      { class: `tuple style-${at % LINE_STYLES}` },
      line('limit', LEFT, plane.y(bound.bitrate), plane.x(end), plane.y(netRate(bound, end))),
      line('leader', x, y, x + 8, above),
      text('label', x + 11, above - 3, label),
    );
  });
}

/** @param {Source} source */
function fits(source) {
  const [point, bound] = [source.operating_point, binding(source)];
  if (!point) return true;
  if (point.packet_rate > (source.max_packet_rate ?? Infinity)) return false;
  return !bound || point.bitrate <= netRate(bound, point.packet_rate);
}

/** @param {Source} source @param {Peers} peers */
function plot(source, peers) {
  const { operating_point: point, max_packet_rate: smaxpr } = source;
  const plane = new Plane(source);
  const wall = smaxpr !== null && smaxpr <= plane.most.packet_rate && plane.x(smaxpr);
  const label = 'The bounding set: net bit rate over packet rate. The key below gives its figures.';
  return svg(
    'svg',
    { class: 'plot', viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: 'img', 'aria-label': label },
    region(plane, source),
    axes(plane),
    tuples(plane, source.bounding_set, peers),
    wall !== false && [
      line('smaxpr', wall, TOP, wall, BOTTOM),
      text('across', wall, TOP - 8, 'smaxpr'),
    ],
    point &&
      svg('circle', {
        class: fits(source) ? 'point' : 'point outside',
        cx: plane.x(point.packet_rate),
        cy: plane.y(point.bitrate),
        r: 5,
      }),
  );
}

/** @param {SVGElement} mark @param {import('./render.js').Content[]} words */
const entry = (mark, ...words) =>
  html(
    'li',
    {},
    svg('svg', { viewBox: '0 0 24 12', 'aria-hidden': 'true' }, mark),
    html('span', {}, ...words),
  );

/** @param {Source} source @param {Conference} conference @param {Peers} peers */
function key(source, conference, peers) {
  const { bounding_set: bounds, operating_point: point, max_packet_rate: smaxpr } = source;
  const measured = conference.rate_policy === 'layered' ? 'the lowest layer' : 'the whole stream';
  return html(
    'ul',
    {},
    bounds.map((bound, at) =>
      entry(
        line(`limit style-${at % LINE_STYLES}`, 0, 6, 24, 6),
        peers.link(bound.owner),
        `: ${rate(bound.bitrate)}, less ${bound.overhead}\u00a0bytes a packet.`,
        bounds.length > 1 && point && bound === binding(source) && ' It binds now.',
      ),
    ),
    smaxpr !== null &&
      entry(line('smaxpr', 0, 6, 24, 6), `At most ${number(smaxpr)} packets a second (smaxpr).`),
    entry(
      svg('rect', { class: 'feasible', width: 24, height: 12 }),
      bounds.length > 0
        ? 'Feasible: within every receiver’s limit.'
        : 'Feasible: no receiver sets a limit.',
    ),
    point &&
      entry(
        svg('circle', { class: fits(source) ? 'point' : 'point outside', cx: 12, cy: 6, r: 5 }),
        `Operating point, ${measured}: ${rate(point.bitrate)} in ${number(point.packet_rate)} packets a second.`,
        !fits(source) && ' It is outside the feasible region.',
      ),
  );
}

/** @param {Source} source @param {Conference} conference @param {Peers} peers */
export const figure = (source, conference, peers) =>
  html(
    'figure',
    {},
    html('h4', {}, 'Bounding set'),
    plot(source, peers),
    html('figcaption', {}, key(source, conference, peers)),
  );
