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
 */
function add(connection, kind, init) {
  const transceiver = connection.addTransceiver(kind, init);
  const codecs = RTCRtpReceiver.getCapabilities(kind)?.codecs ?? [];
  transceiver.setCodecPreferences?.(codecs.filter((codec) => CODECS.test(codec.mimeType)));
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
