// Chromium in a call on three nodes, each in a network namespace of its own.

import assert from 'node:assert/strict';
import { execFileSync, spawn } from 'node:child_process';
import { tmpdir } from 'node:os';
import { test } from 'node:test';

import { ADMIN_TOKEN, startNode } from './support/bridge.js';
import { chromium } from './support/browsers.js';
import { IPV4 } from './support/network.js';
import { RoomSystem } from './support/room-system.js';
import { Tab } from './support/tab.js';
import { until } from './support/wait.js';

const ip = (n) => `10.9.${n}.2`;

function makeNamespaces() {
  const each = (n) => `
    ip netns add node${n}
    ip link add to${n} type veth peer name out netns node${n}
    ip address add 10.9.${n}.1/24 dev to${n}
    ip link set to${n} addrgenmode none up
    ip -n node${n} address add ${ip(n)}/24 dev out
    ip -n node${n} link set out addrgenmode none up
    ip -n node${n} route add default via 10.9.${n}.1`;
  const routing = 'mount -t tmpfs none /run; echo 1 >/proc/sys/net/ipv4/ip_forward';
  execFileSync('sh', ['-ec', routing + [1, 2, 3].map(each).join('')]);
}

test('a participant outlasts the death of its node, and the drain of the next', async (t) => {
  makeNamespaces();
  const flags = ['--bind', IPV4, '--protected-mode', 'no', '--save', ''];
  const redis = spawn('redis-server', flags, { cwd: tmpdir(), stdio: 'ignore' });
  t.after(() => redis.kill('SIGKILL'));
  const nodes = [];
  for (const n of [1, 2, 3]) nodes.push(await startNode(t, { ip: ip(n), namespace: `node${n}`, redis: IPV4 }));
  const [first, second, third] = nodes;
  const listed = async (node) => (await node.request('GET', '/v1/nodes')).json();
  for (const node of nodes)
    await until('it has its trunks', async () => (await listed(node)).filter((it) => it.reachable).length === 3);
  const ids = await Promise.all(nodes.map(async (node) => (await listed(node)).find((it) => it.own).id));
  await first.request('POST', '/v1/conferences', { id: first.id });

  const browser = await chromium(t, { origin: `http://${ip(1)}:8080` });
  const link = await first.link({ name: 'Ada', height: 180 });
  const tab = await Tab.join(browser, link.replace(/\/\/[^/]*/, `//${ip(1)}:8080`));
  const home = async () => (await third.legs()).filter(({ name }) => name === 'Ada').map(({ node }) => node);
  assert.deepEqual(await home(), [ids[0]]);
  second.addFfmpeg('Test card', '10.9.2.1');
  await tab.sees('Test card');

  const room = await RoomSystem.join(t, third);
  const { sources } = (await third.legs()).find(({ name }) => name === 'Ada');
  const camera = sources.find(({ kind, slides }) => kind === 'video' && !slides);
  const { at } = await until('an H.264 leg on another node decodes', () => room.decoder.pictures[0]);
  t.diagnostic(`join to an H.264 picture across nodes: ${Math.round(at - room.joined)} ms`);
  assert.equal((await third.leg(room.id)).slots[0].source, camera.id);
  room.limit(120_000);
  const isLimited = ({ maxBitrate, active }) => active && maxBitrate < 120_000;
  const encodings = () => window.connections.at(-1).getSenders().flatMap((it) => it.getParameters().encodings);
  await tab.until('its TMMBR reaches the page', async () => (await tab.page.evaluate(encodings)).some(isLimited));
  await room.leave();

const connections = () => tab.page.evaluate(() => window.connections.length);
  const comesBack = async (what, cause) => {
    const [before, began] = [await connections(), Date.now()];
    await cause();
    await tab.until('it has a new connection', async () => (await connections()) > before);
    const decodes = async () => (await tab.stats('inbound-rtp', 'video')).some((it) => it.framesDecoded > 0);
    await tab.until('it decodes', decodes);
    t.diagnostic(`a picture again ${Date.now() - began} ms after ${what}`);
    await tab.sees('Test card');
    await tab.until('it sees nobody twice', async () => (await tab.tiles()).length === 2);
  };
  await comesBack('kill -9', () => first.stop('SIGKILL'));
  assert.deepEqual(await home(), [ids[1]]);
  await comesBack('the drain began', () => second.request('POST', '/v1/drain', { deadline_seconds: 200 }));
  assert.deepEqual(await home(), [ids[2]]);

  const page = await browser.newPage();
  await page.goto(`http://${ip(3)}:8081/console`);
  await page.locator('input[type=password]').fill(ADMIN_TOKEN);
  await page.keyboard.press('Enter');
  const rows = async () => page.$$eval('#nodes tbody tr', (all) => all.map((row) => row.innerText));
  await until('the console shows the nodes', async () => (await rows()).length === 2);
  assert.match((await rows()).find((row) => row.includes(ids[1])), /Draining/);
  assert.match((await rows()).find((row) => row.includes(ids[2])), /this one.*1 of 20.000.*Takes legs/s);
});
