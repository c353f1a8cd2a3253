// What the bridge's feedback does to a real Chromium sender.

import assert from 'node:assert/strict';
import { test } from 'node:test';

import { startConference } from './support/bridge.js';
import { chromium } from './support/browsers.js';
import { PlainReceiver } from './support/plain-receiver.js';
import { Tab } from './support/tab.js';
import { sleep, stopwatch, until } from './support/wait.js';

const total = (streams, field) => streams.reduce((sum, stats) => sum + (stats[field] ?? 0), 0);
const kbits = (bitrate) => `${Math.round(bitrate / 1000)} kbit/s`;

/** The video that a tab really sends, in bit/s, over the next two seconds. */
async function sendRate(tab) {
  const before = await tab.stats('outbound-rtp', 'video');
  await sleep(2000);
  const after = await tab.stats('outbound-rtp', 'video');
  return (
    (8000 * (total(after, 'bytesSent') - total(before, 'bytesSent'))) /
    (after[0].timestamp - before[0].timestamp)
  );
}

function reachesRate(tab, what, condition) {
  const probe = async () => [await sendRate(tab)].find(condition);
  return tab.until(`the rate ${what}`, probe, 60_000);
}

test('Chromium reaches the top of three encodings of a 720p camera', async (t) => {
  const conference = await startConference(t);
  const tab = await Tab.open(await chromium(t), await conference.link({ height: 720 }));
  await tab.lobby();
  const elapsed = stopwatch();
  await tab.enter();
  const heights = async () => {
    const [{ sources }] = await conference.legs();
    return sources.flatMap(({ encodings }) =>
      encodings.filter(({ layers }) => layers.length === 3).map(({ height }) => height),
    );
  };
  await until('720p arrives in three layers', async () => (await heights()).includes(720), 60_000);
  t.diagnostic(`join to 720p at the bridge: ${elapsed()}`);
  assert.deepEqual((await heights()).sort(), [180, 360, 720]);
});

test("a plain receiver's TMMBR and FIR reach a Chromium sender", async (t) => {
  const LIMIT = 150_000;
  const conference = await startConference(t, { rate_policy: 'slowest' });
  const sender = await Tab.join(await chromium(t), await conference.link({ height: 360 }));
  const receiver = await PlainReceiver.join(t, conference);
  await until(
    'the receiver gets 360p',
    async () => (await conference.legs())[1].slots[0].height === 360,
  );
  await reachesRate(sender, 'is well above the limit', (rate) => rate > 2 * LIMIT);
  const free = await sendRate(sender);

  await t.test('a FIR and its repeats bring one key frame', async () => {
    const encoded = async () =>
      (await sender.stats('outbound-rtp', 'video')).find(({ frameHeight }) => frameHeight === 360)
        .keyFramesEncoded;
    const before = { encoded: await encoded(), received: receiver.keyFrames };
    receiver.fir();
    await until('a key frame comes', () => receiver.keyFrames > before.received);
    // Time for a second one: several of the key frame limiter's gaps.
    await sleep(2500);
    assert.deepEqual(
      {
        encoded: (await encoded()) - before.encoded,
        received: receiver.keyFrames - before.received,
      },
      { encoded: 1, received: 1 },
    );
  });

  await t.test('a TMMBR lowers the rate, and lifting it restores the rate', async () => {
    let elapsed = stopwatch();
    receiver.limit(LIMIT);
    const held = await reachesRate(
      sender,
      'is within the limit',
      (rate) => rate > 0 && rate <= LIMIT,
    );
    t.diagnostic(`TMMBR of ${kbits(LIMIT)}: from ${kbits(free)} to ${kbits(held)} in ${elapsed()}`);
    assert.ok((await sendRate(sender)) < free / 2, 'the rate did not stay down');

    elapsed = stopwatch();
    receiver.limit(100_000_000);
    const restored = await reachesRate(sender, 'is back', (rate) => rate > 0.8 * free);
    t.diagnostic(`lifted: ${kbits(restored)} in ${elapsed()}`);
  });
});
