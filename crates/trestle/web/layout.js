// How large tiles are, and how tall a picture each can use.

/**
 * @typedef {{width: number, height: number}} Size
 *
 * @typedef {object} Featuring One large tile, and the others in a strip.
 * @property {boolean} beside The strip is at its side, and not beneath it.
 * @property {Size} featured
 * @property {Size} strip
 * @property {Size} rest The size of each tile in the strip.
 */

export const GAP = 8;
const ASPECT = 16 / 9;
/** Below this a name does not fit, so the tiles scroll instead. */
const MIN_WIDTH = 100;
/** A strip grows until its tiles are this wide, at which a face can be read. */
const GOOD_WIDTH = 136;
/** The parts of the width or height that a strip may take, from the least. */
const STRIP_SHARES = [0.18, 0.22, 0.26, 0.3, 0.34];
/** What is left for a scroll bar beside tiles that scroll. */
const SCROLL_BAR = 16;

/** @param {number} length @param {number} parts */
const share = (length, parts) => (length - GAP * (parts - 1)) / parts;
/** @param {number} each @param {number} parts */
const span = (each, parts) => parts * (each + GAP) - GAP;
/** How many fit in a length. @param {number} length @param {number} each */
const fitting = (length, each) => Math.max(1, Math.floor((length + GAP) / (each + GAP)));
/** @param {number} width @param {number} height @returns {Size} */
const whole = (width, height) => ({ width: Math.floor(width), height: Math.floor(height) });
/** An upright phone has height to spare, so its tiles may be cropped as far as a square. @param {Size} area */
const leastAspect = ({ width, height }) => (height > width ? 1 : ASPECT);

/** The largest tiles of which `count` fit, however small. @param {Size} area @param {number} count @param {number} aspect The least. */
function largest(area, count, aspect) {
  let best = whole(0, 0);
  for (let columns = 1; columns <= count; columns++) {
    const width = share(area.width, columns);
    const height = Math.min(share(area.height, Math.ceil(count / columns)), width / aspect);
    const size = whole(Math.min(width, height * ASPECT), height);
    if (height > 0 && size.width * size.height > best.width * best.height) best = size;
  }
  return best;
}

/** The size of each of `count` tiles. They scroll only if they would be too small. @param {Size} area @param {number} count */
export function tileSize(area, count, aspect = leastAspect(area)) {
  const size = largest(area, count, aspect);
  if (size.width >= MIN_WIDTH) return size;
  const room = area.width - SCROLL_BAR;
  const width = share(room, fitting(room, MIN_WIDTH));
  return whole(width, width / ASPECT);
}

/** Puts the strip where it leaves the featured picture largest. @param {Size} area @param {number} others */
export function featuredSizes(area, others) {
  if (others === 0) return { beside: true, featured: area, strip: whole(0, 0), rest: whole(0, 0) };
  const [beside, beneath] = [true, false].map((side) => withStrip(area, others, side));
  /** A strip that need not scroll counts for more than any size. @param {Featuring} way */
  const worth = ({ featured, strip, rest }) => {
    const room = fitting(strip.width, rest.width) * fitting(strip.height, rest.height);
    return Math.min(featured.width, featured.height * ASPECT) + (room >= others ? area.width : 0);
  };
  return area.width > area.height && worth(beside) >= worth(beneath) ? beside : beneath;
}

/** @param {Size} area @param {number} others @param {boolean} beside @returns {Featuring} */
function withStrip(area, others, beside) {
  const aspect = leastAspect(area);
  const length = beside ? area.width : area.height;
  // The strip also gets what the featured picture has no use for.
  const spare = length - GAP - (beside ? area.height * ASPECT : area.width / ASPECT);
  const rooms = STRIP_SHARES.map((part) => Math.max(part * length, spare)).map((thickness) =>
    beside ? whole(thickness, area.height) : whole(area.width, thickness),
  );
  const room =
    rooms.find((each) => largest(each, others, aspect).width >= GOOD_WIDTH) ??
    rooms[rooms.length - 1];
  // However few they are, the others stay plainly smaller than the featured one.
  const rest = tileSize(room, beside ? others : Math.max(others, 2), aspect);

  const [columns, rows] = [fitting(room.width, rest.width), fitting(room.height, rest.height)];
  let strip = room;
  if (columns * rows >= others) {
    const used = beside ? Math.ceil(others / rows) : Math.min(columns, others);
    strip = whole(span(rest.width, used), span(rest.height, Math.ceil(others / used)));
  }
  const left = beside
    ? whole(area.width - strip.width - GAP, area.height)
    : whole(area.width, area.height - strip.height - GAP);
  const featured = whole(
    Math.min(left.width, left.height * ASPECT),
    Math.min(left.height, left.width / aspect),
  );
  return { beside, featured, strip, rest };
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
