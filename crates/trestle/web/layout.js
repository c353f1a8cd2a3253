// How large tiles are, and how tall a picture each can use.

/** @typedef {{width: number, height: number}} Size */

export const GAP = 8;
const ASPECT = 16 / 9;
/** Below this a name and its buttons do not fit, so the grid scrolls instead. */
const MIN_WIDTH = 160;
/** The part of the height that the other tiles get beneath a featured one. */
const STRIP = 0.22;

/** The largest size at which `count` tiles fit. @param {Size} area @param {number} count @returns {Size} */
export function tileSize(area, count) {
  const share = (/** @type {number} */ length, /** @type {number} */ parts) =>
    (length - GAP * (parts - 1)) / parts;
  let width = share(area.width, Math.max(1, Math.floor(area.width / (MIN_WIDTH + GAP))));
  for (let columns = 1; columns <= count; columns++) {
    const tallest = share(area.height, Math.ceil(count / columns));
    width = Math.max(width, Math.min(share(area.width, columns), tallest * ASPECT));
  }
  return { width: Math.floor(width), height: Math.floor(width / ASPECT) };
}

/** One tile across the top, and `others` beneath it. @param {Size} area @param {number} others */
export function featuredSizes(area, others) {
  const height = Math.floor(Math.min(area.height * (1 - STRIP) - GAP, area.width));
  const rest = tileSize({ width: area.width, height: area.height - height - GAP }, others);
  return { featured: { width: area.width, height }, rest };
}

/**
 * Encodings are a factor of two apart, so this cap picks the one nearest to the tile's own height.
 * It moves in steps, so that resizing a window asks for few key frames.
 * @param {Size} size
 * @param {number} pixelRatio
 */
export function usefulHeight({ width, height }, pixelRatio) {
  const step = 90;
  return Math.ceil((Math.min(height, width / ASPECT) * pixelRatio * Math.SQRT2) / step) * step;
}
