// What is published for an audience, as a browser plays it.

import assert from 'node:assert/strict';
import { execFileSync, spawn } from 'node:child_process';
import { test } from 'node:test';

import { startConference } from './support/bridge.js';
import { chromium } from './support/browsers.js';
import { Tab } from './support/tab.js';
import { until } from './support/wait.js';

const TONES = [500, 2000];

/** Runs in the page. Publishes a tone on each channel by WHIP, and listens by WHEP. */
async function publishAndListen(conference, token, tones) {
  const connect = async (path, track, direction) => {
    const connection = new RTCPeerConnection();
    const { receiver } = connection.addTransceiver(track, { direction });
    const offer = await connection.createOffer();
    const sdp = offer.sdp.replace('useinbandfec=1', '$&;stereo=1;sprop-stereo=1');
    await connection.setLocalDescription({ type: 'offer', sdp });
    const headers = { Authorization: `Bearer ${token}`, 'Content-Type': 'application/sdp' };
    const reply = await fetch(`/${path}/${conference}`, { method: 'POST', headers, body: sdp });
    await connection.setRemoteDescription({ type: 'answer', sdp: await reply.text() });
    return new MediaStream([receiver.track]);
  };
  const audio = new AudioContext({ sampleRate: 48_000 });
  const [merger, microphone] = [audio.createChannelMerger(2), audio.createMediaStreamDestination()];
  tones.forEach((frequency, channel) => {
    const tone = new OscillatorNode(audio, { frequency });
    tone.connect(new GainNode(audio, { gain: 0.2 })).connect(merger, 0, channel);
    tone.start();
  });
  merger.connect(microphone);
  await connect('whip', microphone.stream.getTracks()[0], 'sendonly');

  const heard = await connect('whep', 'audio', 'recvonly');
  // Chromium decodes a remote track only while an element plays it.
  document.body.append(Object.assign(new Audio(), { srcObject: heard, autoplay: true }));
  const splitter = audio.createMediaStreamSource(heard).connect(audio.createChannelSplitter(2));
  const ears = tones.map((_, channel) => splitter.connect(audio.createAnalyser(), channel));
  window.decibels = () =>
    ears.map((ear) => {
      const spectrum = new Float32Array(ear.frequencyBinCount);
      ear.getFloatFrequencyData(spectrum);
      const at = (hertz) => spectrum[Math.round((hertz * ear.fftSize) / audio.sampleRate)];
      return tones.map((hertz) => Math.max(at(hertz), -200));
    });
}

test('stereo that Chromium publishes by WHIP reaches a WHEP listener as stereo', async (t) => {
  const conference = await startConference(t);
  const { token } = await (await conference.request('POST', `${conference.path}/tokens`)).json();
  const tab = await Tab.open(await chromium(t), await conference.link());
  await tab.page.evaluate(publishAndListen, conference.id, token, TONES);
  await tab.until('each ear has its own tone, 20 dB over the other', async () => {
    const [left, right] = await tab.page.evaluate(() => window.decibels());
    return Math.min(left[0], right[1]) > Math.max(left[1] + 20, right[0] + 20, -60);
  });
});

test("x264's B-frames are named as the reason why a browser has no picture", async (t) => {
  const conference = await startConference(t, { media: '0.0.0.0' });
  const env = conference.shellEnvironment;
  const words = ['leg', 'add-sender', conference.id, '--codec', 'H264'];
  const [url] = /rtp:\/\/[^\s'"]+/.exec(execFileSync('trestle', words, { env }));
  const encode = '-v error -re -t 60 -f lavfi -i testsrc=s=320x180 -pix_fmt yuv420p -c:v libx264';
  const flags = `${encode} -profile:v main -g 25 -f rtp ${url}`.split(' ');
  const ffmpeg = spawn('ffmpeg', flags, { stdio: 'ignore' });
  t.after(() => ffmpeg.kill('SIGKILL'));
  await Tab.join(await chromium(t), await conference.link({ publish: false }));
  const viewer = await until('the viewer is told', async () =>
    (await conference.legs()).find(({ cannot_see }) => /B-frames/.test(JSON.stringify(cannot_see))),
  );
  assert.match(JSON.stringify(viewer.cannot_see), /bframes=0/);
  await until('the log tells', () => conference.log.some((line) => line.includes('bframes=0')));
  await until('forwarding goes on', async () =>
    (await conference.leg(viewer.id)).slots.some(({ state }) => state === 'forwarding'),
  );
});
