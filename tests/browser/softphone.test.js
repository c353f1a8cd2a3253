// SIP calls through the agent of examples/sip.

import assert from 'node:assert/strict';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { test } from 'node:test';

import { Baresip } from './support/baresip.js';
import { startConference } from './support/bridge.js';
import { chromium } from './support/browsers.js';
import { hue } from './support/media.js';
import { IPV4 } from './support/network.js';
import { ScriptedCall, startAgent } from './support/softphone.js';
import { Tab } from './support/tab.js';
import { until } from './support/wait.js';

/** What baresip offers: codecs by their names in SDP, and its `mediaenc`. And the conference's settings. */
const CALLS = [
  { video: 'H264', audio: 'PCMU', settings: { video_codecs: ['H264'] } },
  { video: 'VP8', audio: 'opus', settings: {} },
  { video: 'VP8', audio: 'opus', encryption: 'srtp-mand', settings: {} },
];

const NAME = 'Zoë <b>& co';

const hasLegs = (conference, count) =>
  until(`there are ${count} legs`, async () => (await conference.legs()).length === count);

/** Runs in the page. The RGBA of the picture on a tile. */
function pixelsOf(name) {
  const tiles = [...document.querySelectorAll('#grid .tile')];
  const tile = tiles.find((found) => found.querySelector('.name').textContent === name);
  const context = new OffscreenCanvas(16, 9).getContext('2d');
  context.drawImage(tile.querySelector('video'), 0, 0, 16, 9);
  return [...context.getImageData(0, 0, 16, 9).data];
}

/** baresip's camera is red and Chromium's green, so neither can be taking its own for the other's. */
async function seeAndHearEachOther(tab, phone, { wasHeld } = {}) {
  await tab.sees(NAME);
  assert.equal(hue(await tab.page.evaluate(pixelsOf, NAME), 4), 'red');

  const energy = async () =>
    (await tab.stats('inbound-rtp', 'audio')).reduce(
      (sum, stats) => sum + (stats.totalAudioEnergy ?? 0),
      0,
    );
  const before = await energy();
  await tab.until('Chromium has played the tone', async () => (await energy()) > before + 0.005);

  const first = await phone.picture();
  assert.equal(hue(first, 3), 'green');
  await until('the picture in baresip moves', async () => !first.equals(await phone.picture()));
  await phone.hears({ wasHeld });
}

for (const { settings, ...codecs } of CALLS) {
  test(`baresip and Chromium see and hear each other in ${Object.values(codecs).join(', ')}`, async (t) => {
    const conference = await startConference(t, settings);
    const agent = await startAgent(t, conference, { flags: ['--host', IPV4, '--allow', IPV4] });
    const phone = await Baresip.start(t, { name: NAME, ...codecs });
    const tab = await Tab.join(await chromium(t), await conference.link({ name: 'Ada' }));
    const leg = async () => (await conference.legs()).find(({ name }) => name === NAME);

    await phone.dial(agent, conference.id);
    await seeAndHearEachOther(tab, phone);
    const { id, sources } = await leg();
    assert.deepEqual(
      sources.map(({ codec }) => codec),
      [codecs.audio, codecs.video],
    );

    await phone.reinvite('hold');
    assert.equal((await leg()).slots.length, 0);
    await phone.reinvite('resume');
    await seeAndHearEachOther(tab, phone, { wasHeld: true });
    assert.equal((await leg()).id, id);

    phone.command('hangup');
    await phone.says(/terminated/);
    await hasLegs(conference, 1);
    await tab.until('its tile is gone', async () => (await tab.tiles()).length === 1);

    await phone.dial(agent, conference.id);
    await tab.sees(NAME);
    await conference.request('DELETE', `${conference.path}/legs/${(await leg()).id}`);
    await phone.says(/session closed: Connection reset by peer/);
    await tab.until('its tile is gone', async () => (await tab.tiles()).length === 1);
  });
}

/** Port 9 asks for nothing to be sent. */
function offer({ host = '127.0.0.1', port = 9, media = 'audio', type = 0, lines = [] } = {}) {
  const session = ['v=0', 'o=- 1 1 IN IP4 127.0.0.1', 's=-', `c=IN IP4 ${host}`, 't=0 0'];
  return [...session, `m=${media} ${port} RTP/AVP ${type}`, ...lines, ''].join('\r\n');
}

async function startBoth(t, flags) {
  const conference = await startConference(t, { media: '127.0.0.1' });
  return { conference, agent: await startAgent(t, conference, { flags }) };
}

test('a call that cannot be taken is told why', async (t) => {
  const { conference, agent } = await startBoth(t);
  for (const [user, body, status, why] of [
    ['nowhere', offer(), 404, /nowhere/],
    ['..', offer(), 404, /CONFERENCE/],
    ['demo%2Flegs%3F', offer(), 404, /conference/],
    ['demo', '', 488, /no SDP offer/],
    ['demo', offer({ type: 18 }), 488, /G729/],
    ['demo', 'v=0\r\nm=audio\r\n', 400, /not valid SDP/],
  ]) {
    const call = await ScriptedCall.open(t, agent, user);
    call.write(['not SIP', '', '']);
    const response = await call.request('INVITE', body);
    assert.equal(response.status, status, response.text);
    assert.match(response.text.match(/^Warning: 399 .*/m)[0], why);
  }
  assert.deepEqual(await conference.legs(), []);
});

test("an offer may name no host but the caller's", async (t) => {
  const { conference, agent } = await startBoth(t);
  const call = await ScriptedCall.open(t, agent, 'demo');
  const elsewhere = [
    offer({ host: '127.0.0.2' }),
    offer({ lines: ['c=IN IP4 127.0.0.2'] }),
    offer({ lines: [' c=IN IP4 127.0.0.2'] }),
    offer({ lines: ['a=sendrecv\rc=IN IP4 127.0.0.2'] }),
    offer({ lines: ['a=RTCP:9 IN IP4 127.0.0.2'] }),
  ];
  for (const body of elsewhere) assert.equal((await call.request('INVITE', body)).status, 488);
  assert.equal((await call.request('INVITE', offer())).status, 200);
  for (const body of [...elsewhere, '']) {
    assert.equal((await call.request('INVITE', body)).status, 488);
  }
  assert.equal((await call.request('INVITE', offer({ host: '0.0.0.0' }))).status, 200);
  assert.equal((await call.request('BYE')).status, 200);
  await hasLegs(conference, 0);
});

test('with --latch, media goes to where it comes from and not to where the offer says', async (t) => {
  const { agent } = await startBoth(t, ['--latch']);
  const [named, real] = [await listen(t, '127.0.0.2'), await listen(t, '127.0.0.1')];
  const call = await ScriptedCall.open(t, agent, 'demo');
  const body = offer({ host: '127.0.0.2', port: named.port, lines: ['a=rtcp-mux'] });
  const port = portOf(await call.request('INVITE', body));
  const receiverReport = Buffer.from('80c9000100001234', 'hex');
  real.socket.send(receiverReport, port, '127.0.0.1');
  await until('the bridge reports back', () => real.packets.length > 0);
  assert.deepEqual(named.packets, []);
});

test('only the hosts of --allow are answered', async (t) => {
  const { conference, agent } = await startBoth(t, ['--allow', '127.0.0.1/32']);
  const stranger = await ScriptedCall.open(t, agent, 'demo', { address: '127.0.0.2' });
  stranger.send('INVITE', offer({ host: '127.0.0.2' }));
  const name = `"A \\"B\\" &latch=true ${'é'.repeat(100)}"`;
  await (await ScriptedCall.open(t, agent, 'demo', { name })).request('INVITE', offer());
  assert.deepEqual(stranger.inbox, []);
  assert.deepEqual(
    (await conference.legs()).map((leg) => leg.name),
    ['A "B" &latch=true '.padEnd(100, 'é')],
  );
});

test('a refusal and a BYE are repeated until they are acknowledged', async (t) => {
  const { conference, agent } = await startBoth(t);
  const refused = await ScriptedCall.open(t, agent, 'nowhere');
  refused.send('INVITE', offer());
  const call = await ScriptedCall.open(t, agent, 'demo');
  await call.request('INVITE', offer());
  await conference.request('DELETE', conference.path);
  assert.equal(await refused.next(/^SIP\/2.0 404/), await refused.next(/^SIP\/2.0 404/));
  assert.equal(await call.next(/^BYE /), await call.next(/^BYE /));
});

test('stopping the agent ends its calls and their legs', async (t) => {
  const { conference, agent } = await startBoth(t);
  const call = await ScriptedCall.open(t, agent, 'demo');
  await call.request('INVITE', offer());
  // Once this is answered, the ACK before it has been read.
  await call.request('OPTIONS');
  agent.child.kill('SIGTERM');
  await call.next(/^BYE /);
  await hasLegs(conference, 0);
});

async function listen(t, address) {
  const socket = createSocket('udp4');
  const packets = [];
  socket.on('message', (packet) => packets.push(packet));
  await once(socket.bind(0, address), 'listening');
  t.after(() => socket.close());
  return { socket, packets, port: socket.address().port };
}

const portOf = ({ text }) => Number(text.match(/^m=\w+ (\d+)/m)[1]);

/** An agent in front of a stand-in for the bridge, whose answers the test gives when it likes. */
async function startWithStandIn(t) {
  const requests = [];
  const server = createServer((request, response) => {
    if (request.url === '/v1/events') response.write(':open\n\n');
    else requests.push({ line: `${request.method} ${request.url}`, response });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => server.close().closeAllConnections());
  const agent = await startAgent(t, null, { admin: `127.0.0.1:${server.address().port}` });
  const expect = async (line) => {
    const request = await until(`the agent asks ${line}`, () => requests.shift());
    assert.equal(request.line, line);
    return request.response;
  };
  return { call: await ScriptedCall.open(t, agent, 'demo'), expect, server };
}

const LEGS = '/v1/conferences/demo/legs';
const JOIN = `POST ${LEGS}?latch=false&name=script`;

test('a CANCEL deletes the leg that was being made', async (t) => {
  const { call, expect } = await startWithStandIn(t);
  call.send('INVITE', offer());
  const pending = await expect(JOIN);
  assert.equal((await call.request('CANCEL')).status, 200);
  await call.next(/^SIP\/2.0 487/);
  pending.writeHead(201, { Location: `${LEGS}/a` }).end(offer());
  await expect(`DELETE ${LEGS}/a`);
});

test('a full bridge is a 503', async (t) => {
  const { call, expect } = await startWithStandIn(t);
  const response = call.request('INVITE', offer());
  (await expect(JOIN)).writeHead(503).end('{"detail": "no ports are left"}');
  assert.match((await response).text, /^SIP\/2.0 503 .*no ports are left/s);
});

test('a leg that ends while the event stream is down is hung up', async (t) => {
  const { call, expect, server } = await startWithStandIn(t);
  const response = call.request('INVITE', offer());
  (await expect(JOIN)).writeHead(201, { Location: `${LEGS}/a` }).end(offer());
  await response;
  (await expect(`GET ${LEGS}/a`)).end('{}');
  server.closeAllConnections();
  (await expect(`GET ${LEGS}/a`)).writeHead(404).end('{}');
  await call.next(/^BYE /);
});

/** An RTP header, a VP8 descriptor, and the start of a key frame of 320 by 180. */
const KEY_FRAME = '80e000000000000000001234' + '10' + '1002009d012a4001b400';
const PLI_HEADER = '81ce0002';

test('picture_fast_update asks the sender that the caller sees for a key frame', async (t) => {
  const { agent } = await startBoth(t);
  const video = (port, ...lines) =>
    offer({ media: 'video', type: 96, port, lines: ['a=rtpmap:96 VP8/90000', ...lines] });
  const camera = await listen(t, '127.0.0.1');
  const screen = await listen(t, '127.0.0.1');
  const sending = video(camera.port, 'a=rtcp-mux', 'a=rtcp-fb:96 nack pli', 'a=sendonly');
  const sender = await ScriptedCall.open(t, agent, 'demo');
  const port = portOf(await sender.request('INVITE', sending.replace('AVP', 'AVPF')));
  const viewer = await ScriptedCall.open(t, agent, 'demo');
  await viewer.request('INVITE', video(screen.port, 'a=rtcp-mux', 'a=recvonly'));

  // Key frames until the viewer has one, and then only frames that depend on it.
  const isShown = () => screen.packets.some((packet) => (packet[1] & 0x7f) === 96);
  let count = 0;
  const frames = setInterval(() => {
    const packet = Buffer.from(KEY_FRAME, 'hex');
    packet.writeUInt16BE(count, 2);
    packet.writeUInt32BE(4500 * count++, 4);
    packet[13] |= Number(isShown());
    camera.socket.send(packet, port, '127.0.0.1');
  }, 50);
  try {
    await until('the viewer has a picture', isShown);
    const requests = () => camera.packets.filter((packet) => packet.includes(PLI_HEADER, 'hex'));
    const shownAt = count;
    await until('earlier requests have arrived', () => count > shownAt + 5);
    const before = requests().length;
    const xml =
      '<media_control><vc_primitive><to_encoder><picture_fast_update/></to_encoder></vc_primitive></media_control>';
    const info = await viewer.request('INFO', xml, { type: 'application/media_control+xml' });
    assert.equal(info.status, 200);
    await until('the sender gets a PLI', () => requests().length > before);
  } finally {
    clearInterval(frames);
  }
});
