// Browsers and a room system that has only H.264, in a conference with default settings.

import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { test } from 'node:test';

import { startConference } from './support/bridge.js';
import { chromium, firefox } from './support/browsers.js';
import { RoomSystem } from './support/room-system.js';
import { Tab } from './support/tab.js';
import { promptly, sleep, until } from './support/wait.js';

const SPEECH = 'Shall we begin? I think that everyone who was invited is here by now.';

const now = () => performance.now();
const legOf = async (conference, name) => (await conference.legs()).find((leg) => leg.name === name);
const sourceOf = async (conference, name, slides = false) =>
  (await legOf(conference, name)).sources.find((it) => it.kind === 'video' && it.slides === slides);
const h264Of = async (...source) => (await sourceOf(...source)).fallbacks.find(({ codec }) => codec === 'H264');

/** Waits until the room decodes a source. Returns when it first did after `since`. */
async function decodes(room, conference, source, since) {
  const csrc = await promptly('it has begun', async () => (await h264Of(conference, ...source)).csrc);
  const isIts = (packet) => packet.csrc === csrc && packet.at >= since;
  const first = await promptly('it is sent', () => room.packets.find(isIts));
  // The decoder may still hold a picture of the last source.
  return (await promptly('it is decoded', () => room.decoder.since(first.at)[1])).at;
}

async function videoReceived(tab) {
  const flowing = (await tab.stats('inbound-rtp', 'video')).filter((it) => it.framesDecoded > 0);
  return flowing.map(({ keyFramesDecoded, pliCount, frameHeight }) => ({ keyFramesDecoded, pliCount, frameHeight }));
}

test('a room system sees each speaker and a shared screen, and the extra work ends with it', async (t) => {
  const conference = await startConference(t);
  const join = async (name) => Tab.join(await chromium(t, { says: SPEECH }), await conference.link({ name }));
  const ada = await join('Ada');
  const ben = await join('Ben');
  const hasFloor = async (name) => (await legOf(conference, name)).dominant;
  await ben.page.click('#microphone');
  await Promise.all([ada.sees('Ben'), ben.sees('Ada'), until('Ada speaks', () => hasFloor('Ada'))]);
  const before = await videoReceived(ben);

  const room = await RoomSystem.join(t, conference);
  const seen = await decodes(room, conference, ['Ada'], room.joined);
  t.diagnostic(`join to the speaker's picture: ${Math.round(seen - room.joined)} ms`);
  assert.equal((await h264Of(conference, 'Ben')).target, null);
  await sleep(2000);
  assert.deepEqual(await videoReceived(ben), before);
  const [encoding] = (await sourceOf(conference, 'Ada')).encodings;
  assert.equal(encoding.layers.length, 3);

  for (const name of ['Ben', 'Ada']) {
    await Promise.all([ada, ben].map((tab) => tab.page.click('#microphone')));
    await promptly(`${name} has the floor`, () => hasFloor(name));
    const took = now();
    const shown = await decodes(room, conference, [name], took - 200);
    t.diagnostic(`floor to picture: ${Math.round(shown - took)} ms`);
    const other = name === 'Ben' ? 'Ada' : 'Ben';
    await until('the other stops', async () => (await h264Of(conference, other)).encodings.length === 0);
  }

  const shared = now();
  await ben.page.click('#screen');
  const shown = await decodes(room, conference, ['Ben', true], shared);
  t.diagnostic(`click to the screen's picture: ${Math.round(shown - shared)} ms`);
  await ada.sees('Ben (screen)');
  assert.deepEqual(room.decoder.errors, []);

  await room.leave();
  const encoders = (tab) =>
    tab.page.evaluate(() => window.connections.at(-1).getSenders().filter(({ track }) => track?.kind === 'video').length);
  await until('the pages stop', async () => (await encoders(ada)) === 1 && (await encoders(ben)) === 2);
});

test("a room system's TMMBR and TSTR steer Chromium, and a browser that watches loses nothing", async (t) => {
  const conference = await startConference(t);
  const browser = await chromium(t, { camera: 'busy' });
  await Tab.join(browser, await conference.link({ name: 'Ada', height: 360 }));
  const watcher = await Tab.join(browser, await conference.link({ publish: false }));
  await watcher.tile('Ada', ({ height }) => height === 360);
  const room = await RoomSystem.join(t, conference);
  await until('it is sent 360p at well over the limit', () => {
    const { bitrate, height } = room.measure(now() - 2000, now());
    return height === 360 && bitrate > 400_000 && room.decoder.pictures[0].at < now() - 3000;
  });
  const [before, began, steps] = [await videoReceived(watcher), now() - 2000, []];

  /** Measures from two seconds after a request. */
  const after = async (label, request) => {
    steps.push({ label, at: now() });
    request();
    await sleep(6000);
    const result = room.measure(now() - 4000, now());
    const { bitrate, width, height, frameRate } = result;
    t.diagnostic(`${label}: ${Math.round(bitrate / 1000)} kbit/s, ${width}x${height}, ${frameRate.toFixed(1)} fps`);
    assert.ok(bitrate > 0 && bitrate <= 300_000);
    return result;
  };
  await after('TMMBR 300 kbit/s', () => room.limit(300_000));
  const sharp = await after('TSTR 0', () => room.prefer(0));
  assert.equal(room.tradeOff, 0);
  const smooth = await after('TSTR 31', () => room.prefer(31));
  assert.equal(room.tradeOff, 31);
  assert.ok(sharp.height >= 2 * smooth.height && smooth.frameRate > 2 * sharp.frameRate);
  assert.deepEqual(room.decoder.errors, []);
  assert.deepEqual(await videoReceived(watcher), before);
  const [{ layers }] = (await sourceOf(conference, 'Ada')).encodings.filter(({ height }) => height === 360);
  assert.ok(layers.length === 3 && layers[2].frame_rate > 2 * sharp.frameRate);

  if (process.env.TRESTLE_TEST_TRACE) {
    const seconds = Array.from({ length: Math.floor((now() - began) / 1000) }, (_, at) => at);
    const samples = seconds.map((at) => room.measure(began + 1000 * at, began + 1000 * (at + 1)));
    const marks = steps.map(({ label, at }) => ({ label, second: (at - began) / 1000 }));
    writeFileSync(process.env.TRESTLE_TEST_TRACE, JSON.stringify({ samples, marks }));
  }

  await t.test('a second room with a lower level binds the stream too', async () => {
    room.prefer(0);
    const parameters = 'profile-level-id=42800d';
    const small = await RoomSystem.join(t, conference, { parameters });
    const { width, height } = await until('it decodes', () => small.decoder.pictures[10]);
    assert.ok(Math.ceil(width / 16) * Math.ceil(height / 16) <= 396, `${width}x${height}`);
    assert.deepEqual([room.decoder.errors, small.decoder.errors], [[], []]);
  });
});

test('a Firefox that has no H.264 is heard, is told who cannot see it, and breaks nothing', async (t) => {
  const conference = await startConference(t);
  const fox = await Tab.join(await firefox(t), await conference.link({ name: 'Fox' }));
  const hasH264 = () => RTCRtpSender.getCapabilities('video').codecs.some((it) => /h264/i.test(it.mimeType));
  if (await fox.page.evaluate(hasH264)) return t.skip('this Firefox has H.264');
  const ada = await Tab.join(await chromium(t), await conference.link({ name: 'Ada' }));
  const room = await RoomSystem.join(t, conference);
  await decodes(room, conference, ['Ada'], room.joined);
  await Promise.all([ada.sees('Fox'), fox.sees('Ada')]);
  await ada.until('it is heard', async () => (await ada.stats('inbound-rtp', 'audio')).some((it) => it.totalAudioEnergy > 0));
  await fox.says('#notice-text', /^Room cannot see your camera: .*no video codec in common/);
  assert.equal(await ada.text('#notice-text'), '');

  await t.test('it is told why it has no picture of an H.264 sender', async () => {
    const stop = conference.addFfmpeg('Projector', undefined, ['--codec', 'H264']);
    await fox.tile('Projector', ({ why }) => why === 'This browser cannot play their video codec');
    await ada.sees('Projector');
    stop();
    await ada.tile('Projector', ({ why }) => why === 'Their video has stopped');
  });

  await room.leave();
  await fox.says('#notice-text', /^$/);

  await t.test('it is told when a conference declines its camera', async () => {
    await conference.request('PATCH', conference.path, { video_codecs: ['H264'] });
    await fox.page.reload();
    await fox.lobby();
    await fox.enter();
    await fox.says('#notice-text', /^Nobody can see your camera/);
    await fox.tile('Ada', ({ why }) => why === 'This browser cannot play their video codec');
    await until('it is still heard', async () => (await legOf(conference, 'Fox'))?.sources[0].live);
  });
});
