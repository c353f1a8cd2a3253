// The size and frame rate at which a picture best fits a fallback's limits.

/** @import { Target } from './client-roster.js' */

/** Few, since each change of size costs a key frame. */
const SCALES = [1, 4 / 3, 1.5, 2, 8 / 3, 3, 4, 6, 8, 12, 16, 24, 32];

/** Under about this many bits a macroblock, a smaller picture looks better. */
const BITS_PER_MACROBLOCK = 16;

const MAX_FRAME_RATE = 30;

/** Slides keep their size down to this frame rate, since text must stay readable. */
const LEAST_SLIDES_FRAME_RATE = 2;

/** The highest TSTR index. It quarters the area, and the lowest quarters the frame rate. */
const SMOOTHEST = 31;

/** @param {(number | null | undefined)[]} limits */
const least = (...limits) => Math.min(...limits.map((limit) => limit ?? Infinity));

/**
 * @param {Target} target
 * @param {{width: number, height: number, frameRate?: number}} captured
 * @param {boolean} slides
 * @returns {{scale: number, frameRate: number}}
 */
export function scaling(target, { width, height, frameRate: capturedRate }, slides) {
  /** @param {number} scale */
  const sides = (scale) => [width, height].map((pixels) => Math.ceil(pixels / scale / 16));
  /** @param {number} scale */
  const area = (scale) => sides(scale)[0] * sides(scale)[1];
  const smooth = target.trade_off === null ? null : target.trade_off / SMOOTHEST;
  const fullRate = least(MAX_FRAME_RATE, capturedRate || null, target.max_frame_rate);
  const frameRate = smooth === null ? fullRate : fullRate / 4 ** ((1 - smooth) ** 2);

  const keepsSize = slides && smooth === null;
  const affordable = keepsSize ? null : least(target.max_bitrate) / BITS_PER_MACROBLOCK;
  const slowest = keepsSize ? least(LEAST_SLIDES_FRAME_RATE, frameRate) : frameRate;
  // Rounding up to whole macroblocks must not cost a step.
  const traded = smooth === null ? null : 1.1 * (area(1) / 4 ** (smooth ** 2));
  const perSecond = least(target.max_macroblock_rate, affordable);
  const most = least(target.max_frame_size, perSecond / slowest, traded);
  // Neither side may be longer than this (RFC 6184 and RFC 7741, under max-fs).
  const longest = Math.sqrt(8 * least(target.max_frame_size));
  const fits = (/** @type {number} */ scale) =>
    area(scale) <= most && Math.max(...sides(scale)) <= longest;
  const scale = SCALES.find(fits) ?? Math.max(...SCALES);
  return { scale, frameRate: least(frameRate, least(target.max_macroblock_rate) / area(scale)) };
}
