// Real softphones hold and resume a call with Chromium.

import assert from 'node:assert/strict';
import { test } from 'node:test';

import { Baresip } from './support/baresip.js';
import { startConference } from './support/bridge.js';
import { chromium } from './support/browsers.js';
import { Linphone } from './support/linphone.js';
import { hue, thumbnail, TONE_PEAK } from './support/media.js';

import { Tab } from './support/tab.js';
import { promptly, sleep } from './support/wait.js';

const NAME = 'Phone';
const WITHIN_MS = 1000;
/** Some end while the last key frame is still fresh, and some after a source has gone quiet. */
const HOLDS_MS = [1000, 200, 2500, 500, 1000, 100, 3500, 700, 1500, 300];

const PHONES = {
  // It stops recording its speaker at a hold, but not its microphone. So it echoes.
  baresip: (t) => Baresip.start(t, { name: NAME, video: 'VP8', audio: 'opus', echoes: true }),
  // At VGA, on cores that it shares with Chromium, its own encoder would take much of the second.
  linphonec: (t) => Linphone.start(t, { name: NAME, isSmall: true }),
};

/** A tenth of a second of the tone at half its level: more than a decoder makes up by itself. */
const AUDIBLE = { peak: TONE_PEAK / 2, seconds: 0.1 };

/** Runs in the page. Chromium would take a steady tone for noise, and baresip's for an echo. */
function leaveSoundAlone() {
  const { mediaDevices } = navigator;
  const getUserMedia = mediaDevices.getUserMedia.bind(mediaDevices);
  const off = { echoCancellation: false, noiseSuppression: false, autoGainControl: false };
  mediaDevices.getUserMedia = ({ audio, video }) =>
    getUserMedia({ audio: audio && { ...audio, ...off }, video });
}

async function browserHears(tab) {
  const energy = async () =>
    (await tab.stats('inbound-rtp', 'audio')).reduce((sum, s) => sum + (s.totalAudioEnergy ?? 0), 0);
  const enough = (await energy()) + AUDIBLE.peak ** 2 * AUDIBLE.seconds;
  await promptly('Chromium hears the phone', async () => (await energy()) > enough);
}

/** Three frames, since a phone that holds may go on sending a still picture now and then. */
async function browserSees(tab) {
  const decoded = async () =>
    (await tab.stats('inbound-rtp', 'video')).reduce((sum, s) => sum + (s.framesDecoded ?? 0), 0);
  const isShown = ({ name, why, height }) => name === NAME && why === null && height > 0;
  const enough = (await decoded()) + 3;
  await promptly(
    'Chromium sees the phone move',
    async () => (await decoded()) >= enough && (await tab.tiles()).some(isShown),
  );
}

async function phoneHears(phone) {
  const from = phone.heard().length & ~1;
  await promptly('the phone hears Chromium', () => {
    const sound = phone.heard();
    let loud = 0;
    for (let at = from; at + 2 <= sound.length; at += 2) {
      loud += Number(Math.abs(sound.readInt16LE(at)) > AUDIBLE.peak * 0x8000);
    }
    return loud > AUDIBLE.seconds * 48_000;
  });
}

/** Returns the later of two pictures that differ. */
async function phoneSees(phone) {
  const first = await phone.snapshot();
  return promptly('the phone sees Chromium move', async () => {
    const next = await phone.snapshot();
    return !next.equals(first) && next;
  });
}

/** The milliseconds from `since` until each end has had sound and moving pictures from now on. */
async function timeMedia(tab, phone, since) {
  const timed = (waiting) => waiting.then(() => Math.round(performance.now() - since));
  const picture = phoneSees(phone);
  const [soundIn, videoIn, soundOut, videoOut] = await Promise.all(
    [browserHears(tab), browserSees(tab), phoneHears(phone), picture].map(timed),
  );
  const times = {
    'Chromium hears': soundIn,
    'Chromium sees': videoIn,
    'the phone hears': soundOut,
    'the phone sees': videoOut,
  };
  return { times, picture: await picture };
}

for (const [program, startPhone] of Object.entries(PHONES)) {
  test(`${program} has sound and moving pictures within a second of each of ten resumes`, async (t) => {
    const conference = await startConference(t, { sip: true });
    const phone = await startPhone(t);
    const link = await conference.link({ name: 'Ada' });
    const tab = await Tab.join(await chromium(t, { hums: true }), link, { prepare: leaveSoundAlone });
    const leg = async () => (await conference.legs()).find(({ name }) => name === NAME);

    await phone.dial(conference.sip, conference.id);
    await tab.sees(NAME);
    await timeMedia(tab, phone, performance.now());
    const { id, sources } = await leg();
    assert.equal(sources.find(({ kind }) => kind === 'video').codec, 'VP8');

    const [late, pictures] = [[], []];
    for (const [round, holdMs] of HOLDS_MS.entries()) {
      await phone.hold();
      await sleep(holdMs);
      const typed = performance.now();
      await phone.resume();
      const resumed = await timeMedia(tab, phone, typed);
      // What was still in a buffer, or one key frame and then nothing, would not do it twice.
      const onward = await timeMedia(tab, phone, performance.now());
      pictures.push(resumed.picture, onward.picture);

      const told = Object.entries(resumed.times).map(([what, ms]) => `${what} after ${ms} ms`);
      t.diagnostic(`resume ${round + 1}, held for ${holdMs} ms: ${told.join(', ')}`);
      for (const [when, { times }] of Object.entries({ resumed, onward })) {
        const slow = Object.entries(times).filter(([, ms]) => ms > WITHIN_MS);
        late.push(...slow.map(([what, ms]) => `${round + 1}, ${when}: ${what} after ${ms} ms`));
      }
    }
    assert.deepEqual(late, []);
    assert.equal((await leg()).id, id);
    // Only Chromium's camera is green, so the phone was not looking at its own.
    assert.deepEqual(new Set(pictures.map((image) => hue(thumbnail(image), 3))), new Set(['green']));
  });
}
