// A first picture at once from ffmpeg with `-g 300`, which takes no key frame requests.

import assert from 'node:assert/strict';
import { execFile, execFileSync, spawn } from 'node:child_process';
import { mkdtempSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { test } from 'node:test';
import { promisify } from 'node:util';

import { startConference } from './support/bridge.js';
import { BROWSERS } from './support/browsers.js';
import { Decoder, freePort, videoOffer } from './support/decoder.js';
import { Tab } from './support/tab.js';
import { sleep, until } from './support/wait.js';

const FRAME_RATE = 30;
const KEY_FRAME_INTERVAL = 300;

/** A film with one key frame, whose top rows count the frames from 1 in ten bits. */
function makeFilm(encoder) {
  const file = join(mkdtempSync(join(tmpdir(), 'film-')), 'film.mkv');
  const bits = `color=s=10x2:r=${FRAME_RATE},format=gray,geq='255*mod(floor((N+1)/pow(2,X)),2)',scale=640:40:flags=neighbor`;
  const graph = `testsrc2=s=640x320:r=${FRAME_RATE}[card];${bits},format=yuv420p[bits];[bits][card]vstack`;
  const flags = `-frames:v ${KEY_FRAME_INTERVAL} -g ${KEY_FRAME_INTERVAL} -b:v 800k ${encoder}`;
  execFileSync('ffmpeg', ['-v', 'error', '-filter_complex', graph, ...flags.split(' '), file]);
  return file;
}

const ENCODERS = {
  VP8: '-c:v libvpx -deadline realtime -cpu-used 8 -keyint_min 300',
  H264: '-c:v libx264 -preset ultrafast -profile:v baseline -sc_threshold 0',
};

/** Plays a film over and over, with a tone. Returns a function that waits for so many seconds after a key frame. */
async function lecture(t, conference, codec, film) {
  const audio = ['m=audio 9 RTP/AVP 97', 'a=rtpmap:97 opus/48000/2', 'a=sendonly', ''].join('\r\n');
  const parameters = codec === 'H264' ? 'packetization-mode=1' : '';
  const offer = videoOffer({ host: '127.0.0.1', port: 9, codec, parameters, lines: ['a=sendonly'] }) + audio;
  const path = `${conference.path}/legs?name=Lecture&latch=true`;
  const answer = await (await conference.request('POST', path, offer)).text();
  const [video, sound] = [...answer.matchAll(/^m=\w+ (\d+)/gm)].map(([, port]) => `rtp://127.0.0.1:${port}?pkt_size=1200`);
  const sets = codec === 'H264' ? '-bsf:v h264_mp4toannexb ' : '';
  const inputs = `-v error -re -stream_loop 11 -i ${film} -re -t 120 -f lavfi -i sine`;
  const outputs = `-map 0 -c copy ${sets}-payload_type 96 -f rtp ${video} -map 1 -c:a libopus -payload_type 97 -f rtp ${sound}`;
  const ffmpeg = spawn('ffmpeg', `${inputs} ${outputs}`.split(' '), { stdio: 'ignore' });
  t.after(() => ffmpeg.kill('SIGKILL'));
  await until('it sends', async () => (await conference.legs()).some(({ sources }) => sources[0]?.live), 10_000, 10);
  const [began, interval] = [performance.now(), (1000 * KEY_FRAME_INTERVAL) / FRAME_RATE];
  return (seconds) => sleep((((began + 1000 * seconds - performance.now()) % interval) + interval) % interval);
}

/** Runs in the page. Notes when it connects, and the number and time of each frame that a tile shows. */
function noteFrames() {
  window.shown = [];
  const canvas = new OffscreenCanvas(10, 1).getContext('2d', { willReadFrequently: true });
  const note = (video) => {
    canvas.drawImage(video, 0, video.videoHeight / 20, video.videoWidth, 1, 0, 0, 10, 1);
    const { data } = canvas.getImageData(0, 0, 10, 1);
    const bits = Array.from({ length: 10 }, (_, at) => (data[4 * at] > 127) << at);
    const number = bits.reduce((sum, bit) => sum + bit);
    // Firefox shows black until it has a picture.
    if (number > 0 && number !== window.shown.at(-1)?.number) window.shown.push({ at: Date.now(), number });
  };
  setInterval(() => {
    if (window.connections.at(-1)?.connectionState === 'connected') window.connectedAt ??= Date.now();
    for (const video of document.querySelectorAll('#grid video'))
      if (video.readyState >= video.HAVE_CURRENT_DATA && video.videoWidth > 0) note(video);
  }, 20);
}

const median = (values) => values.sort((a, b) => a - b)[values.length >> 1];

/** When the film's first frame would have been shown, by the frames between two times. */
async function origin(tab, from, to) {
  const frames = (await tab.page.evaluate(() => window.shown)).filter(({ at }) => at >= from && at < to);
  return median(frames.map(({ at, number }) => at - (1000 * number) / FRAME_RATE));
}

/** How long sound has lately waited in the jitter buffer, in ms. */
async function soundDelay(tab, span) {
  const read = async () => (await tab.stats('inbound-rtp', 'audio')).find((it) => it.packetsReceived > 0);
  const before = await read();
  await sleep(span);
  const after = await read();
  const emitted = after.jitterBufferEmittedCount - before.jitterBufferEmittedCount;
  return (1000 * (after.jitterBufferDelay - before.jitterBufferDelay)) / emitted;
}

/** What ffprobe, with its defaults, takes for the frame rate of the video that comes to a port. */
async function frameRateAt(port, codec, parameters) {
  const file = join(mkdtempSync(join(tmpdir(), 'sdp-')), 'in.sdp');
  writeFileSync(file, videoOffer({ host: '127.0.0.1', port, codec, parameters }));
  const flags = '-v fatal -protocol_whitelist file,udp,rtp -show_entries stream=r_frame_rate -of csv=p=0';
  const { stdout } = await promisify(execFile)('ffprobe', [...flags.split(' '), file], { timeout: 20_000 });
  const [frames, seconds] = stdout.split('/').map(parseFloat);
  return Math.round(frames / seconds);
}

const films = {};
const filmIn = (codec) => (films[codec] ??= makeFilm(ENCODERS[codec]));

for (const [name, launch] of Object.entries(BROWSERS)) {
  test(`${name} shows a lecture from its last key frame, and catches up with an earlier viewer`, async (t) => {
    const film = filmIn('VP8');
    const conference = await startConference(t, { media: '0.0.0.0' });
    const [browser, link] = [await launch(t), await conference.link({ publish: false, slots: 1 })];
    const early = await Tab.join(browser, link, { prepare: noteFrames });
    const late = await Tab.open(browser, link, { prepare: noteFrames });
    await late.lobby();
    const afterKeyFrame = await lecture(t, conference, 'VP8', film);
    await afterKeyFrame(5);
    await late.enter();

    const connected = await late.until('it notes that', () => late.page.evaluate(() => window.connectedAt));
    await sleep(connected + 3000 - Date.now());
    const sound = await Promise.all([late, early].map((tab) => soundDelay(tab, 600)));
    const [own, other] = await Promise.all([late, early].map((tab) => origin(tab, connected + 3000, connected + 3600)));
    const frames = await late.page.evaluate(() => window.shown);
    const [first] = frames;
    t.diagnostic(`connected to the first picture: ${first.at - connected} ms (frame ${first.number})`);
    t.diagnostic(`after 3 s, behind the earlier viewer: video ${Math.round(own - other)} ms, sound ${Math.round(sound[0] - sound[1])} ms`);

    assert.ok(first.number < 5 * FRAME_RATE, 'it did not start from the backlog');
    const video = (await late.stats('inbound-rtp', 'video')).find((it) => it.framesDecoded > 0);
    assert.ok(video.framesDecoded > 7 * FRAME_RATE && video.packetsLost === 0);
    // Without a catch-up it would be five seconds behind.
    assert.ok(Math.abs(own - other) < 1000);
  });
}

for (const codec of Object.keys(ENCODERS)) {
  test(`ffmpeg decodes a lecture in ${codec} exactly from its last key frame, however late it listens`, async (t) => {
    const film = filmIn(codec);
    const info = execFileSync('sh', ['-c', `ffmpeg -i ${film} -vf showinfo -f null - 2>&1`], { encoding: 'utf8' });
    const right = [...info.matchAll(/ checksum:(\w+)/g)].map(([, checksum]) => checksum);
    const conference = await startConference(t, { media: '127.0.0.1' });
    const afterKeyFrame = await lecture(t, conference, codec, film);
    const parameters = codec === 'H264' ? 'packetization-mode=1' : '';
    const add = (port) => {
      const offer = videoOffer({ host: '127.0.0.1', port, codec, parameters, lines: ['a=recvonly'] });
      return conference.request('POST', `${conference.path}/legs`, offer);
    };
    const check = async (what, decoder, since) => {
      await until('it has caught up', () => decoder.pictures.length > 6 * FRAME_RATE);
      const pictures = decoder.pictures.slice(decoder.pictures.findIndex(({ checksum }) => checksum === right[0]));
      t.diagnostic(`${what} to the first right picture: ${Math.round(pictures[0].at - since)} ms`);
      assert.ok(pictures.length > 5 * FRAME_RATE && pictures[0].at < since + 3000, 'it waited for a key frame');
      assert.deepEqual(pictures.map(({ checksum }) => checksum), right.slice(0, pictures.length));
    };

    const [port, probedPort] = [freePort(), freePort()];
    const [listening] = await Promise.all([Decoder.start(t, { codec, parameters }), add(port)]);
    await afterKeyFrame(4);
    const added = performance.now();
    await Promise.all([add(listening.port), add(probedPort)]);
    const late = await Decoder.start(t, { port, codec, parameters });
    const probed = frameRateAt(probedPort, codec, parameters);
    await Promise.all([check('join', listening, added), check('listening', late, late.opened)]);
    assert.equal(await probed, FRAME_RATE);
  });
}
