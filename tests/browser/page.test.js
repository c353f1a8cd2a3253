// What a user does on the call page, and what it tells them.

import assert from 'node:assert/strict';
import { test } from 'node:test';

import { startConference } from './support/bridge.js';
import { chromium } from './support/browsers.js';
import { IPV4 } from './support/network.js';
import { Tab } from './support/tab.js';
import { sleep, until } from './support/wait.js';

const focused = (tab) =>
  tab.page.evaluate(() => document.activeElement.ariaLabel ?? document.activeElement.id);

/** Presses Tab until the element with this label or id has the focus. */
async function tabTo(tab, name) {
  for (let presses = 0; presses < 20; presses++) {
    if ((await focused(tab)).startsWith(name)) return;
    await tab.page.keyboard.press('Tab');
  }
  assert.fail(`the Tab key never reaches ${name}`);
}

async function activate(tab, name) {
  await tabTo(tab, name);
  await tab.page.keyboard.press('Enter');
}

test('in a call', async (t) => {
  const conference = await startConference(t);
  const browser = await chromium(t);
  const ada = await Tab.join(browser, await conference.link({ name: 'Ada', height: 360 }));
  const bo = await Tab.open(browser, await conference.link());
  const markup = '<img src=x onerror=alert(1)><b>Bo</b> & "é"';
  const slotOfBo = (what, condition) =>
    until(what, async () =>
      (await conference.legs())[1].slots.filter(({ kind }) => kind === 'video').some(condition),
    );

  await t.test('one can name oneself and join by keyboard', async () => {
    await bo.lobby();
    await bo.page.keyboard.type(`${markup}\n`);
    await bo.sees('Ada');
    assert.equal(await focused(bo), 'People in the call');
  });

  await t.test('a name with markup shows as text', async () => {
    await ada.sees(markup);
    assert.equal(await ada.page.$('#grid :is(img, b)'), null);
  });

  await t.test('a tile is pinned by keyboard, and keeps the focus', async () => {
    await activate(bo, 'Pin Ada');
    await slotOfBo('the slot is pinned', (slot) => slot.pin && slot.pin === slot.source);
    assert.equal((await bo.tiles())[0].name, 'Ada');
    assert.equal(await focused(bo), 'Pin Ada');
    await bo.page.keyboard.press('Space');
    await until('no slot is pinned', async () =>
      (await conference.legs())[1].slots.every(({ pin }) => !pin),
    );
  });

  await t.test('a tile is capped by keyboard, and its figures follow', async () => {
    await bo.showFigures();
    await bo.tile('Ada', ({ figures }) => /^640×360 .* L2/.test(figures));
    for (const [key, expected] of [
      ['End', /^320×180 .* L0/],
      ['Home', /^640×360 .* L2/],
    ]) {
      await activate(bo, 'Limit video from Ada');
      for (const select of ['cap-height', 'cap-layer', 'cap-bitrate']) {
        await tabTo(bo, select);
        await bo.page.keyboard.press(key);
      }
      await bo.page.keyboard.press('Escape');
      await bo.tile('Ada', ({ figures }) => expected.test(figures));
      if (key === 'End')
        await slotOfBo('the rate is capped', (slot) => slot.max_bitrate === 125_000);
    }
  });

  await t.test(
    'at phone width everything fits, and a small tile gets a small picture',
    async () => {
      await bo.page.setViewport({ width: 320, height: 568 });
      await bo.tile('Ada', ({ height }) => height === 180);
      const outside = await bo.page.$$eval('.tile, button', (elements) => {
        const sticksOut = ({ left, right, bottom }) =>
          left < 0 || right > innerWidth || bottom > innerHeight;
        return elements.filter((element) => sticksOut(element.getBoundingClientRect())).length;
      });
      assert.equal(outside, 0);
      await bo.page.setViewport({ width: 1280, height: 720 });
    },
  );

  await t.test('mutes reach the others', async () => {
    await activate(ada, 'microphone');
    await bo.tile('Ada', ({ silent }) => silent);
    await activate(ada, 'camera');
    await bo.tile('Ada', ({ why }) => why === 'Camera off');
    await activate(ada, 'camera');
    await activate(ada, 'microphone');
    await bo.tile('Ada', ({ silent }) => !silent);
    await bo.sees('Ada');
  });

  await t.test("a host's mute is shown, and either side can undo it", async () => {
    const [{ id }] = await conference.legs();
    const mute = (muted) =>
      conference.request('PATCH', `${conference.path}/legs/${id}/sources/0`, { muted });
    const pressed = () => ada.page.$eval('#microphone', (button) => button.ariaPressed);
    const notice = () => ada.page.$eval('#notice', (box) => box.checkVisibility());
    assert.equal(await notice(), false, "own mutes were taken for the host's");

    await mute(true);
    await ada.says('#notice', /host has turned your microphone off/);
    assert.equal(await pressed(), 'false');
    await mute(false);
    await ada.says('#notice', /microphone is on again/);
    assert.equal(await pressed(), 'true');

    await mute(true);
    await ada.says('#notice', /host has turned/);
    await bo.tile('Ada', ({ silent }) => silent);
    await activate(ada, 'microphone');
    await bo.tile('Ada', ({ silent }) => !silent);
    assert.deepEqual([await pressed(), await notice()], ['true', false]);
  });

  await t.test('a locked mute cannot be undone, and outlasts a reload', async () => {
    const lock = (leg, locked) =>
      conference.request('PATCH', `${conference.path}/legs/${leg}/sources/0`, {
        mute_locked: locked,
      });
    const tab = await Tab.join(browser, await conference.link({ name: 'Cy', height: 180 }));
    const cy = async () => (await conference.legs()).find((leg) => leg.name === 'Cy');
    const first = await cy();
    await lock(first.id, true);
    await tab.says('#notice', /only the host can/);
    await tab.page.click('#microphone');
    assert.equal(await tab.page.$eval('#microphone', (button) => button.ariaPressed), 'false');

    await tab.page.reload();
    await tab.lobby();
    await tab.page.click('#join');
    await tab.says('#notice', /only the host can/);
    const second = await until('Cy has another leg', async () => {
      const leg = await cy();
      return leg?.id !== first.id && leg;
    });
    assert.deepEqual([second.sources[0].muted, second.sources[0].mute_locked], [true, true]);
    await lock(second.id, false);
    await tab.says('#notice', /You or the host can turn it on/);
    assert.equal((await cy()).sources[0].muted, true);
    await tab.page.click('#microphone');
    await until('Cy is heard', async () => !(await cy()).sources[0].muted);

    await conference.request('DELETE', `${conference.path}/legs/${second.id}`);
    await tab.says('#ended', /removed you/);
    await tab.page.reload();
    await tab.lobby();
    await tab.page.click('#join');
    await tab.says('#ended', /has removed you from the conference/);
    await tab.page.close();
    await ada.page.bringToFront();
  });

  await t.test('another camera can be chosen', async () => {
    const camera = () =>
      ada.page.evaluate(() => window.connections[0].getSenders()[1].track?.label);
    assert.equal(await camera(), 'fake_device_0');
    await activate(ada, 'choose');
    await ada.says('#devices', /Camera/);
    await ada.page.keyboard.press('End');
    await ada.until('the last camera is sent', async () => (await camera()) === 'fake_device_2');
    await ada.page.keyboard.press('Escape');
    await bo.sees('Ada');
  });

  await t.test('a screen share comes, goes and comes again', async () => {
    for (let round = 0; round < 2; round++) {
      await activate(ada, 'screen');
      await bo.sees('Ada (screen)');
      await activate(ada, 'screen');
      await bo.until('the share has gone', async () => (await bo.tiles()).length === 2);
    }
  });

  await t.test('leaving takes the tile away', async () => {
    await activate(bo, 'leave');
    await bo.says('#ended', /You left/);
    await ada.says('#status', /Only you/);
    assert.equal((await ada.tiles()).length, 1);
  });

  await t.test('someone who is removed stays out', async () => {
    const [{ id }] = await conference.legs();
    await conference.request('DELETE', `${conference.path}/legs/${id}`);
    await ada.says('#ended', /removed you/);
    await sleep(1500);
    assert.deepEqual(await conference.legs(), []);
  });
});

test('without a camera', async (t) => {
  const conference = await startConference(t);
  const browser = await chromium(t);
  const ada = await Tab.join(browser, await conference.link({ name: 'Ada' }));

  async function watches(tab, name) {
    await tab.sees('Ada');
    await ada.tile(name, ({ why }) => /camera/i.test(why));
    await tab.page.close();
  }

  for (const [camera, words] of [
    ['refused', /camera and microphone was refused/],
    ['missing', /No camera was found/],
  ]) {
    await t.test(`a ${camera} camera is explained, and one can still watch`, async (inner) => {
      const tab = await Tab.join(
        await chromium(inner, { camera }),
        await conference.link({ name: camera }),
      );
      assert.match(await tab.text('#notice'), words);
      await watches(tab, camera);
    });
  }

  await t.test('plain HTTP is explained, and one can still watch', async () => {
    const tab = await Tab.join(browser, await conference.link({ name: 'Far', host: IPV4 }));
    assert.match(await tab.text('#notice'), /only over HTTPS/);
    await watches(tab, 'Far');
  });

  await t.test('a link for watching offers no camera', async () => {
    const tab = await Tab.join(browser, await conference.link({ name: 'Viewer', publish: false }));
    assert.equal(await tab.text('#camera'), '');
    await tab.sees('Ada');
    await ada.says('#status', /2 in the call/);
    for (const each of [tab, ada]) assert.equal((await each.tiles()).length, 1);
  });
});

test('an audience watches and is counted, and a host can mute and remove', async (t) => {
  const conference = await startConference(t);
  const browser = await chromium(t);
  const ada = await Tab.join(browser, await conference.link({ name: 'Ada', height: 180 }));
  const viewer = await Tab.join(browser, await conference.link({ role: 'audience' }));
  await viewer.sees('Ada');
  await ada.says('#status', /1 in the call, 1 watching/);
  assert.equal((await ada.tiles()).length, 1);

  const link = await conference.link({ role: 'host', publish: false });
  await viewer.page.evaluate(async (own) => {
    const { Call } = await import('/assets/trestle-client.js');
    window.host = new Call(own);
    await window.host.join('Host');
    while (!window.host.members[0]?.sources.length) await new Promise(requestAnimationFrame);
    const [{ leg, sources }] = window.host.members;
    await window.host.muteOther(leg, sources[0].id, { locked: true });
  }, link);
  await ada.says('#notice', /only the host can/);
  await viewer.page.evaluate(() => window.host.remove(window.host.members[0].leg));
  await ada.says('#ended', /removed you/);
});

test('an expired link is explained, and a call outlasts its link', async (t) => {
  const conference = await startConference(t);
  const browser = await chromium(t);
  const bo = await Tab.join(browser, await conference.link({ name: 'Bo' }));
  const link = await conference.link({ name: 'Ada', ttl_seconds: 8 });
  const ada = await Tab.join(browser, link);
  await sleep(8000);

  const late = await Tab.open(browser, link);
  await late.says('#ended', /link has expired/);
  assert.equal(await late.text('#lobby'), '');
  await ada.page.click('#microphone');
  await bo.tile('Ada', ({ silent }) => silent);
});

test('with more people than slots, a pin brings someone in', async (t) => {
  const conference = await startConference(t);
  const browser = await chromium(t);
  await Tab.join(browser, await conference.link({ name: 'Ada', subscribe: false }));
  const viewer = await Tab.join(browser, await conference.link({ publish: false, slots: 1 }));
  await viewer.sees('Ada');
  await Tab.join(browser, await conference.link({ name: 'Bo', subscribe: false }));
  await viewer.tile('Bo', ({ why }) => why === 'Pin to see');
  await activate(viewer, 'Pin Bo');
  await viewer.sees('Bo');
  await viewer.tile('Ada', ({ why }) => why === 'Pin to see');
});
