// VP8 out of RTP (RFC 7741), and what libvpx makes of it.

import { spawnSync } from 'node:child_process';

/** RFC 7741 section 4.2. */
function unpack(packet) {
  let at = 12 + 4 * (packet[0] & 0x0f);
  if (packet[0] & 0x10) at += 4 + 4 * packet.readUInt16BE(at + 2);
  const first = packet[at++];
  if (first & 0x80) {
    const present = packet[at++];
    if (present & 0x80) at += packet[at] & 0x80 ? 2 : 1;
    if (present & 0x40) at += 1;
    if (present & 0x30) at += 1;
  }
  return { startsFrame: (first & 0x17) === 0x10, data: packet.subarray(at) };
}

/** RFC 7741 section 4.3. */
export function startsKeyFrame(packet) {
  const { startsFrame, data } = unpack(packet);
  return startsFrame && (data[0] & 1) === 0;
}

/** The frames of a stream that has lost nothing. */
export function framesOf(packets) {
  const frames = [];
  const seen = new Set();
  for (const packet of packets) {
    // A sender that is asked for a packet again repeats its sequence number and timestamp.
    const name = packet.toString('hex', 2, 8);
    if (seen.has(name)) continue;
    seen.add(name);
    const { startsFrame, data } = unpack(packet);
    if (startsFrame) frames.push([]);
    frames.at(-1)?.push(data);
  }
  return frames.map((parts) => Buffer.concat(parts));
}

function ivf(frames) {
  const header = Buffer.alloc(32);
  header.write('DKIF\0\0\x20\0VP80', 'latin1');
  // One tick a second, so that a picture's time is the index of its frame.
  header.writeUInt32LE(1, 16);
  header.writeUInt32LE(1, 20);
  const records = frames.flatMap((frame, index) => {
    const record = Buffer.alloc(12);
    record.writeUInt32LE(frame.length, 0);
    record.writeUInt32LE(index, 4);
    return [record, frame];
  });
  return Buffer.concat([header, ...records]);
}

/** The MD5 of each picture, by the index of its frame. A frame that libvpx refuses has none. */
export function decode(frames) {
  // The threads of libvpx wait by spinning, which on a busy machine takes minutes.
  const input = ['-copyts', '-threads', '1', '-c:v', 'libvpx', '-f', 'ivf', '-i', '-'];
  const output = ['-autoscale', '0', '-fps_mode', 'passthrough', '-enc_time_base', '1'];
  const { stdout } = spawnSync('ffmpeg', [...input, ...output, '-f', 'framemd5', '-'], {
    input: ivf(frames),
    encoding: 'utf8',
  });
  const lines = stdout.matchAll(/^0, +\d+, +(\d+),.* (\w{32})$/gm);
  return new Map([...lines].map(([, index, md5]) => [Number(index), md5]));
}
