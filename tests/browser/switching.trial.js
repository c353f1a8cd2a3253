// Changes of layer, encoding and source must be invisible to a receiver's loss detection.

import assert from 'node:assert/strict';
import { test } from 'node:test';

import { startConference } from './support/bridge.js';
import { chromium, firefox } from './support/browsers.js';
import { embed } from './support/embedded.js';
import { until } from './support/wait.js';

/** Six changes: the layer and the encoding each go down and up, and the source there and back. */
const ROUND = [
  { source: 0, height: 360, layer: 0 },
  { source: 0, height: 180, layer: 0 },
  { source: 0, height: 180, layer: 1 },
  { source: 1, height: 180, layer: 1 },
  { source: 1, height: 360, layer: 1 },
  { source: 0, height: 360, layer: 1 },
];
const ROUNDS = 18;

/** Waits until a sender's two encodings flow, and returns its camera. */
function camera(conference, sender) {
  const flows = ({ encodings }) =>
    [180, 360].every((wanted) => encodings.some(({ height }) => height === wanted));
  return until('both encodings flow', async () =>
    (await conference.leg(sender.leg)).sources.find(flows),
  );
}

/** Asks for a change, and waits until the bridge has made it and the browser decodes the result. */
async function change(conference, viewer, source, { height, layer }) {
  const wish = (id, limits) => {
    window.call.limit(id, limits);
    window.call.pin(id);
  };
  await viewer.page.evaluate(wish, source.id, { maxHeight: height, maxTemporalLayer: layer });
  await until(`the slot forwards ${height}p, layer ${layer} of ${source.id}`, async () => {
    const [slot] = (await conference.leg(viewer.leg)).slots;
    return (
      slot.state === 'forwarding' &&
      slot.source === source.id &&
      slot.height === height &&
      slot.temporal_layer === layer
    );
  });
  const inbound = async () => (await viewer.stats('inbound-rtp', 'video'))[0];
  const before = (await inbound())?.framesDecoded ?? 0;
  await viewer.until(`${height}p decodes`, async () => {
    const now = await inbound();
    return now?.frameHeight === height && now.framesDecoded >= before + 3;
  });
}

test('over 100 changes, Chromium and Firefox lose no packet and send no PLI', async (t) => {
  const conference = await startConference(t);
  const browsers = { Chromium: await chromium(t), Firefox: await firefox(t) };
  const link = await conference.link();
  const [sources, viewers] = [[], {}];
  for (const browser of Object.values(browsers)) {
    sources.push(
      await camera(conference, await embed(t, browser, link, { height: 360, videoSlots: 0 })),
    );
  }
  for (const [name, browser] of Object.entries(browsers))
    viewers[name] = await embed(t, browser, link);

  const changeAll = (step) =>
    Promise.all(
      Object.values(viewers).map((viewer) =>
        change(conference, viewer, sources[step.source], step),
      ),
    );
  await changeAll(ROUND.at(-1));
  for (let round = 0; round < ROUNDS; round++) {
    for (const step of ROUND) await changeAll(step);
  }

  for (const [name, viewer] of Object.entries(viewers)) {
    const [{ framesDecoded, packetsReceived, packetsLost, pliCount, nackCount }] =
      await viewer.stats('inbound-rtp', 'video');
    const figures = { framesDecoded, packetsReceived, packetsLost, pliCount, nackCount };
    t.diagnostic(`${name} after ${ROUNDS * ROUND.length} changes: ${JSON.stringify(figures)}`);
    await t.test(name, () =>
      assert.deepEqual({ packetsLost, pliCount }, { packetsLost: 0, pliCount: 0 }),
    );
  }
});
