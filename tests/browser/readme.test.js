// The README's steps, as it prints them and with the pauses of a person who types them.

import assert from 'node:assert/strict';
import { execFileSync, spawn } from 'node:child_process';
import { mkdtempSync, readFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { test } from 'node:test';

import { startConference } from './support/bridge.js';
import { chromium } from './support/browsers.js';
import { hue } from './support/media.js';
import { Tab } from './support/tab.js';
import { sleep, until } from './support/wait.js';

const README = readFileSync(new URL('../../README.md', import.meta.url), 'utf8');
const PAUSE_MS = 3000;
/** Two seconds for the key frame, and the rest for a player to start and to fill its buffer. */
const PICTURE_WITHIN_MS = 6000;
const [WIDTH, HEIGHT] = [32, 18];
const PICTURE_BYTES = 3 * WIDTH * HEIGHT;

/** The README's command that starts so, without its comment. */
function step(start) {
  const line = README.split('\n').find((found) => found.includes(start));
  assert.ok(line, `the README has no "${start}"`);
  return line.slice(line.indexOf(start)).replace(/ +#.*/, '');
}

/** Each player of the README, writing small pictures to standard output in place of a window. */
const PLAYERS = {
  ffmpeg: () =>
    step('ffplay ').replace('ffplay', 'ffmpeg -v error') +
    ` -fps_mode passthrough -s ${WIDTH}x${HEIGHT} -pix_fmt rgb24 -flush_packets 1 -f rawvideo -`,
  GStreamer: () =>
    step('gst-launch-1.0 ')
      .replace('gst-launch-1.0', '$& -q')
      .replace(
        'autovideosink',
        `videoconvert ! videoscale ! video/x-raw,format=RGB,width=${WIDTH},height=${HEIGHT} ! fdsink`,
      ),
};

/** A shell in an empty folder. */
class Terminal {
  #t;
  #options;

  constructor(t, conference) {
    this.#t = t;
    this.#options = { cwd: mkdtempSync(join(tmpdir(), 'sh-')), env: conference.shellEnvironment };
  }

  /** Runs a command to its end, and then takes a person's time over the next. */
  async type(line) {
    execFileSync('sh', ['-c', line], this.#options);
    await sleep(PAUSE_MS);
  }

  /** Leaves a command running until the test ends. */
  leave(line) {
    const options = { ...this.#options, stdio: ['ignore', 'pipe', 'ignore'], detached: true };
    const shell = spawn('sh', ['-c', line], options);
    this.#t.after(() => shell.exitCode === null && process.kill(-shell.pid, 'SIGKILL'));
    return shell;
  }
}

/** Adds a receiver, starts its player after a pause, and returns the last of ten pictures. */
async function watch(t, conference, player) {
  const terminal = new Terminal(t, conference);
  await terminal.type(step('trestle leg add-receiver'));
  const started = performance.now();
  const shell = terminal.leave(PLAYERS[player]());
  let output = Buffer.alloc(0);
  shell.stdout.on('data', (bytes) => (output = Buffer.concat([output, bytes])));
  const picture = (index) => output.subarray(index * PICTURE_BYTES, (index + 1) * PICTURE_BYTES);
  const has = (count) => () => {
    assert.equal(shell.exitCode, null, `${player} has ended`);
    return output.length >= count * PICTURE_BYTES;
  };
  await until(`${player} has a picture`, has(1), PICTURE_WITHIN_MS);
  t.diagnostic(`${player} has a picture after ${Math.round(performance.now() - started)} ms`);
  await until(`${player} has ten pictures`, has(10));
  assert.ok(!picture(0).equals(picture(9)), 'the picture stands still');
  return picture(9);
}

/** The CLI takes this host to be at loopback, as it is for a bridge of `make run`. */
const start = (t) => startConference(t, { media: '0.0.0.0' });

async function send(t, conference, flags = '') {
  const terminal = new Terminal(t, conference);
  await terminal.type(step('trestle leg add-sender').replace(' >', `${flags} >`));
  terminal.leave(step('sh send.sh'));
}

test('a browser sees the ffmpeg of add-sender', async (t) => {
  const conference = await start(t);
  const tab = await Tab.join(await chromium(t), await conference.link({ name: 'Ada' }));
  await send(t, conference);
  await tab.sees('ffmpeg');
  assert.equal((await tab.tile('ffmpeg')).height, 360);
});

for (const player of Object.keys(PLAYERS)) {
  test(`${player}, started after a pause, shows the browser in the call`, async (t) => {
    const conference = await start(t);
    await Tab.join(await chromium(t), await conference.link({ name: 'Ada' }));
    await sleep(PAUSE_MS);
    assert.equal(hue(await watch(t, conference, player), 3), 'green');
  });
}

test('a browser and both players show an H.264 sender', async (t) => {
  const conference = await start(t);
  await send(t, conference, ' --codec H264');
  const link = await conference.link({ name: 'Ada', publish: false });
  await (await Tab.join(await chromium(t), link)).sees('ffmpeg');
  for (const player of Object.keys(PLAYERS)) await watch(t, conference, player);
  const shown = (await conference.legs()).flatMap(({ slots }) => slots.filter((slot) => slot.source));
  assert.deepEqual(shown.map(({ codec }) => codec), ['H264', 'H264', 'H264']);
});
