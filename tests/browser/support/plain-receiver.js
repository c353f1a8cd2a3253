// A plain RTP receiver of one video slot that speaks TMMBR and FIR (RFC 5104).

import { createSocket } from 'node:dgram';
import { once } from 'node:events';

import { IPV4 } from './network.js';
import { startsKeyFrame } from './vp8.js';

const OWN_SSRC = 0x1234;
const [RTPFB, PSFB] = [205, 206];
const [TMMBR, FIR] = [3, 4];
const OVERHEAD = 40;

export class PlainReceiver {
  keyFrames = 0;
  #socket = createSocket('udp4');
  #limit = null;
  #firNumber = 0;
  #slot;
  #port;

  static async join(t, conference) {
    const receiver = new PlainReceiver();
    await receiver.#join(t, conference);
    return receiver;
  }

  /** Asks for at most this many bit/s, now and every two seconds. */
  limit(bitrate) {
    this.#limit = bitrate;
    const exponent = Math.max(0, Math.floor(Math.log2(bitrate)) - 16);
    this.#send(RTPFB, TMMBR, (exponent << 26) | ((bitrate >>> exponent) << 9) | OVERHEAD);
  }

  /** Sends one request three times, as a receiver does until it is answered. */
  fir() {
    this.#firNumber += 1;
    for (let repeat = 0; repeat < 3; repeat++) this.#send(PSFB, FIR, this.#firNumber << 24);
  }

  async #join(t, conference) {
    await once(this.#socket.bind(0, IPV4), 'listening');
    this.#socket.on('message', (packet) => {
      if ((packet[1] & 0x7f) === 96 && startsKeyFrame(packet)) this.keyFrames += 1;
    });
    const repeat = setInterval(() => this.#limit && this.limit(this.#limit), 2000);
    t.after(() => {
      clearInterval(repeat);
      this.#socket.close();
    });
    const offer = [
      'v=0',
      `o=- 1 1 IN IP4 ${IPV4}`,
      's=-',
      `c=IN IP4 ${IPV4}`,
      't=0 0',
      `m=video ${this.#socket.address().port} RTP/AVPF 96`,
      'a=rtpmap:96 VP8/90000',
      'a=rtcp-fb:96 ccm fir',
      'a=rtcp-fb:96 ccm tmmbr',
      'a=rtcp-mux',
      'a=recvonly',
      '',
    ];
    const answer = await (
      await conference.request('POST', `${conference.path}/legs`, offer.join('\r\n'))
    ).text();
    this.#port = Number(answer.match(/^m=video (\d+)/m)[1]);
    this.#slot = Number(answer.match(/^a=ssrc:(\d+)/m)[1]);
  }

  #send(type, format, word) {
    const words = [((0x80 | format) << 24) | (type << 16) | 4, OWN_SSRC, 0, this.#slot, word];
    const packet = Buffer.alloc(4 * words.length);
    words.forEach((value, at) => packet.writeUInt32BE(value >>> 0, 4 * at));
    this.#socket.send(packet, this.#port, IPV4);
  }
}
