// Real browsers, with fake cameras.

import { existsSync, mkdtempSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';

import puppeteer from 'puppeteer-core';

import './network.js';

function onPath(...names) {
  const candidates = names.flatMap((name) =>
    process.env.PATH.split(delimiter).map((folder) => join(folder, name)),
  );
  const found = candidates.find((path) => existsSync(path));
  if (!found) throw new Error(`found none of ${names.join(', ')} on PATH`);
  return found;
}

async function launch(t, options) {
  const env = { ...process.env, HOME: mkdtempSync(join(tmpdir(), 'home-')) };
  const browser = await puppeteer.launch({
    env,
    timeout: 60_000,
    defaultViewport: { width: 1280, height: 720 },
    ...options,
  });
  t.after(() => browser.close());
  return browser;
}

/** `camera` is `allowed`, `refused` or `missing`. */
export function chromium(t, { camera = 'allowed' } = {}) {
  const args = [
    // In the namespace every user is root, as whom Chromium will not start its sandbox.
    '--no-sandbox',
    '--disable-gpu',
    '--disable-quic',
    '--disable-component-update',
    camera === 'refused' ? '--deny-permission-prompts' : '--use-fake-ui-for-media-stream',
    // The second fake camera is a depth camera that gives no frames here, so a choice needs a third.
    `--use-fake-device-for-media-stream=fps=30,device-count=${camera === 'missing' ? 0 : 3}`,
  ];
  return launch(t, {
    executablePath: onPath('chromium', 'chromium-browser', 'google-chrome'),
    args,
  });
}

export function firefox(t) {
  const extraPrefsFirefox = {
    'media.navigator.streams.fake': true,
    'media.navigator.permission.disabled': true,
  };
  return launch(t, {
    browser: 'firefox',
    executablePath: onPath('firefox-esr', 'firefox'),
    extraPrefsFirefox,
  });
}

export const BROWSERS = { Chromium: chromium, Firefox: firefox };
