// The softphone baresip, driven through its terminal.

import { execFileSync } from 'node:child_process';
import { mkdtempSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

import { thumbnail, wholeImage } from './media.js';
import { IPV4 } from './network.js';
import { start } from './program.js';
import { sleep, until } from './wait.js';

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

/**
 * Debian's baresip. Its camera is a test card that is mostly red. Its microphone is a tone, or its
 * own speaker if it `echoes`.
 */
export class Baresip {
  #folder = mkdtempSync(join(tmpdir(), 'baresip-'));
  #process;
  #echoes;
  #snapshots = 0;

  static async start(t, options) {
    const phone = new Baresip(t, options);
    await phone.says(/baresip is ready/);
    return phone;
  }

  constructor(t, { name, video, audio, encryption, echoes }) {
    const [picture, sound] = [CODECS[video], CODECS[audio]];
    const cwd = this.#folder;
    this.#echoes = echoes;
    const make = (source, ...output) =>
      execFileSync('ffmpeg', ['-v', 'error', '-f', 'lavfi', '-i', source, ...output], { cwd });
    make(`sine=440:r=${sound.rate}:d=120`, '-ac', `${sound.channels}`, '-bitexact', 'tone.wav');
    // baresip 1.0 sends no more video once its file has ended, so this outlasts a call.
    make(
      'testsrc2=s=320x180:r=15:d=120,lutrgb=r=255:g=val/4:b=val/4',
      '-pix_fmt',
      'yuv420p',
      'card.y4m',
    );
    const modules = [...MODULES, picture.module, sound.module, 'srtp'];
    const config = [
      'module_path /usr/lib/baresip/modules',
      `sip_listen ${IPV4}:0`,
      `net_interface ${IPV4}`,
      `audio_source ${echoes ? 'aubridge,speaker' : 'aufile,tone.wav'}`,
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

  /** Sends DTMF, at a person's pace. */
  async press(keys) {
    for (const key of keys) {
      this.command(`sndcode ${key}`);
      await sleep(400);
    }
  }

/** `hold` or `resume`. Returns when it has taken the answer. */
  async reinvite(command) {
    this.command(command);
    await this.says(new RegExp(`call: ${command}`));
    await this.says(/stream: update 'video'/);
  }

  async hold() {
    // A hold reopens the speaker, and closing either end of the echo unplugs both. So the microphone
    // leaves before that, and comes back after it.
    if (this.#echoes) this.command('ausrc aubridge,unplugged');
    await this.reinvite('hold');
    if (this.#echoes) this.command('ausrc aubridge,speaker');
  }

  resume() {
    return this.reinvite('resume');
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

  /** All that has reached its speaker, as a WAV file. It must have been started with `echoes`. */
  heard() {
    const dumps = readdirSync(this.#folder).filter((file) => file.endsWith('-enc.wav'));
    return Buffer.concat(dumps.sort().map((file) => readFileSync(join(this.#folder, file))));
  }

  /** The next picture that it decodes, as a PNG file. */
  snapshot() {
    const file = `picture-${this.#snapshots++}.png`;
    this.command(`snapshot_recv ${file}`);
    return wholeImage(join(this.#folder, file));
  }

  /** The next picture that it decodes, as 16 by 9 pixels of RGB. */
  async picture() {
    return thumbnail(await this.snapshot());
  }
}
