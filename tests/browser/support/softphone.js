// The SIP agent of examples/sip, and two callers: baresip, and one that is scripted line by line.

import assert from 'node:assert/strict';
import { execFileSync, spawn, spawnSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { mkdtempSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';

import { IPV4 } from './network.js';
import { until } from './wait.js';

const AGENT = fileURLToPath(new URL('../../../examples/sip/agent.js', import.meta.url));
/** As in bridge.js. */
const ADMIN_TOKEN = 'browser-tests-admin-token';
const LOOPBACK = '127.0.0.1';

/** Runs a program for the length of a test. `says` waits for a line that has not been waited for. */
function start(t, program, args, options) {
  const child = spawn(program, args, options);
  t.after(() => child.kill('SIGKILL'));
  const log = [];
  child.on('error', (error) => log.push(`${error.message}; run make test-tools`));
  for (const input of [child.stdout, child.stderr]) {
    createInterface({ input }).on('line', (line) => {
      log.push(line);
      if (process.env.TRESTLE_TEST_LOG) console.error(line);
    });
  }
  let read = 0;
  const says = (pattern) =>
    until(`${program} says ${pattern}`, () => {
      const at = log.findIndex((line, index) => index >= read && pattern.test(line));
      if (at < 0) return assert.equal(child.exitCode, null, log.join('\n'));
      read = at + 1;
      return log[at].match(pattern);
    });
  return { child, says };
}

/** Starts the agent in front of a conference's bridge, or of whatever listens at `admin`. */
export async function startAgent(t, conference, { flags = [], admin } = {}) {
  admin ??= new URL((await conference.request('GET', '/healthz')).url).host;
  const env = { ...process.env, TRESTLE_ADMIN_TOKEN: ADMIN_TOKEN };
  const args = [AGENT, '--admin', admin, '--port', '0', ...flags];
  const agent = start(t, process.execPath, args, { env });
  const [, host, port] = await agent.says(/^ready: .*@(.+):(\d+)$/);
  return { ...agent, host, port: Number(port) };
}

/** What baresip needs for each codec: its module, its name in an account, and the sound's format. */
const CODECS = {
  VP8: { module: 'vp8', name: 'VP8' },
  H264: { module: 'avcodec', name: 'H264' },
  opus: { module: 'opus', name: 'opus/48000/2', rate: 48_000, channels: 2 },
  PCMU: { module: 'g711', name: 'PCMU/8000/1', rate: 8000, channels: 1 },
  PCMA: { module: 'g711', name: 'PCMA/8000/1', rate: 8000, channels: 1 },
};
const MODULES = ['stdio', 'aufile', 'aubridge', 'sndfile', 'avformat', 'fakevideo', 'snapshot'];
const WAV_HEADER = 44;
/** Twice the peak of ffmpeg's tone. Chromium's fake microphone beeps at full scale. */
const LOUD = 0x8000 / 4;

/** Debian's baresip. Its microphone is a tone, and its camera a test card that is mostly red. */
export class Baresip {
  #folder = mkdtempSync(join(tmpdir(), 'baresip-'));
  #process;
  #snapshots = 0;

  static async start(t, options) {
    const phone = new Baresip(t, options);
    await phone.says(/baresip is ready/);
    return phone;
  }

  constructor(t, { name, video, audio, encryption }) {
    const [picture, sound] = [CODECS[video], CODECS[audio]];
    const cwd = this.#folder;
    const make = (source, ...output) =>
      execFileSync('ffmpeg', ['-v', 'error', '-f', 'lavfi', '-i', source, ...output], { cwd });
    make(`sine=440:r=${sound.rate}:d=120`, '-ac', `${sound.channels}`, '-bitexact', 'tone.wav');
    // baresip 1.0 sends no more video once its file has ended, so this outlasts a call.
    make(
      'testsrc2=s=320x180:r=15:d=60,lutrgb=r=255:g=val/4:b=val/4',
      '-pix_fmt',
      'yuv420p',
      'card.y4m',
    );
    const modules = [...MODULES, picture.module, sound.module, 'srtp'];
    const config = [
      'module_path /usr/lib/baresip/modules',
      `sip_listen ${IPV4}:0`,
      `net_interface ${IPV4}`,
      'audio_source aufile,tone.wav',
      'audio_player aubridge,speaker',
      'audio_alert aubridge,nowhere',
      'video_source avformat,card.y4m',
      'video_display fakevideo,nowhere',
      'video_size 320x180',
      'video_fps 15',
      ...modules.map((module) => `module ${module}.so`),
      'module_app account.so',
      'module_app menu.so',
    ];
    const account = [
      `"${name}" <sip:phone@${IPV4}>`,
      'regint=0',
      `audio_codecs=${sound.name}`,
      `video_codecs=${picture.name}`,
      ...(encryption ? [`mediaenc=${encryption}`] : []),
    ];
    writeFileSync(join(cwd, 'config'), `${config.join('\n')}\n`);
    writeFileSync(join(cwd, 'accounts'), `${account.join(';')}\n`);
    this.#process = start(t, 'baresip', ['-f', cwd], { cwd });
  }

  command(line) {
    this.#process.child.stdin.write(`/${line}\n`);
  }

  says(pattern) {
    return this.#process.says(pattern);
  }

  async dial(agent, conference) {
    this.command(`dial sip:${conference}@${agent.host}:${agent.port}`);
    await this.says(/Call established/);
  }

  /** `hold` or `resume`. Returns when it has taken the answer. */
  async reinvite(command) {
    this.command(command);
    await this.says(new RegExp(`call: ${command}`));
    await this.says(/stream: update 'video'/);
  }

  /**
   * Waits until it has decoded, from now on, a sample that is too loud to be of its own tone.
   *
   * baresip 1.0 stops dumping what it decodes at a hold. After one, its speaker takes the place of
   * its microphone, and the dump of that is read.
   */
  async hears({ wasHeld = false } = {}) {
    if (wasHeld) this.command('ausrc aubridge,speaker');
    const ending = wasHeld ? '-enc.wav' : '-dec.wav';
    const dumps = () => readdirSync(this.#folder).filter((file) => file.endsWith(ending));
    const read = (file) => readFileSync(join(this.#folder, file));
    const before = new Map(dumps().map((file) => [file, read(file).length & ~1]));
    const isLoud = (file) => {
      const wav = read(file);
      for (let at = before.get(file) || WAV_HEADER; at + 2 <= wav.length; at += 2) {
        if (Math.abs(wav.readInt16LE(at)) > LOUD) return true;
      }
      return false;
    };
    await until('baresip has decoded a sound', () => dumps().some(isLoud));
  }

  /** The next picture that it decodes, as 16 by 9 pixels of RGB. */
  picture() {
    const file = `picture-${this.#snapshots++}.png`;
    const args = ['-i', file, '-s', '16x9', '-pix_fmt', 'rgb24', '-f', 'rawvideo', '-'];
    this.command(`snapshot_recv ${file}`);
    return until('baresip has decoded a picture', () => {
      if (!readdirSync(this.#folder).includes(file)) return null;
      const { status, stdout } = spawnSync('ffmpeg', args, { cwd: this.#folder });
      return status === 0 && stdout.length > 0 && stdout;
    });
  }
}

/** One call, made of the messages that a test asks for. It never repeats one by itself. */
export class ScriptedCall {
  inbox = [];
  #socket = createSocket('udp4');
  #agent;
  #uri;
  #from;
  #to;
  #id = randomUUID();
  #sequence = 0;
  #branch;

  static async open(t, agent, user, { name = '', address = LOOPBACK } = {}) {
    const call = new ScriptedCall();
    call.#agent = agent;
    call.#uri = `sip:${user}@${agent.host}:${agent.port}`;
    call.#from = `${name} <sip:script@${address}>;tag=1`.trim();
    call.#to = `<${call.#uri}>`;
    call.#socket.on('message', (datagram) => call.inbox.push(datagram.toString()));
    await once(call.#socket.bind(0, address), 'listening');
    t.after(() => call.#socket.close());
    return call;
  }

  /** An ACK or a CANCEL belongs to the last request. */
  send(method, body = '', { type = 'application/sdp', isNewBranch = method !== 'CANCEL' } = {}) {
    if (!['ACK', 'CANCEL'].includes(method)) this.#sequence += 1;
    if (isNewBranch) this.#branch = `z9hG4bK${randomUUID()}`;
    const { address, port } = this.#socket.address();
    this.write([
      `${method} ${this.#uri} SIP/2.0`,
      `Via: SIP/2.0/UDP ${address}:${port};branch=${this.#branch}`,
      'Max-Forwards: 70',
      `From: ${this.#from}`,
      `To: ${this.#to}`,
      `Call-ID: ${this.#id}`,
      `CSeq: ${this.#sequence} ${method}`,
      `Contact: <sip:script@${address}:${port}>`,
      ...(body && [`Content-Type: ${type}`]),
      `Content-Length: ${Buffer.byteLength(body)}`,
      '',
      body,
    ]);
  }

  write(lines) {
    this.#socket.send(lines.join('\r\n'), this.#agent.port, this.#agent.host);
  }

  /** Takes the first message that matches out of the inbox. */
  next(pattern) {
    return until(`the agent sends ${pattern}`, () => {
      const at = this.inbox.findIndex((message) => pattern.test(message));
      return at >= 0 && this.inbox.splice(at, 1)[0];
    });
  }

  /** Sends a request and returns its final response, which for an INVITE it acknowledges. */
  async request(method, body, options) {
    this.send(method, body, options);
    const final = `^SIP/2.0 [2-6].*^CSeq: ${this.#sequence} ${method}`;
    const text = await this.next(new RegExp(final, 'ms'));
    const status = Number(text.split(' ')[1]);
    if (method === 'INVITE') {
      const before = this.#to;
      this.#to = text.match(/^To: (.*)/m)[1];
      this.send('ACK', '', { isNewBranch: status === 200 });
      if (status !== 200) this.#to = before;
    }
    return { status, text };
  }
}
