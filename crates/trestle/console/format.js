// Figures as text. A figure and its unit stay on one line.

/** @param {number} value */
export const number = (value) => Math.round(value).toLocaleString('en');

/** @param {number} bitrate In bit/s. */
export function rate(bitrate) {
  if (bitrate < 999_500) return `${Math.round(bitrate / 1e3)}\u00a0kbit/s`;
  return `${Number((bitrate / 1e6).toFixed(2))}\u00a0Mbit/s`;
}

/** @param {number} value */
export const percent = (value) => `${Number(value.toFixed(1))}%`;

/** @param {number} ms */
export const milliseconds = (ms) => `${ms < 10 ? ms : Math.round(ms)}\u00a0ms`;

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)}\u00a0s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)}\u00a0min`;
  return `${Math.round(seconds / 3600)}\u00a0h`;
}

/** In the browser's time zone. @param {number} seconds Since 1970. */
export const time = (seconds) =>
  new Date(1000 * seconds).toLocaleString('en-GB', { dateStyle: 'medium', timeStyle: 'short' });

/** @param {number} amount */
export function bytes(amount) {
  if (amount < 999_500) return `${Math.round(amount / 1e3)}\u00a0kB`;
  if (amount < 999_950_000) return `${(amount / 1e6).toFixed(1)}\u00a0MB`;
  return `${(amount / 1e9).toFixed(2)}\u00a0GB`;
}

/** @param {number} amount @param {string} noun */
export const count = (amount, noun) => `${number(amount)} ${noun}${amount === 1 ? '' : 's'}`;

/** @param {{width: number | null, height: number | null}} picture */
export const size = ({ width, height }) => (width && height ? `${width}×${height}` : null);

/** A dash for what is not known. @param {number | null} value @param {(value: number) => string} format */
export const ifKnown = (value, format) => (value === null ? '–' : format(value));

/** Leaves out the parts that are missing. @param {(string | false | null | undefined)[]} parts */
export const dotted = (...parts) => parts.filter(Boolean).join('\u00a0· ');

/** @param {string} id @param {string | null} [name] */
export const legName = (id, name) => name?.trim() || `Leg ${id.slice(0, 6)}`;

/** @param {import('./types.js').Source} source */
export function sourceName({ kind, slides }) {
  if (kind === 'audio') return 'Audio';
  return slides ? 'Screen' : 'Video';
}

/** The caps that are set. @param {import('./dialogs.js').Caps} caps */
export function capsInForce({ max_bitrate, max_temporal_layer, max_height = null }) {
  return dotted(
    max_bitrate !== null && rate(max_bitrate),
    max_temporal_layer !== null && `layer\u00a0${max_temporal_layer}`,
    max_height !== null && `${max_height}p`,
  );
}
