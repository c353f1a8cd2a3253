// Calls over awkward and failing networks.

import assert from 'node:assert/strict';
import { test } from 'node:test';

import { startConference } from './support/bridge.js';
import { BROWSERS, chromium } from './support/browsers.js';
import { IPV6, block } from './support/network.js';
import { Tab } from './support/tab.js';
import { stopwatch, until } from './support/wait.js';

/** Ada in Chromium and Bo in Firefox, seeing each other. */
async function pair(t, conference) {
  const ada = await Tab.join(
    await BROWSERS.Chromium(t),
    await conference.link({ name: 'Ada', slots: 2 }),
  );
  const bo = await Tab.join(
    await BROWSERS.Firefox(t),
    await conference.link({ name: 'Bo', slots: 2 }),
  );
  await seeEachOther(ada, bo);
  return [ada, bo];
}

const seeEachOther = (ada, bo) => Promise.all([ada.sees('Bo'), bo.sees('Ada')]);
const legIds = async (conference) => (await conference.legs()).map(({ id }) => id);
const bridgeUfrag = (tab) =>
  tab.page.evaluate(
    () => window.connections.at(-1).remoteDescription.sdp.match(/ice-ufrag:(.*)/)[1],
  );

test('with UDP dropped, the call runs over ICE-TCP', async (t) => {
  const conference = await startConference(t);
  block(t, conference.mediaPort, ['udp']);
  for (const tab of await pair(t, conference)) assert.equal((await tab.path()).protocol, 'tcp');
});

test('the call runs over IPv6', async (t) => {
  const conference = await startConference(t, { media: `[${IPV6}]` });
  for (const tab of await pair(t, conference))
    assert.equal((await tab.path()).address.replace(/[[\]]/g, ''), IPV6);
});

test('after a short outage, an ICE restart keeps the leg and the picture', async (t) => {
  const conference = await startConference(t);
  const tabs = await pair(t, conference);
  const legs = await legIds(conference);
  const ufrags = await Promise.all(tabs.map(bridgeUfrag));

  const lift = block(t, conference.mediaPort);
  for (const [at, tab] of tabs.entries()) {
    await tab.says('#status', /Reconnecting/);
    await tab.until('ICE has restarted', async () => (await bridgeUfrag(tab)) !== ufrags[at]);
  }
  lift();
  const elapsed = stopwatch();
  for (const tab of tabs) await tab.inState('connected');
  await seeEachOther(...tabs);
  t.diagnostic(`end of the outage to moving pictures: ${elapsed()}`);
  assert.deepEqual(await legIds(conference), legs);
});

test('after its leg is lost, the page joins again as it was', async (t) => {
  const conference = await startConference(t);
  const browser = await chromium(t);
  const ada = await Tab.join(browser, await conference.link({ name: 'Ada', slots: 2 }));
  await ada.page.click('#microphone');
  const [lost] = await legIds(conference);

  const lift = block(t, conference.mediaPort);
  await until('the leg has ended', async () => !(await legIds(conference)).includes(lost), 60_000);
  lift();
  await ada.inState('connected');

  const bo = await Tab.join(browser, await conference.link({ name: 'Bo', slots: 2 }));
  await seeEachOther(ada, bo);
  await bo.tile('Ada', ({ silent }) => silent);
  assert.equal((await legIds(conference)).length, 2);
});
