// Chromium watches real softphones through a link that dips and recovers. Both phones mark every
// ordinary VP8 interframe as one that nothing refers to, though the next frame needs it.

import assert from 'node:assert/strict';
import { test } from 'node:test';

import { Baresip } from './support/baresip.js';
import { startConference } from './support/bridge.js';
import { chromium } from './support/browsers.js';
import { captureRtp } from './support/capture.js';
import { Linphone } from './support/linphone.js';
import { FarEnd, IPV4 } from './support/network.js';
import { startAgent } from './support/softphone.js';
import { Tab } from './support/tab.js';
import { decode, framesOf } from './support/vp8.js';
import { sleep } from './support/wait.js';

const NAME = 'Phone';
const PHONES = {
  'linphonec with AVPF': (t) => Linphone.start(t, { name: NAME, avpf: true }),
  baresip: (t) => Baresip.start(t, { name: NAME, video: 'VP8', audio: 'opus' }),
};

const WIDE = 2_500_000;
/** Room for the sound and for a part of either phone's video. */
const NARROW = 150_000;
const DIPS_MS = [700, 5000];

/**
 * Runs in the page. It keeps each video frame that Chromium puts together, and notes which of them
 * it shows. Its own pictures cannot be compared, since it smooths them after decoding.
 */
function recordFrames() {
  window.received = new Map();
  window.shown = new Set();
  const keep = (receiver) => {
    const { readable, writable } = receiver.createEncodedStreams();
    const transform = (frame, controller) => {
      const text = Array.from(new Uint8Array(frame.data), (byte) => String.fromCharCode(byte));
      window.received.set(frame.getMetadata().rtpTimestamp, btoa(text.join('')));
      controller.enqueue(frame);
    };
    readable.pipeThrough(new TransformStream({ transform })).pipeTo(writable);
  };
  const watch = ({ track }) => {
    if (track.kind !== 'video') return;
    const video = Object.assign(document.createElement('video'), { muted: true });
    const note = (_, { rtpTimestamp }) => {
      window.shown.add(rtpTimestamp);
      video.requestVideoFrameCallback(note);
    };
    video.requestVideoFrameCallback(note);
    video.srcObject = new MediaStream([track]);
    video.play();
  };
  window.RTCPeerConnection = class extends RTCPeerConnection {
    constructor(configuration) {
      super(configuration);
      this.addEventListener('track', watch);
    }

    addTransceiver(...parameters) {
      const transceiver = super.addTransceiver(...parameters);
      if (transceiver.receiver.track.kind === 'video') keep(transceiver.receiver);
      return transceiver;
    }
  };
}

/** What `recordFrames` has kept, in the order of sending. */
async function recorded(tab) {
  const frames = await tab.page.evaluate(() =>
    [...window.received].map(([time, data]) => ({ time, data, isShown: window.shown.has(time) })),
  );
  return frames
    .sort((a, b) => (a.time - b.time) | 0)
    .map(({ data, isShown }) => ({ data: Buffer.from(data, 'base64'), isShown }));
}

for (const [program, startPhone] of Object.entries(PHONES)) {
  test(`${program} is watched through a narrow link with no wrong picture`, async (t) => {
    const far = await FarEnd.open(t);
    far.shape(WIDE);
    const conference = await startConference(t, { media: '0.0.0.0' });
    const agent = await startAgent(t, conference, { flags: ['--host', IPV4, '--allow', IPV4] });
    const phone = await startPhone(t);
    const origin = `http://${FarEnd.BRIDGE}:${conference.httpPort}`;
    const link = await conference.link({ name: 'Bo', host: FarEnd.BRIDGE, slots: 1, publish: false });
    const tab = await Tab.join(await chromium(t, { far, origin }), link, { prepare: recordFrames });
    const leg = async (name) => (await conference.legs()).find((found) => found.name === name);

    const stopCapture = await captureRtp(t);
    await phone.dial(agent, conference.id);
    await tab.sees(NAME);
    await sleep(3000);
    const limits = new Set();
    for (const dipMs of DIPS_MS) {
      far.shape(NARROW);
      for (const end = performance.now() + dipMs; performance.now() < end; await sleep(100)) {
        limits.add((await leg('Bo')).slots.find(({ kind }) => kind === 'video').limited_by);
      }
      far.shape(WIDE);
      await sleep(2000);
      await tab.sees(NAME);
    }
    await sleep(2000);

    const received = await recorded(tab);
    const [{ ssrc }] = (await leg(NAME)).sources.find(({ kind }) => kind === 'video').encodings;
    // dumpcap takes packets from the kernel in batches, and leaves the last one behind.
    await sleep(1000);
    const sent = framesOf(await stopCapture(ssrc));
    const right = decode(sent);
    const indexOf = new Map(sent.map((frame, index) => [frame.toString('base64'), index]));
    const pictures = decode(received.map(({ data }) => data));
    const verdicts = received.flatMap(({ data, isShown }, index) => {
      const wanted = right.get(indexOf.get(data.toString('base64')));
      return isShown ? [wanted !== undefined && pictures.get(index) === wanted] : [];
    });
    const wrong = verdicts.filter((isRight) => !isRight).length;
    t.diagnostic(
      `${sent.length} frames sent, ${received.length} received, ${verdicts.length} shown, ` +
        `${wrong} wrong`,
    );
    assert.equal(wrong, 0);
    assert.ok(verdicts.length >= 50, 'too few pictures were shown to judge by');
    assert.ok(limits.has('congestion'), 'the link never held the video back');
  });
}
