// What each video slot delivers: the receiver's own figures, and what only the bridge knows.

/** @import { Leg } from './client-leg.js' */

/**
 * @typedef {object} Quality
 * @property {number | null} width
 * @property {number | null} height
 * @property {number} frameRate Frames decoded a second.
 * @property {number} bitrate Payload, in bit/s.
 * @property {number | null} temporalLayer The highest that flows.
 * @property {string | null} limitedBy Why the slot gets less than the best that its source has.
 */

/** @param {Leg} leg @returns {Promise<Map<string, Quality>>} By source id. */
export async function measure(leg) {
  const { slots } = await leg.view();
  const qualities = new Map();
  for (const slot of slots) {
    if (slot.kind !== 'video' || !slot.source) continue;
    /** @type {RTCInboundRtpStreamStats | undefined} */
    let inbound;
    (await leg.receiver(slot.mid)?.getStats())?.forEach((stats) => {
      if (stats.type === 'inbound-rtp') inbound = stats;
    });
    qualities.set(slot.source, {
      width: inbound?.frameWidth ?? slot.width,
      height: inbound?.frameHeight ?? slot.height,
      frameRate: inbound?.framesPerSecond ?? 0,
      bitrate: slot.bitrate,
      temporalLayer: slot.temporal_layer,
      limitedBy: slot.limited_by,
    });
  }
  return qualities;
}
