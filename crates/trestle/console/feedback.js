// The recent feedback on a leg, both ways.

import { count, duration, number, rate, size, sourceName } from './format.js';
import { aside, nothing, section, table } from './parts.js';
import { html } from './render.js';

/** @import { Feedback, Leg } from './types.js' */

/** @type {Record<string, (value: number | null) => string>} */
const MEANINGS = {
  nack: (packets) => `Resend ${count(packets ?? 0, 'packet')}`,
  pli: () => 'The picture is lost',
  sli: () => 'Part of a picture is lost',
  rpsi: () => 'This picture arrived whole',
  fir: (request) => `Send a key frame (request ${request})`,
  tmmbr: (bitrate) => (bitrate ? `Send at most ${rate(bitrate)}` : 'Pause'),
  tmmbn: (bitrate) => (bitrate === null ? 'No limit is in force' : `The limit is ${rate(bitrate)}`),
  tstr: (index) => `Use trade-off ${index} (0 is sharp, 31 smooth)`,
  tstn: (index) => `The trade-off is ${index}`,
  vbcm: () => 'A report from the decoder',
  lrr: (layer) => `Refresh layer ${layer}`,
  remb: (bitrate) => `The link carries ${rate(bitrate ?? 0)}`,
};

const WAYS = { sent: 'To the leg', heeded: 'From the leg', suppressed: 'From the leg' };

/** @param {number | null} ssrc @param {Leg} leg */
function stream(ssrc, leg) {
  if (ssrc === null) return '–';
  const slot = leg.slots.find((each) => each.ssrc === ssrc);
  if (slot) return `Slot ${slot.index}`;
  for (const source of leg.sources) {
    const encoding = source.encodings.find((each) => each.ssrc === ssrc);
    if (encoding) return [`${sourceName(source)} ${source.index}`, aside(size(encoding))];
  }
  return `SSRC ${ssrc}`;
}

/** @param {Feedback[]} feedback @param {Leg} leg */
export function feedbackSection(feedback, leg) {
  const rows = feedback.map(({ type, outcome, ssrc, value, count: times, age_ms }) => ({
    cells: [
      `${duration(age_ms / 1000)} ago`,
      [WAYS[outcome], aside(outcome === 'suppressed' && 'Led to nothing new')],
      [html('code', {}, type.toUpperCase()), ' ', MEANINGS[type]?.(value)],
      stream(ssrc, leg),
      number(times),
    ],
  }));
  return section(
    'feedback',
    'Recent feedback',
    rows.length > 0
      ? table(['Last', 'Way', 'Message', 'About', 'Times'], rows)
      : nothing('None yet. Reports and transport-cc are not listed.'),
  );
}
