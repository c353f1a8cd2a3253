// The arithmetic of a bounding set (RFC 5104 section 3.5.4.2).

/** @import { Bound, Point, Source } from './types.js' */

/** The net bit rate that a tuple leaves. @param {Bound} bound @param {number} packetRate */
export const netRate = ({ bitrate, overhead }, packetRate) => bitrate - 8 * overhead * packetRate;

/** The packet rate at which overhead takes all of a tuple's rate. @param {Bound} bound */
export const exhaustedAt = ({ bitrate, overhead }) => bitrate && bitrate / (8 * overhead);

/** The tuple that leaves least. @param {Bound[]} bounds @param {number} packetRate @returns {Bound | undefined} */
export const tightestAt = (bounds, packetRate) =>
  [...bounds].sort((a, b) => netRate(a, packetRate) - netRate(b, packetRate))[0];

/** The tuple that binds at a source's operating point. @param {Source} source */
export const binding = (source) =>
  tightestAt(source.bounding_set, source.operating_point?.packet_rate ?? 0);

/**
 * The corners of the feasible region's upper edge, from left to right.
 * @param {Bound[]} bounds By rising overhead, as the API gives them.
 * @param {Point} most Where the region is cut off if no tuple does so before.
 * @returns {Point[]}
 */
export function feasibleEdge(bounds, most) {
  const end = Math.min(most.packet_rate, ...bounds.map(exhaustedAt));
  const crossings = bounds
    .slice(1)
    .map(
      (next, at) =>
        (next.bitrate - bounds[at].bitrate) / (8 * (next.overhead - bounds[at].overhead)),
    );
  return [0, ...crossings.filter((at) => at > 0 && at < end), end].map((packet_rate) => ({
    packet_rate,
    bitrate: Math.min(most.bitrate, ...bounds.map((bound) => netRate(bound, packet_rate))),
  }));
}
