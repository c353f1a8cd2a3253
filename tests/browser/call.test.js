// A call between real browsers, on the call page.

import assert from 'node:assert/strict';
import { test } from 'node:test';

import { startConference } from './support/bridge.js';
import { BROWSERS, chromium, firefox } from './support/browsers.js';
import { Tab } from './support/tab.js';
import { until } from './support/wait.js';

test('three parties in Chromium and Firefox see and hear each other, and ffmpeg beside them', async (t) => {
  const conference = await startConference(t);
  const [inChromium, inFirefox] = [await chromium(t), await firefox(t)];
  const tabs = new Map();
  for (const [name, browser] of [
    ['Ada', inChromium],
    ['Bo', inFirefox],
    ['Cy', inChromium],
  ]) {
    tabs.set(name, await Tab.join(browser, await conference.link({ name, height: 360 })));
  }

  const isSimulcast = (leg) =>
    leg.sources.some(({ encodings }) => encodings.filter(({ height }) => height).length > 1);
  await until(
    'all three send simulcast',
    async () => (await conference.legs()).filter(isSimulcast).length === 3,
  );
  for (const [name, tab] of tabs) {
    for (const other of tabs.keys()) if (other !== name) await tab.sees(other);
  }

  conference.addFfmpeg('Test card');
  for (const [name, tab] of tabs) {
    await tab.sees('Test card');
    const heard = async () =>
      (await tab.stats('inbound-rtp', 'audio')).filter((stats) => stats.packetsReceived > 20);
    await tab.until(`${name} gets three voices`, async () => (await heard()).length >= 3);
    const playing = await tab.page.$$eval(
      'audio',
      (players) => players.filter((player) => !player.paused).length,
    );
    assert.equal(playing, 9);
    assert.equal((await tab.tiles()).length, 4);
    await tab.showFigures();
    await tab.tile('Test card', ({ figures }) =>
      /^640×360 · [1-9]\d*\sfps · L0 · [\d.]+\s[kM]bit\/s$/.test(figures),
    );
  }
});

test('the page marks who speaks, and not who beeps', async (t) => {
  const conference = await startConference(t);
  const link = (name) => conference.link({ name, height: 180 });
  const listener = await Tab.join(await chromium(t), await link('Ada'));
  const says = 'Shall we begin? I think that everyone who was invited is here by now.';
  const speaker = await Tab.join(await chromium(t, { says }), await link('Bo'));
  const marked = async (tab) =>
    (await tab.tiles()).filter((tile) => tile.speaker).map(({ name }) => name);
  await listener.tile('Bo', (tile) => tile.speaker);
  assert.deepEqual(await marked(listener), ['Bo']);
  await speaker.tile('Bo (you)', (tile) => tile.speaker);

  await listener.page.reload();
  await listener.lobby();
  await listener.enter();
  await listener.tile('Bo', (tile) => tile.speaker);
  await speaker.page.click('#microphone');
  await listener.until('nobody is marked', async () => (await marked(listener)).length === 0);
});

/** Runs in the page. Resolves to the milliseconds from a press of Join to a remote picture in its tile. */
function timeFirstPicture() {
  return new Promise((resolve) => {
    const start = performance.now();
    const onPicture = ({ target }) =>
      target.closest('.mirrored') || resolve(Math.round(performance.now() - start));
    document.querySelector('#grid').addEventListener('loadeddata', onPicture, true);
    document.querySelector('#join').click();
    setTimeout(resolve, 20_000, null);
  });
}

for (const [name, launch] of Object.entries(BROWSERS)) {
  test(`${name} gets a first picture each time it joins`, async (t) => {
    const conference = await startConference(t);
    await Tab.join(await chromium(t), await conference.link());
    const tab = await Tab.open(await launch(t), await conference.link());
    const times = [];
    for (let round = 0; round < 5; round++) {
      await tab.lobby();
      times.push(await tab.page.evaluate(timeFirstPicture));
      assert.notEqual(times.at(-1), null, 'no picture came');
      await tab.sees('Guest');
      await tab.page.reload();
      await until(
        'closing the page has ended its leg',
        async () => (await conference.legs()).length === 1,
        10_000,
      );
    }
    t.diagnostic(`join to first picture in ${name}: ${times.join(', ')} ms`);
  });
}
