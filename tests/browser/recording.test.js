// A recording of real browsers, played back in Chromium.

import assert from 'node:assert/strict';
import { mkdtempSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { test } from 'node:test';

import { startConference } from './support/bridge.js';
import { chromium, firefox } from './support/browsers.js';
import { Tab } from './support/tab.js';
import { until } from './support/wait.js';

/** Seeks to near the end of the page's video, and plays to the end. */
async function playEnd() {
  const video = document.querySelector('video');
  const next = (type) =>
    new Promise((resolve, reject) => {
      video.addEventListener(type, resolve, { once: true });
      video.addEventListener('error', () => reject(new Error(video.error.message)));
    });
  if (video.readyState === 0) await next('loadedmetadata');
  video.muted = true;
  video.currentTime = video.duration - 0.5;
  await Promise.all([next('ended'), video.play()]);
  return { duration: video.duration, width: video.videoWidth };
}

test('Chromium seeks in and plays a recording of Chromium and Firefox', async (t) => {
  const directory = mkdtempSync(join(tmpdir(), 'recordings-'));
  const conference = await startConference(t, { variables: { TRESTLE_RECORDING_DIR: directory } });
  const browsers = { Ada: await chromium(t), Bo: await firefox(t) };
  const json = async (method, path) => (await conference.request(method, path)).json();
  const { id } = await json('POST', `${conference.path}/recordings`);
  const path = `${conference.path}/recordings/${id}`;
  for (const [name, browser] of Object.entries(browsers)) {
    await Tab.join(browser, await conference.link({ name, height: 360 }));
  }
  await until('each file has the largest encoding', async () => {
    const { files } = await json('GET', path);
    return files.filter((file) => file.height >= 360 && file.duration_ms > 3000).length === 3;
  });

  const { files } = await json('POST', `${path}/stop`);
  assert.deepEqual(files.map((file) => file.participant).sort(), ['Ada', 'Bo', null]);
  const player = await browsers.Ada.newPage();
  for (const file of files) {
    await player.goto(`file://${join(directory, conference.id, id, file.name)}`);
    const { duration, width } = await player.evaluate(playEnd);
    assert.ok(width > 0 && Math.abs(duration * 1000 - file.duration_ms) < 100, file.name);
  }
});
