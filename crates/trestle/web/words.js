// What the page says about errors, endings and figures.

import { BridgeError, DeclinedError, NoPathError } from './trestle-client.js';

/** @import { Dialled, Input, Member, Quality, RecordingChange } from './trestle-client.js' */

export const NO_NAME = 'Guest';

/** @param {{name: string | null}} someone */
export const nameOf = ({ name }) => name || NO_NAME;

export const INSECURE =
  'Browsers allow the camera and microphone only over HTTPS or on localhost, and this page is on neither. ' +
  'You can still watch and listen.';

/** @param {Input[]} inputs The ones that failed. @param {Error} error */
export function deviceTrouble(inputs, error) {
  const [all, any] = [inputs.join(' and '), inputs.join(' or ')];
  const still = 'You can still watch and listen.';
  if (all === 'screen') return `The screen could not be shared: ${error.message}`;
  switch (error.name) {
    case 'NotAllowedError':
    case 'SecurityError':
      return `Access to your ${all} was refused. Allow it in the site settings beside the address, then try again with the buttons below. ${still}`;
    case 'NotFoundError':
    case 'OverconstrainedError':
      return `No ${any} was found. Connect one, then try again with the buttons below. ${still}`;
    default:
      return `Your ${all} could not be started. Another program may be using it. ${still}`;
  }
}

/** @param {Input} input @param {boolean} muted */
export function hostMute(input, muted) {
  return muted
    ? `The host has turned your ${input} off. You or the host can turn it on again.`
    : `Your ${input} is on again.`;
}

/** @param {Input} input */
export function lockedMute(input) {
  return `The host has turned your ${input} off, and only the host can let you turn it on again.`;
}

/** For each reason in `cannot_see`, what the viewer and the sender are told. @type {Record<string, string[]>} */
const OBSTACLES = {
  codec: [
    'This browser cannot play their video codec',
    'their device and this browser have no video codec in common. Another browser may have one',
  ],
  packetization_mode: [
    'This browser cannot play their kind of H.264',
    'their device cannot play this kind of H.264',
  ],
  profile: [
    'This browser cannot play their codec’s profile',
    'their device cannot play this profile of the codec',
  ],
  frame_size: [
    'Their picture is too large for this browser',
    'the picture is too large for their device',
  ],
  macroblock_rate: [
    'Their picture is too large and fast for this browser',
    'the picture is too large and fast for their device',
  ],
  b_frames: ['Their video has B-frames, which browsers cannot play', 'it has B-frames'],
  no_fallback: [
    'Their browser is not sending a codec that this one can play',
    'this browser has not started the codec that their device needs. Reloading may help',
  ],
};

/** What a tile says in place of a picture. @param {string} reason */
export function cannotSee(reason) {
  return OBSTACLES[reason]?.[0] ?? 'This browser cannot show their video';
}

/** @param {Input} input @param {{member: Member, reason: string}[]} missedBy Not empty. */
export function unseenBy(input, [{ member, reason }, ...more]) {
  const others = more.length > 0 ? ` and ${more.length} more` : '';
  const why = OBSTACLES[reason]?.[1] ?? 'their device cannot show it';
  return `${nameOf(member)}${others} cannot see your ${input}: ${why}.`;
}

/** @param {Input} input */
export function declined(input) {
  return `Nobody can see your ${input}: this browser has no video codec that the conference takes. You can still be heard.`;
}

/** @param {string} what As in "mute Ada". @param {unknown} error */
export function trouble(what, error) {
  if (!(error instanceof BridgeError))
    return `Could not ${what}. Check your connection and try again.`;
  if (error.status === 429) return `Could not ${what} so soon. Wait a moment and try again.`;
  return `Could not ${what}: ${error.message}.`;
}

/** @param {Dialled} call */
export function progress({ state, status, reason }) {
  if (state === 'failed')
    return `Failed: ${reason ?? 'no reason was given'}${status ? ` (${status})` : ''}`;
  const words = {
    calling: 'Calling…',
    ringing: 'Ringing…',
    answered: 'Answered',
    cancelled: 'Cancelled',
  };
  return words[state];
}

/** For each reason for which a recording stops against a host's will. @type {Record<string, string>} */
const RECORDING_FAULTS = {
  quota: 'recordings have used up their quota',
  disk_full: 'the bridge’s disk is full',
  slow_disk: 'the bridge’s disk is too slow',
  shutdown: 'the bridge was stopped',
  error: 'the bridge could not write it',
};

/** What a host is told of a recording that has failed. Otherwise empty. @param {RecordingChange} change */
export function recordingFailure({ state, reason }) {
  const fault = state === 'stopped' && RECORDING_FAULTS[reason ?? ''];
  return fault ? `The recording has stopped, because ${fault}.` : '';
}

/** The time of day. @param {number} ms Since 1970. */
export function clock(ms) {
  return new Date(ms).toLocaleTimeString([], { timeStyle: 'short' });
}

/** @param {number} seconds Since 1970. */
export function expiry(seconds) {
  const end = new Date(seconds * 1000);
  const isToday = end.toDateString() === new Date().toDateString();
  const when = end.toLocaleString([], {
    dateStyle: isToday ? undefined : 'medium',
    timeStyle: 'short',
  });
  return `Anyone can join with it until ${when}, without a host’s rights.`;
}

/**
 * @param {unknown} ending
 * @returns {{title: string, text: string, again: boolean}} `again`: trying again may work.
 */
export function farewell(ending) {
  if (ending === 'left') return { title: 'You left the call', text: '', again: true };
  if (ending === 'removed') {
    return {
      title: 'The call has ended for you',
      text: 'The host removed you or closed the conference.',
      again: true,
    };
  }
  if (ending === 'replaced')
    return { title: 'You have joined in another tab', text: '', again: true };
  if (ending instanceof DeclinedError)
    return {
      title: 'You were not admitted',
      text: 'A host has declined your request.',
      again: true,
    };
  if (ending instanceof NoPathError) {
    const text =
      'The bridge answered, but sound and video cannot reach it. A firewall may be blocking its media port.';
    return { title: 'Could not connect', text, again: true };
  }
  if (!(ending instanceof BridgeError)) {
    const cause = ending instanceof Error ? ` (${ending.message})` : '';
    return {
      title: 'Could not connect',
      text: `Check your network and try again${cause}.`,
      again: true,
    };
  }
  switch (ending.status) {
    case 401: {
      const text = 'Check that you copied all of it, or ask whoever invited you for a new one.';
      return { title: 'This link has expired or is not valid', text, again: false };
    }
    case 404:
      return {
        title: 'There is no such conference',
        text: 'It has ended, or has not begun yet.',
        again: true,
      };
    case 409:
      return {
        title: 'This link is in use',
        text: 'As many people have joined with it as it allows. Try again when one has left.',
        again: true,
      };
    case 429:
      return { title: 'Too many are trying to join', text: 'Try again in a moment.', again: true };
    case 503:
      return { title: 'The bridge has no room', text: 'Try again in a moment.', again: true };
    default:
      return {
        title: 'The bridge refused the call',
        text: ending.message,
        again: ending.status !== 403,
      };
  }
}

/** As in `640×360 · 30 fps · L2 · 510 kbit/s`. It breaks only between figures. @param {Quality} quality */
export function figures({ width, height, frameRate, temporalLayer, bitrate }) {
  const rate =
    bitrate < 1e6 ? `${Math.round(bitrate / 1e3)} kbit/s` : `${(bitrate / 1e6).toFixed(1)} Mbit/s`;
  const parts = [
    `${width}×${height}`,
    `${Math.round(frameRate)} fps`,
    `L${temporalLayer ?? 0}`,
    rate,
  ];
  return parts.map((part) => part.replace(' ', '\u00a0')).join(' · ');
}
