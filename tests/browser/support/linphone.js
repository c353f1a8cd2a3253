// The softphone linphonec, driven through its terminal.

import { existsSync, mkdirSync, mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

import { toneFile, wholeImage } from './media.js';
import { start } from './program.js';

/** Debian's linphonec. Its microphone is a tone, and its camera its own moving test card. */
export class Linphone {
  #folder = mkdtempSync(join(tmpdir(), 'linphone-'));
  #process;
  #snapshots = 0;

  static async start(t, options) {
    const phone = new Linphone(t, options);
    // Given both families, it offers its IPv6 address even in a call that it dials by IPv4.
    phone.command('ipv6 disable');
    phone.command('soundcard use files');
    phone.command(`play ${toneFile({ seconds: 120 })}`);
    phone.command('record heard.wav');
    await phone.#process.says(/record heard.wav/);
    return phone;
  }

  /**
   * It offers feedback under RTP/AVP as it comes, and under RTP/AVPF with `avpf`. It sends VGA,
   * or a quarter of that if it `isSmall`. It runs at a `far` end if there is one.
   */
  constructor(t, { name, avpf = false, isSmall = false, far }) {
    const cwd = this.#folder;
    const config = [
      '[sip]',
      `contact="${name}" <sip:phone@localhost>`,
      '[video]',
      'device=Mire: Mire (synthetic moving picture)',
      // It decodes as ever, but opens no window.
      'displaytype=MSExtDisplay',
      ...(isSmall ? ['size=qvga'] : []),
      ...(avpf ? ['[rtp]', 'avpf=1'] : []),
    ];
    mkdirSync(join(cwd, '.local/share/linphone'), { recursive: true });
    writeFileSync(join(cwd, 'config'), `${config.join('\n')}\n`);
    // Only DEBUG makes it list the test card.
    const env = { PATH: process.env.PATH, HOME: cwd, DEBUG: '1' };
    const [program, ...words] = [...(far?.enter.split(' ') ?? []), 'linphonec', '-V', '-c', 'config'];
    this.#process = start(t, program, words, { cwd, env });
  }

  command(line) {
    this.#process.child.stdin.write(`${line}\n`);
  }

  says(pattern) {
    return this.#process.says(pattern);
  }

async dial(agent, conference) {
    this.command(`call sip:${conference}@${agent.host}:${agent.port}`);
    await this.#process.says(/Media streams established/);
  }

  async hold() {
    this.command('pause');
    await this.#process.says(/is now paused/);
  }

  async resume() {
    this.command('resume');
    await this.#process.says(/Media streams established/);
  }

  /** All that has reached its speaker, as a WAV file. */
  heard() {
    const file = join(this.#folder, 'heard.wav');
    return existsSync(file) ? readFileSync(file) : Buffer.alloc(0);
  }

  /** The next picture that it decodes, as a JPEG file. */
  snapshot() {
    const file = `picture-${this.#snapshots++}.jpg`;
    this.command(`snapshot ${file}`);
    return wholeImage(join(this.#folder, file));
  }
}
