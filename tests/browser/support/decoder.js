// ffmpeg as a receiver of RTP video, with its probing turned down.

import { spawn } from 'node:child_process';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';

import { IPV4 } from './network.js';
import { until } from './wait.js';

let nextPort = 42_000;

/** An even port that nothing in the namespace has. */
export const freePort = () => (nextPort += 2);

/** An offer of one video m-line, which is also the file that ffmpeg reads. */
export function videoOffer({ host = IPV4, port, codec, parameters, lines = [] }) {
  const session = ['v=0', `o=- 1 1 IN IP4 ${host}`, 's=-', `c=IN IP4 ${host}`, 't=0 0'];
  const format = [`a=rtpmap:96 ${codec}/90000`, ...(parameters ? [`a=fmtp:96 ${parameters}`] : [])];
  return [...session, `m=video ${port} RTP/AVP 96`, ...lines, ...format, ''].join('\r\n');
}

export class Decoder {
  /** Each with its time, its size and its checksum. */
  pictures = [];
  /** What the decoder has complained of since its first picture. */
  errors = [];
  /** When its port was found open. */
  opened = 0;

  static async start(t, { port = freePort(), host = '127.0.0.1', codec, parameters }) {
    const decoder = Object.assign(new Decoder(), { port });
    const file = join(mkdtempSync(join(tmpdir(), 'sdp-')), 'in.sdp');
    writeFileSync(file, videoOffer({ host, port, codec, parameters }));
    const input = '-nostats -protocol_whitelist file,udp,rtp -probesize 32 -analyzeduration 0 -threads 1';
    const output = '-vf showinfo -fps_mode passthrough -autoscale 0 -f null -';
    const words = [...input.split(' '), '-i', file, ...output.split(' ')];
    const ffmpeg = spawn('ffmpeg', words, { stdio: ['ignore', 'ignore', 'pipe'] });
    t.after(() => ffmpeg.kill('SIGKILL'));
    createInterface({ input: ffmpeg.stderr }).on('line', (line) => decoder.#read(line));
    const hex = `:${port.toString(16).toUpperCase()} `;
    const isOpen = () => readFileSync('/proc/self/net/udp', 'utf8').includes(hex);
    await until('ffmpeg listens', isOpen, 10_000, 5);
    decoder.opened = performance.now();
    return decoder;
  }

  /** Returns a function that passes a packet on to it. */
  async feeder(t) {
    const socket = createSocket('udp4');
    await once(socket.bind(0, '127.0.0.1'), 'listening');
    t.after(() => socket.close());
    return (packet) => socket.send(packet, this.port, '127.0.0.1');
  }

  since(time) {
    return this.pictures.filter(({ at }) => at >= time);
  }

  #read(line) {
    const [, width, height, checksum] = / s:(\d+)x(\d+) .* checksum:(\w+)/.exec(line) ?? [];
    if (width) this.pictures.push({ at: performance.now(), width: +width, height: +height, checksum });
    else if (this.pictures.length > 0 && /^\[(h264|vp8) @/.test(line)) this.errors.push(line);
  }
}
