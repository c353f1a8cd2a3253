// The way from the bridge to a leg.

import { linkFindings } from './diagnosis.js';
import { ifKnown, milliseconds, percent, rate } from './format.js';
import { finding, section } from './parts.js';
import { html } from './render.js';

const METHODS = { transport_cc: 'Transport-cc', remb: 'REMB', reports: 'Reports' };

/** @param {import('./types.js').Leg} leg */
export function linkSection(leg) {
  const { link } = leg;
  const figures = [
    ['Being sent', link.method ? rate(link.bitrate) : '–'],
    ['Limit', link.limited_by ? ifKnown(link.estimate, rate) : 'None'],
    ['Loss', ifKnown(link.loss_percent, percent)],
    ['Round trip', ifKnown(leg.rtt_ms, milliseconds)],
    ['Queue', ifKnown(link.queue_ms, milliseconds)],
    ['Jitter', ifKnown(link.jitter_ms, milliseconds)],
    ['Repair', percent(link.repair_percent)],
    ['Measured by', link.method ? METHODS[link.method] : '–'],
  ];
  return section(
    'link',
    'Link to the leg',
    html(
      'dl',
      {},
      figures.map(([name, value]) => html('div', {}, html('dt', {}, name), html('dd', {}, value))),
    ),
    linkFindings(leg).map(finding),
  );
}
