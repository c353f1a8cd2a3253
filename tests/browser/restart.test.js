// A call on a bridge that is killed and started again.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';

import { startConference } from './support/bridge.js';
import { chromium } from './support/browsers.js';
import { Tab } from './support/tab.js';

test('the page joins again by itself, however long the bridge was away', async (t) => {
  const conference = await startConference(t);
  conference.addFfmpeg('Test card');
  const tab = await Tab.join(await chromium(t), await conference.link({ name: 'Ada', height: 180 }));
  await tab.sees('Test card');
  const connections = () => tab.page.evaluate(() => window.connections.length);

  for (const [signal, awayMs] of [
    ['SIGKILL', 0],
    ['SIGKILL', 4000],
    ['SIGINT', 8000],
  ]) {
    const before = await connections();
    await conference.stop(signal);
    await sleep(awayMs);
    const began = Date.now();
    await conference.start();
    await tab.until('it has a new connection', async () => (await connections()) > before);
    await tab.inState('connected');
    t.diagnostic(`${signal}, away ${awayMs} ms: joined again ${Date.now() - began} ms after the start`);
    await tab.sees('Test card');
    assert.deepEqual((await conference.legs()).map(({ name }) => name), ['Test card', 'Ada']);
  }

  await conference.request('DELETE', `${conference.path}/tokens`);
  await tab.inState('ended');
});
