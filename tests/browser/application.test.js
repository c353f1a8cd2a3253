// The guide to putting a call into an application, with its files and commands as it prints them.

import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { createHmac } from 'node:crypto';
import { mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { test } from 'node:test';

import { BINARY } from './support/bridge.js';
import { chromium } from './support/browsers.js';
import { Tab } from './support/tab.js';
import { until } from './support/wait.js';

const GUIDE = readFileSync(new URL('../../docs/guides/application.md', import.meta.url), 'utf8');
const DONE = '<done>';

const blocks = (language) =>
  [...GUIDE.matchAll(new RegExp(`^\`\`\`${language}\\n(.*?)^\`\`\`$`, 'gms'))].map(([, text]) => text);

/** One shell in an empty folder. It ends at the first command that fails. */
class Shell {
  folder = mkdtempSync(join(tmpdir(), 'guide-'));
  #process;
  #output = '';

  constructor(t) {
    const env = { HOME: this.folder, PATH: `${dirname(BINARY)}:${process.env.PATH}` };
    const options = { cwd: this.folder, env, stdio: ['pipe', 'pipe', 'inherit'], detached: true };
    this.#process = spawn('bash', ['-eo', 'pipefail'], options);
    this.#process.stdout.on('data', (text) => (this.#output += text));
    t.after(() => process.kill(-this.#process.pid, 'SIGKILL'));
  }

  /** Returns what the commands print. */
  async run(commands) {
    this.#output = '';
    this.#process.stdin.write(`${commands}\necho '${DONE}'\n`);
    await until('the commands end', () => {
      assert.equal(this.#process.exitCode, null, `${commands}\n${this.#output}`);
      return this.#output.includes(DONE);
    });
    return this.#output.split(DONE)[0].trim();
  }

  /** What the guide's server has accepted. */
  get events() {
    const lines = readFileSync(join(this.folder, 'events.log'), 'utf8').split('\n');
    return lines.slice(0, -1).map((line) => JSON.parse(line));
  }

  event(fields) {
    const fits = (event) => Object.entries(fields).every(([name, value]) => event[name] === value);
    return until(`a webhook has ${JSON.stringify(fields)}`, () => this.events.find(fits));
  }
}

/** Posts an event of the test's own to the guide's server, and returns the status. */
async function post(key, ageSeconds) {
  const [body, time] = ['{"type":"test"}', Math.round(Date.now() / 1000) - ageSeconds];
  const signature = createHmac('sha256', key).update(`1.${time}.${body}`).digest('base64');
  const headers = {
    'webhook-id': '1',
    'webhook-timestamp': time,
    'webhook-signature': `v1,${signature}`,
  };
  return (await fetch('http://127.0.0.1:3000/', { method: 'POST', headers, body })).status;
}

const framesPlayed = ({ page }) =>
  page.$$eval('video', (all) => all.map((one) => one.getVideoPlaybackQuality().totalVideoFrames));

test('the guide leads from an empty folder through a call to its last webhook', async (t) => {
  const shell = new Shell(t);
  writeFileSync(join(shell.folder, 'server.mjs'), blocks('js')[0]);
  writeFileSync(join(shell.folder, 'call.html'), blocks('html')[0]);
  const [start, create, invite, control, revoke, end, ...others] = blocks('sh');
  assert.deepEqual(others, [], 'the guide has commands that this test does not run');

  assert.equal(await shell.run(start), 'ok');
  assert.equal(JSON.parse(await shell.run(create)).id, 'standup');
  await shell.event({ type: 'created', conference: 'standup' });

  const [browser, tabs] = [await chromium(t), []];
  for (const link of (await shell.run(invite)).split('\n')) {
    tabs.push(await Tab.open(browser, link));
    await tabs.at(-1).page.click('button');
  }
  const [host, guest] = tabs;
  for (const tab of [host, guest])
    await until('the other is seen', async () => (await framesPlayed(tab))[0] > 5);
  const { leg } = await shell.event({ type: 'joined', name: 'Guest' });

  await shell.run(control);
  const controlled = JSON.parse(await shell.run('api GET "$leg"'));
  assert.deepEqual([controlled.id, controlled.max_bitrate], [leg, 500_000]);
  const microphone = controlled.sources.find(({ kind }) => kind === 'audio');
  assert.equal(microphone.muted, true);
  await shell.event({ type: 'muted', source: microphone.id });

  await shell.run(revoke);
  await shell.event({ type: 'left', leg, reason: 'revoked' });
  await until('the guest is off the page', async () => (await framesPlayed(host)).length === 0);

  await shell.run(end);
  await shell.event({ type: 'ended' });

  const key = Buffer.from(await shell.run('echo "${TRESTLE_WEBHOOK_SECRET#whsec_}"'), 'base64');
  assert.equal(await post('another key', 0), 401);
  assert.equal(await post(key, 600), 401);
  assert.equal(await post(key, 0), 204);
});
