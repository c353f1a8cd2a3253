// A room system that has only H.264: it speaks TMMBR and TSTR (RFC 5104), and ffmpeg decodes for it.

import { createSocket } from 'node:dgram';
import { once } from 'node:events';

import { Decoder, videoOffer } from './decoder.js';
import { IPV4 } from './network.js';

const OWN_SSRC = 0x4321;
const [RTPFB, PSFB] = [205, 206];
const [TMMBR, TSTR, TSTN] = [3, 5, 6];
const IP_AND_UDP = 28;

export class RoomSystem {
  /** Each with its time, its bytes down to IP, and the source that it names. */
  packets = [];
  /** The index in the last TSTN. */
  tradeOff = null;
  /** When it was answered. */
  joined = 0;
  #socket = createSocket('udp4');
  #tstrNumber = 0;
  #limit = null;
  #conference;
  #slot;
  #address;

  static async join(t, conference, { name = 'Room', parameters, lines = [], host = IPV4 } = {}) {
    parameters ??= 'profile-level-id=42e01f;packetization-mode=1';
    const room = new RoomSystem();
    room.decoder = await Decoder.start(t, { codec: 'H264', parameters });
    const decode = await room.decoder.feeder(t);
    await once(room.#socket.bind(0, host), 'listening');
    room.#socket.on('message', (packet) => room.#take(packet, decode));
    const repeat = setInterval(() => room.#limit && room.limit(room.#limit), 2000);
    t.after(() => {
      clearInterval(repeat);
      room.#socket.close();
    });
    const feedback = ['fir', 'tmmbr', 'tstr'].map((kind) => `a=rtcp-fb:* ccm ${kind}`);
    const { port } = room.#socket.address();
    const all = [...lines, ...feedback, 'a=rtcp-mux', 'a=recvonly'];
    const offer = videoOffer({ host, port, codec: 'H264', parameters, lines: all });
    room.joined = performance.now();
    const reply = await conference.request('POST', `${conference.path}/legs?name=${name}`, offer);
    const answer = await reply.text();
    room.id = reply.headers.get('Location').split('/').pop();
    room.#conference = conference;
    room.#address = [Number(/^m=video (\d+)/m.exec(answer)[1]), /^c=IN IP4 (\S+)/m.exec(answer)[1]];
    room.#slot = Number(/^a=ssrc:(\d+)/m.exec(answer)[1]);
    return room;
  }

  leave() {
    this.#limit = null;
    return this.#conference.request('DELETE', `${this.#conference.path}/legs/${this.id}`);
  }

  /** Asks for at most this many bit/s, now and every two seconds. */
  limit(bitrate) {
    this.#limit = bitrate;
    const exponent = Math.max(0, Math.floor(Math.log2(bitrate)) - 16);
    this.#send(RTPFB, TMMBR, (exponent << 26) | ((bitrate >>> exponent) << 9) | 40);
  }

  /** From 0 for the sharpest picture to 31 for the smoothest. */
  prefer(index) {
    this.#send(PSFB, TSTR, (++this.#tstrNumber << 24) | index);
  }

  /** What it was sent and decoded between two times. */
  measure(from, to) {
    const within = ({ at }) => at >= from && at < to;
    const pictures = this.decoder.pictures.filter(within);
    const bytes = this.packets.filter(within).reduce((sum, packet) => sum + packet.bytes, 0);
    const seconds = (to - from) / 1000;
    const { width = 0, height = 0 } = pictures.at(-1) ?? {};
    return { bitrate: (8 * bytes) / seconds, frameRate: pictures.length / seconds, width, height };
  }

  #take(packet, decode) {
    if (packet[1] < 192 || packet[1] > 223) {
      const csrc = packet[0] & 0xf ? packet.readUInt32BE(12) : null;
      this.packets.push({ at: performance.now(), bytes: packet.length + IP_AND_UDP, csrc });
      return decode(packet);
    }
    for (let at = 0; at < packet.length; at += 4 + 4 * packet.readUInt16BE(at + 2))
      if (packet[at + 1] === PSFB && (packet[at] & 0x1f) === TSTN) this.tradeOff = packet[at + 19] & 0x1f;
  }

  #send(type, format, word) {
    const words = [((0x80 | format) << 24) | (type << 16) | 4, OWN_SSRC, 0, this.#slot, word];
    const packet = Buffer.alloc(4 * words.length);
    words.forEach((value, at) => packet.writeUInt32BE(value >>> 0, 4 * at));
    this.#socket.send(packet, ...this.#address);
  }
}
