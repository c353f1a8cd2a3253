// Real browsers, with fake cameras.

import { execFileSync } from 'node:child_process';
import { existsSync, mkdtempSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';

import puppeteer from 'puppeteer-core';

import { busyCameraFile, toneFile } from './media.js';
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

/** A script that runs a program at a far end. */
function wrap(program, far) {
  const script = join(mkdtempSync(join(tmpdir(), 'far-')), 'run');
  writeFileSync(script, `#!/bin/sh\nexec ${far.enter} ${program} "$@"\n`, { mode: 0o700 });
  return script;
}

/**
 * `camera` is `allowed`, `busy`, `refused` or `missing`. The microphone `says` a text over and over, `hums`
 * a steady tone, or else beeps. It trusts the `origin`, and runs at a `far` end if there is one.
 */
export function chromium(t, { camera = 'allowed', says, hums, far, origin } = {}) {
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
  if (says) {
    const speech = join(mkdtempSync(join(tmpdir(), 'speech-')), 'speech.wav');
    execFileSync('espeak-ng', ['-w', speech, says]);
    args.push(`--use-file-for-fake-audio-capture=${speech}`);
  }
  if (camera === 'busy') args.push(`--use-file-for-fake-video-capture=${busyCameraFile()}`);
if (hums) args.push(`--use-file-for-fake-audio-capture=${toneFile({ seconds: 10 })}`);
  if (origin) args.push(`--unsafely-treat-insecure-origin-as-secure=${origin}`);
  const program = onPath('chromium', 'chromium-browser', 'google-chrome');
  if (!far) return launch(t, { executablePath: program, args });
  return launch(t, { executablePath: wrap(program, far), args, pipe: true });
}

/** Without a `speaker`, which is a mock, Firefox runs no `AudioContext`. */
export function firefox(t, { speaker = false } = {}) {
  const extraPrefsFirefox = {
    'media.navigator.streams.fake': true,
    'media.navigator.permission.disabled': true,
    'media.cubeb.force_mock_context': speaker,
  };
  return launch(t, {
    browser: 'firefox',
    executablePath: onPath('firefox-esr', 'firefox'),
    extraPrefsFirefox,
  });
}

export const BROWSERS = { Chromium: chromium, Firefox: firefox };
