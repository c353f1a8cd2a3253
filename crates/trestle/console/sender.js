// What is wrong at a sender. It spoils the picture of every viewer, also of one that nothing limits.

import { binding } from './bounds.js';
import { NOTABLE_LOSS_PERCENT } from './diagnosis.js';
import { percent, rate } from './format.js';

/** @import { Finding } from './diagnosis.js' */
/** @import { Peers } from './peers.js' */
/** @import { Source } from './types.js' */

/** A sender that uses less than this share of what it is allowed is held back by something else. */
const NEAR_LIMIT = 0.25;

/** Payload only. @param {Source} source */
export const sentRate = (source) =>
  source.encodings.reduce((sum, { layers }) => sum + (layers.at(-1)?.bitrate ?? 0), 0);

/** @param {Source} source @param {Peers} peers @returns {Finding[]} */
export function senderFindings(source, peers) {
  if (source.muted)
    return [{ tone: 'idle', label: 'Muted', text: 'The bridge passes none of it on.' }];
  if (!source.live)
    return [{ tone: 'idle', label: 'Not sending', text: 'Nothing comes from the sender.' }];

  /** @type {Finding[]} */
  const findings = [];
  const loss = peers.uplinkLoss(source);
  if (loss >= NOTABLE_LOSS_PERCENT) {
    const text = `${percent(loss)} of its packets are lost on the way to the bridge, before repair.`;
    findings.push({ tone: 'bad', label: 'Sender’s loss', text });
  }
  const asked = source.requested_bitrate;
  if (asked !== null && sentRate(source) >= NEAR_LIMIT * asked) {
    // A limit of 0 pauses its own slot, and is never passed on.
    const bound = binding(source);
    const owner = bound?.bitrate ? bound.owner : null;
    const text = [
      `It is asked to send at most ${rate(asked)}.`,
      owner && [' The tightest limit on it is that of ', peers.link(owner), '.'],
    ];
    findings.push({ tone: 'limited', label: 'Sender held back', text });
  }
  return findings;
}
