// The RTP that crosses loopback, as dumpcap records it.

import { once } from 'node:events';
import { mkdtempSync, readFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';

import { start } from './program.js';

const [FILE_HEADER, RECORD_HEADER] = [24, 16];
/** Ethernet, IPv4 without options, and UDP. */
const BEFORE_RTP = 14 + 20 + 8;
const RTP_HEADER = 12;

/** Starts recording. The returned function stops it, and gives the packets of one SSRC. */
export async function captureRtp(t) {
  const file = join(mkdtempSync(join(tmpdir(), 'capture-')), 'rtp.pcap');
  const flags = ['-q', '-i', 'lo', '-f', 'ip and udp', '-B', '16', '-P', '-w', file];
  const { child, says } = start(t, 'dumpcap', flags);
  await says(/^File: /);
  return async (ssrc) => {
    child.kill('SIGTERM');
    await once(child, 'exit');
    return [...datagrams(readFileSync(file))].filter(
      (packet) => isRtp(packet) && packet.readUInt32BE(8) === ssrc,
    );
  };
}

/**
 * Has tshark read the UDP on an interface. The returned array grows by each packet's time, source, size
 * down to IP, and the rate in its TMMBR or TMMBN, if it has one.
 */
export async function watchRateLimits(t, device) {
  const fci = 'rtcp.rtpfb.tmmbr.fci';
  const fields = ['frame.time_epoch', 'ip.src', 'ip.len', 'rtcp.rtpfb.fmt', `${fci}.exp`, `${fci}.mantissa`];
  const flags = ['-l', '-n', '-i', device, '-f', 'ip and udp', '--enable-heuristic', 'rtcp_udp', '-T', 'fields'];
  const { child, says } = start(t, 'tshark', [...flags, ...fields.flatMap((field) => ['-e', field])]);
  const packets = [];
  createInterface({ input: child.stdout }).on('line', (line) => {
    const [time, source, bytes, formats, exponent, mantissa] = line.split('\t');
    const rate = (format) =>
      formats.split(',').includes(format) && mantissa ? parseInt(mantissa) * 2 ** parseInt(exponent) : null;
    packets.push({ at: 1000 * time, source, bytes: Number(bytes), tmmbr: rate('3'), tmmbn: rate('4') });
  });
  await says(/Capture started/);
  return packets;
}

/** RFC 5761 section 4. */
const isRtp = (packet) =>
  packet.length > RTP_HEADER && packet[0] >> 6 === 2 && (packet[1] < 192 || packet[1] > 223);

function* datagrams(pcap) {
  for (let at = FILE_HEADER; at + RECORD_HEADER <= pcap.length; ) {
    const frame = at + RECORD_HEADER;
    at = frame + pcap.readUInt32LE(at + 8);
    yield pcap.subarray(frame + BEFORE_RTP, at);
  }
}
