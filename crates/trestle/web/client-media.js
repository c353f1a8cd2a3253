// The transceivers of a leg: what is offered, and how the camera is encoded.

/** @typedef {'microphone' | 'camera' | 'screen'} Input */

/** Offering only what the bridge carries keeps an offer of twenty m-lines small. */
const CODECS = /^(audio\/opus|video\/(vp8|h264|h265|rtx|red|ulpfec))$/i;

const RIDS = ['low', 'mid', 'high'];

/** Chromium sends no second and no third encoding of a camera with fewer pixels than these. */
const PIXELS_FOR_ENCODING = [0, 480 * 270, 960 * 540];

/**
 * @param {RTCPeerConnection} connection
 * @param {'audio' | 'video'} kind
 * @param {RTCRtpTransceiverInit} init
 * @param {RegExp} offered The MIME types to offer.
 */
function add(connection, kind, init, offered = CODECS) {
  const transceiver = connection.addTransceiver(kind, init);
  const codecs = RTCRtpReceiver.getCapabilities(kind)?.codecs ?? [];
  transceiver.setCodecPreferences?.(codecs.filter((codec) => offered.test(codec.mimeType)));
  return transceiver;
}

/**
 * Adds an m-line for every input, used or not, so that starting one needs no new offer.
 * @param {RTCPeerConnection} connection
 * @returns {Map<Input, RTCRtpTransceiver>}
 */
export function addSources(connection) {
  const direction = 'sendonly';
  const streams = [new MediaStream()];
  const simulcast = RIDS.map((rid, at) => ({
    rid,
    scaleResolutionDownBy: 2 ** (RIDS.length - 1 - at),
    scalabilityMode: 'L1T3',
  }));
  return new Map([
    ['microphone', add(connection, 'audio', { direction, streams })],
    ['camera', add(connection, 'video', { direction, streams, sendEncodings: simulcast })],
    ['screen', add(connection, 'video', { direction })],
  ]);
}

/** Those of a conference's video codecs that this browser can offer alone. @param {string[]} names */
export function fallbackCodecs(names) {
  if (!('setCodecPreferences' in RTCRtpTransceiver.prototype)) return [];
  /** @param {typeof RTCRtpSender | typeof RTCRtpReceiver} side @param {string} type */
  const has = (side, type) =>
    side.getCapabilities('video')?.codecs.some(({ mimeType }) => mimeType.toLowerCase() === type);
  return names.filter((name) => {
    const type = `video/${name.toLowerCase()}`;
    return CODECS.test(type) && has(RTCRtpSender, type) && has(RTCRtpReceiver, type);
  });
}

/** Adds an m-line that sends nothing until it is told to. @param {RTCPeerConnection} connection @param {string} codec */
export function addFallback(connection, codec) {
  /** On a narrow uplink, the main encodings get their rate first. @type {RTCRtpEncodingParameters[]} */
  const sendEncodings = [{ active: false, priority: 'very-low' }];
  const offered = new RegExp(`^video/(${codec}|rtx)$`, 'i');
  return add(connection, 'video', { direction: 'sendonly', sendEncodings }, offered);
}

/** @param {RTCPeerConnection} connection @param {'audio' | 'video'} kind @param {number} count */
export function addSlots(connection, kind, count) {
  return Array.from({ length: count }, () => add(connection, kind, { direction: 'recvonly' }));
}

/**
 * Gives a small camera fewer encodings. Left alone, Chromium drops the largest ones, and nobody
 * sees the camera at its full size.
 * @param {RTCRtpSender} sender
 */
export async function fitEncodings(sender) {
  const { width, height } = sender.track?.getSettings() ?? {};
  const parameters = sender.getParameters();
  if (!width || !height || parameters.encodings.length < 2) return;
  const fitting = PIXELS_FOR_ENCODING.filter((pixels) => width * height >= pixels).length;
  const count = Math.min(fitting, parameters.encodings.length);
  parameters.encodings.forEach((encoding, at) => {
    encoding.active = at < count;
    encoding.scaleResolutionDownBy = 2 ** Math.max(count - 1 - at, 0);
  });
  await sender.setParameters(parameters);
}
