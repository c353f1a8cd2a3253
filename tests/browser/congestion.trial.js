// Chromium behind a real shaper and real loss.

import assert from 'node:assert/strict';
import { test } from 'node:test';

import { startConference } from './support/bridge.js';
import { chromium } from './support/browsers.js';
import { FarEnd } from './support/network.js';
import { Tab } from './support/tab.js';
import { sleep, stopwatch, until } from './support/wait.js';

// Chromium sends NACKs even where they were not agreed, so RTX goes too.
const RESENDS = String.raw`(a=rtcp-fb:\d+ nack|a=fmtp:\d+ apt=\d+)`;
const FEC = String.raw`a=rtpmap:\d+ ulpfec/90000`;

/** A conference, a browser beside the bridge and one at a far end. */
async function setUp(t) {
  const far = await FarEnd.open(t);
  const conference = await startConference(t, { media: '0.0.0.0' });
  const origin = `http://${FarEnd.BRIDGE}:${conference.httpPort}`;
  const browsers = { near: await chromium(t), far: await chromium(t, { far, origin }) };
  const join = async (end, name, grant, options) => {
    const host = end === 'far' ? FarEnd.BRIDGE : 'localhost';
    const link = await conference.link({ name, host, height: 360, slots: 1, ...grant });
    return Tab.join(browsers[end], link, options);
  };
  const leg = async (name) => (await conference.legs()).find((found) => found.name === name);
  return { far, join, leg };
}

const videoSlot = (leg) => leg.slots.find(({ kind }) => kind === 'video');

/** How a tab's video statistics change over some time. */
async function over(milliseconds, tab) {
  const read = async () => (await tab.stats('inbound-rtp', 'video')).find((s) => s.framesDecoded);
  const before = await read();
  await sleep(milliseconds);
  const after = await read();
  const change = Object.keys(after).map((field) => [field, after[field] - (before[field] ?? 0)]);
  const { framesDecoded, timestamp } = Object.fromEntries(change);
  return { ...Object.fromEntries(change), fps: Math.round((1000 * framesDecoded) / timestamp) };
}

test('behind a shaper and loss, Chromium steps down, keeps decoding and comes back', async (t) => {
  const { far, join, leg } = await setUp(t);
  far.shape(2_500_000);
  await join('near', 'Ada', { subscribe: false });
  const bo = await join('far', 'Bo', { publish: false });
  const shows = (height) => async () =>
    (await bo.stats('inbound-rtp', 'video')).some(({ frameHeight }) => frameHeight === height);
  await bo.until('Bo sees 360p', shows(360), 60_000);
  const free = await over(4000, bo);

  far.shape(300_000);
  far.lose(2);
  let elapsed = stopwatch();
  const squeezed = over(15_000, bo);
  await bo.until('Bo sees 180p', shows(180));
  t.diagnostic(`2.5 Mbit/s to 300 kbit/s with 2% loss: 180p after ${elapsed()}`);
  const { fps, totalFreezesDuration } = await squeezed;
  const narrow = await leg('Bo');
  t.diagnostic(
    `${fps} frames a second against ${free.fps}, frozen for ${totalFreezesDuration.toFixed(1)} s ` +
      `of 15, estimate ${narrow.link.estimate}`,
  );
  assert.ok(fps > free.fps / 2, 'the picture did not keep moving');
  assert.ok(narrow.link.estimate > 150_000 && narrow.link.estimate < 400_000);
  assert.equal(videoSlot(narrow).limited_by, 'congestion');
  assert.ok(videoSlot(narrow).packets_resent > 0);

  far.shape(2_500_000);
  far.lose(0);
  elapsed = stopwatch();
  await bo.until('Bo sees 360p again', shows(360), 40_000);
  t.diagnostic(`back to 360p after ${elapsed()}`);
});

test("with no resends, Chromium recovers lost packets from the bridge's parity", async (t) => {
  const { far, join, leg } = await setUp(t);
  await join('near', 'Ada', { subscribe: false });
  const watch = async (name, without) => {
    const tab = await join('far', name, { publish: false }, { without });
    await tab.sees('Ada');
    far.lose(5);
    await sleep(8000);
    const stats = await over(15_000, tab);
    const { packets_resent, fec_packets } = videoSlot(await leg(name));
    t.diagnostic(
      `${name}: ${stats.packetsLost} lost, ${fec_packets} parity, ` +
        `${stats.fps} frames a second, ${stats.pliCount} PLI`,
    );
    assert.ok(stats.packetsLost > 10 && packets_resent === 0);
    far.lose(0);
    await tab.page.close();
    return { ...stats, fec_packets };
  };
  const protectedTab = await watch('with FEC', RESENDS);
  const bare = await watch('without', `(${RESENDS}|${FEC})`);
  assert.ok(protectedTab.fec_packets > 0 && bare.fec_packets === 0);
  assert.ok(protectedTab.framesDecoded > 1.5 * bare.framesDecoded);
});

test("the bridge recovers lost packets from Chromium's parity", async (t) => {
  const { far, join, leg } = await setUp(t);
  await join('far', 'Ada', { subscribe: false }, { without: RESENDS });
  const bo = await join('near', 'Bo', { publish: false });
  await bo.sees('Ada');
  far.lose(5, 'output');
  const recovered = async () =>
    (await leg('Ada')).sources
      .flatMap(({ encodings }) => encodings)
      .reduce((sum, { packets_recovered }) => sum + packets_recovered, 0);
  await until('20 packets have been recovered', async () => (await recovered()) >= 20, 60_000);
  await bo.sees('Ada');
  far.lose(0, 'output');
});
