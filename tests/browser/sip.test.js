// Real softphones and Chromium in one call, by the bridge's own SIP.

import assert from 'node:assert/strict';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { test } from 'node:test';

import { Baresip } from './support/baresip.js';
import { startConference } from './support/bridge.js';
import { chromium } from './support/browsers.js';
import { watchRateLimits } from './support/capture.js';
import { Decoder } from './support/decoder.js';
import { Linphone } from './support/linphone.js';
import { hue, thumbnail } from './support/media.js';
import { FarEnd, IPV4 } from './support/network.js';
import { PlainReceiver } from './support/plain-receiver.js';
import { start } from './support/program.js';
import { ScriptedCall } from './support/softphone.js';
import { Tab } from './support/tab.js';
import { sleep, until } from './support/wait.js';

const NAME = 'Zoë <b>& co';

const legOf = async (conference, name) => (await conference.legs()).find((leg) => leg.name === name);

/** Only Chromium's camera is green. */
const seesChromium = (phone) =>
  until('the phone sees Chromium', async () => hue(thumbnail(await phone.snapshot()), 3) === 'green');

test('baresip with H.264 alone gives the passcode, meets Chromium, mutes itself and is called back', async (t) => {
  const conference = await startConference(t, { sip: true, passcode: '2468' });
  const phone = await Baresip.start(t, { name: NAME, video: 'H264', audio: 'PCMU' });
  const tab = await Tab.join(await chromium(t), await conference.link({ name: 'Ada' }));

  await phone.dial(conference.sip, conference.id);
  await sleep(1500);
  assert.equal((await conference.legs()).length, 1);
  await phone.press('2468#');
  await tab.sees(NAME);
  await seesChromium(phone);
  await phone.hears();
  const { id, sip } = await legOf(conference, NAME);
  assert.match(sip.user_agent, /^baresip/);
  assert.ok(!conference.log.some((line) => /\b2468\b/.test(line)));

  await phone.press('*6');
  await tab.tile(NAME, ({ silent }) => silent);
  await conference.request('DELETE', `${conference.path}/legs/${id}`);
  await phone.says(/session closed: Connection reset by peer/);

  const uri = `sip:phone@${sip.source}`;
  await conference.request('POST', `${conference.path}/calls`, { uri, name: 'Called' });
  await phone.says(/Incoming call/);
  phone.command('accept');
  await tab.sees('Called');
  await seesChromium(phone);
  phone.command('hangup');
  await tab.until('its tile is gone', async () => (await tab.tiles()).length === 1);
});

test("linphonec behind NAT has its TMMBR obeyed, and obeys the bridge's", async (t) => {
  const far = await FarEnd.open(t);
  far.hideBehindNat();
  far.shape(2_500_000);
  const conference = await startConference(t, { sip: true, rate_policy: 'slowest' });
  const packets = await watchRateLimits(t, 'shaped');
  const phone = await Linphone.start(t, { name: 'Phone', far });
  const link = await conference.link({ name: 'Ada', height: 360 });
  const tab = await Tab.join(await chromium(t, { camera: 'busy' }), link);
  await phone.dial(conference.sip, conference.id);
  await tab.sees('Phone');
  await phone.snapshot();
  assert.match((await legOf(conference, 'Phone')).sip.source, /^198\.51\.100\.2:/);

  const sentBy = (isPhone, since) => packets.filter((it) => (it.source !== IPV4) === isPhone && it.at >= since);
  /** Sound included, over four seconds from now. */
  const bitrate = async (isPhone) => {
    const since = Date.now();
    await sleep(5000);
    const within = sentBy(isPhone, since).filter(({ at }) => at < since + 4000);
    return within.reduce((sum, { bytes }) => sum + 2 * bytes, 0);
  };
  const SOUND = 80_000;
  const agreed = (isPhone, since, most) =>
    until('a TMMBR is answered with its rate', () => {
      const asked = sentBy(isPhone, since).findLast(({ tmmbr }) => tmmbr !== null && tmmbr <= most);
      return asked && sentBy(!isPhone, asked.at).some(({ tmmbn }) => tmmbn === asked.tmmbr) && asked.tmmbr;
    });

  await t.test('the bridge obeys', async (inner) => {
    const before = await bitrate(false);
    const narrowed = Date.now();
    far.shape(300_000);
    const asked = await agreed(true, narrowed, 300_000);
    await sleep(2000);
    const after = await bitrate(false);
    const highest = Math.max(asked, ...sentBy(true, narrowed).map(({ tmmbr }) => tmmbr));
    inner.diagnostic(`${before} bit/s, then a TMMBR of ${asked} to ${highest}, then ${after}`);
    assert.ok(before > 400_000 && after <= highest + SOUND);
    await phone.snapshot();
  });

  await t.test('linphonec obeys', async (inner) => {
    const before = await bitrate(true);
    await tab.page.click('#camera');
    const [receiver, limited] = [await PlainReceiver.join(inner, conference), Date.now()];
    receiver.limit(100_000);
    const asked = await agreed(false, limited, 100_000);
    await sleep(2000);
    const after = await bitrate(true);
    inner.diagnostic(`${before} bit/s, then a TMMBR of ${asked}, then ${after}`);
    assert.ok(after <= asked + SOUND && after < before);
    await tab.sees('Phone');
  });
});

test("a room's slides are a screen share in Chromium, and Chromium's are on its slides line", async (t) => {
  const conference = await startConference(t, { sip: true });
  const tab = await Tab.join(await chromium(t), await conference.link({ name: 'Ada' }));
  const parameters = 'profile-level-id=42e01f;packetization-mode=1';
  const open = async () => {
    const socket = createSocket('udp4');
    t.after(() => socket.close());
    await once(socket.bind(0, IPV4), 'listening');
    return socket;
  };
  const [main, slides, control, relay] = await Promise.all([open(), open(), open(), open()]);
  const video = (socket, content) => [
    `m=video ${socket.address().port} RTP/AVP 96`,
    'a=rtpmap:96 H264/90000',
    `a=fmtp:96 ${parameters}`,
    'a=rtcp-mux',
    `a=content:${content}`,
  ];
  const offer = [
    ...['v=0', `o=- 1 1 IN IP4 ${IPV4}`, 's=-', `c=IN IP4 ${IPV4}`, 't=0 0'],
    ...video(main, 'main'),
    ...[`m=application ${control.address().port} UDP/BFCP *`, 'a=floorctrl:c-s', 'a=bfcpver:2'],
    ...[...video(slides, 'slides'), 'a=label:3', ''],
  ];
  const pictures = async (socket) => {
    const decoder = await Decoder.start(t, { codec: 'H264', parameters });
    const feed = await decoder.feeder(t);
    socket.on('message', (packet) => (packet[1] & 0x7f) === 96 && feed(packet));
    return decoder.pictures;
  };
  const [camera, shared] = [await pictures(main), await pictures(slides)];
  const call = await ScriptedCall.open(t, conference.sip, conference.id, { name: 'Room', address: IPV4 });
  const { text } = await call.request('INVITE', offer.join('\r\n'));
  const [, floorPort, slidesPort] = [...text.matchAll(/^m=\w+ (\d+)/gm)].map(([, port]) => Number(port));
  const stated = (name) => Number(text.match(new RegExp(`^a=${name}:(\\d+)`, 'm'))[1]);

  const statuses = [];
  control.on('message', (message) => {
    statuses.push(message[1]);
    // What is no response is acknowledged: FloorRequestStatus (4) with 14, and FloorStatus (8) with 15.
    const ack = Buffer.from([0x50, message[1] === 8 ? 15 : 14, 0, 0, ...message.subarray(4, 12)]);
    if (!(message[0] & 0x10)) control.send(ack, floorPort, IPV4);
  });
  relay.on('message', (packet) => slides.send(packet, slidesPort, IPV4));
  const source = '-v error -re -f lavfi -i testsrc2=s=640x360:r=10:d=60 -pix_fmt yuv420p';
  const encoder = '-c:v libx264 -profile:v baseline -tune zerolatency -g 10 -x264-params repeat-headers=1 -f rtp';
  const { port } = relay.address();
  start(t, 'ffmpeg', `${source} ${encoder} rtp://${IPV4}:${port}?rtcpport=${port}`.split(' '));

  await until('the room sees Ada', () => camera.length > 10);
  const names = async () => (await tab.tiles()).map(({ name }) => name);
  assert.ok(!(await names()).includes('Room (screen)'), 'slides without the floor take no tile');

  const request = Buffer.from([0x40, 1, 0, 1, 0, 0, 0, 0, 0, 1, 0, 0, 5, 4, 0, 0]);
  request.writeUInt32BE(stated('confid'), 4);
  request.writeUInt16BE(stated('userid'), 10);
  request.writeUInt16BE(stated('floorid'), 14);
  control.send(request, floorPort, IPV4);
  await tab.sees('Room (screen)');
  assert.equal(shared.length, 0);

  await tab.page.click('#screen');
  await until("the room sees Ada's screen", () => shared.length > 5);
  await until('the room is told who has the floor', () => statuses.includes(8));
  await tab.until('its slides are gone', async () => !(await names()).includes('Room (screen)'));
  const seen = camera.length;
  await until('it still sees Ada', () => camera.length > seen + 10);
});
