// What a leg receives, slot by slot.

import { slotFindings } from './diagnosis.js';
import { capsInForce, count, dotted, rate, size, sourceName } from './format.js';
import { aside, button, finding, nothing, section, table } from './parts.js';
import { legOf } from './peers.js';
import { html } from './render.js';
import { senderFindings } from './sender.js';

/** @import { Peers } from './peers.js' */
/** @import { Feedback, Leg, Slot, Source } from './types.js' */

/** @param {Slot} slot @param {Peers} peers */
function origin(slot, peers) {
  if (slot.mixed) {
    const speakers = slot.speakers.flatMap((id, at) => [at > 0 && ', ', peers.link(legOf(id))]);
    return ['A mix', aside(speakers.length > 0 ? speakers : 'Nobody talks')];
  }
  if (!slot.source) return '–';
  const source = peers.source(slot.source);
  return [
    peers.link(legOf(slot.source)),
    aside(dotted(source?.slides && sourceName(source), slot.pin && 'Pinned')),
  ];
}

/** What flows, and beneath it the best that the sender has. @param {Slot} slot @param {Source} [source] */
function picture(slot, source) {
  const flows = slot.codec !== null;
  if (slot.kind === 'audio') return flows ? dotted(slot.codec, rate(slot.bitrate)) : '–';

  const encodings = (source?.encodings ?? []).filter(({ layers }) => layers.at(-1)?.bitrate);
  const layers = encodings.find(({ height }) => height === slot.height)?.layers ?? [];
  const layer = layers.find(({ temporal_layer }) => temporal_layer === slot.temporal_layer);
  const top = layers.at(-1)?.temporal_layer;
  const best = encodings.sort((a, b) => (b.height ?? 0) - (a.height ?? 0))[0];
  return [
    flows
      ? dotted(
          size(slot),
          `layer\u00a0${slot.temporal_layer ?? 0}${top ? `\u00a0of\u00a0${top}` : ''}`,
        )
      : 'Nothing',
    aside(
      flows &&
        dotted(slot.codec, layer && `${Math.round(layer.frame_rate)}\u00a0fps`, rate(slot.bitrate)),
    ),
    aside(best && size(best) && best.height !== slot.height && `The sender has ${size(best)}`),
  ];
}

/** @param {Leg} leg @param {Peers} peers */
function unseen({ cannot_see }, peers) {
  return cannot_see.map(({ source, detail }) =>
    finding({
      tone: 'bad',
      label: 'Cannot see',
      text: [peers.link(legOf(source)), `: ${detail}.`],
    }),
  );
}

/** @param {Leg} leg @param {Feedback[]} feedback @param {Peers} peers @param {(slot: Slot) => void} cap */
export function slotsSection(leg, feedback, peers, cap) {
  const row = (/** @type {Slot} */ slot) => {
    const source = peers.source(slot.source);
    const findings = [
      ...slotFindings(slot, leg, feedback),
      ...(source ? senderFindings(source, peers) : []),
    ];
    const caps = capsInForce(slot);
    const cells = [
      [`Slot\u00a0${slot.index}`, aside(slot.kind)],
      origin(slot, peers),
      slot.state === 'empty' ? '–' : picture(slot, source),
      findings.map(finding),
      slot.kind === 'video' && [
        button('Cap…', `Cap slot ${slot.index}`, () => cap(slot)),
        aside(caps && `at ${caps}`),
      ],
    ];
    return { key: slot.index, cells };
  };
  const isSpare = (/** @type {Slot} */ slot) =>
    slot.state === 'empty' && !slot.no_picture && !slot.pin && !capsInForce(slot);
  const shown = ['video', 'audio'].flatMap((kind) =>
    leg.slots.filter((slot) => slot.kind === kind && !isSpare(slot)),
  );
  const spare = leg.slots.filter(isSpare).length;
  return section(
    'slots',
    'Receives',
    leg.slots.length === 0 && nothing('This leg only sends.'),
    shown.length > 0 && table(['Slot', 'From', 'Gets', 'What limits it', ''], shown.map(row)),
    spare > 0 &&
      html('p', { class: 'quiet' }, `${count(spare, 'slot')} empty, for want of a source.`),
    unseen(leg, peers),
  );
}
