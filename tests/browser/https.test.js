// `make run ARGS=--https`, from the terminal to a call on another machine of the network.

import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';

import { BINARY } from './support/bridge.js';
import { chromium } from './support/browsers.js';
import { FarEnd, IPV4, IPV6 } from './support/network.js';
import { start } from './support/program.js';
import { Tab } from './support/tab.js';
import { certificateAt, scratch, serve } from './support/tls.js';

/** The arguments with which `script` runs a command on a terminal. */
const onTerminal = (line) => ['-qefc', `exec ${BINARY} ${line}`, '/dev/null'];

/** Draws the block characters as a terminal does, and has ZBar read the picture. */
function scan(lines) {
  const SCALE = 4;
  const drawn = lines.flatMap((line) => line.match(/48;5;231m([ ▀▄█]+)/)?.[1] ?? []);
  const rows = drawn.flatMap((line) =>
    ['▀█', '▄█'].flatMap((dark) => {
      const pixels = [...line].map((cell) => (dark.includes(cell) ? '1' : '0').repeat(SCALE));
      return Array(SCALE).fill(pixels.join(''));
    }),
  );
  assert.ok(drawn[0].length <= 80, `the code is ${drawn[0].length} columns wide`);
  const file = join(scratch(), 'code.pbm');
  writeFileSync(file, `P1\n${rows[0].length} ${rows.length}\n${rows.join('\n')}\n`);
  return execFileSync('zbarimg', ['-q', '--raw', '--nodbus', file], { encoding: 'utf8' }).trim();
}

/** Goes past the browser's warning as a person does, and joins. */
async function joinDespiteWarning(browser, link) {
  const tab = await Tab.open(browser, 'about:blank');
  await assert.rejects(tab.page.goto(link), /ERR_CERT_AUTHORITY_INVALID/);
  await tab.page.locator('#details-button').click();
  await Promise.all([tab.page.waitForNavigation(), tab.page.locator('#proceed-link').click()]);
  await tab.lobby();
  await tab.enter();
  return tab;
}

test('HTTPS with a self-signed certificate', async (t) => {
  const far = await FarEnd.open(t);
  const state = scratch();
  const file = join(state, 'tls/self-signed.pem');
  const flags = `--state-dir ${state} --sip-tls 127.0.0.1:5061`;
  const terminal = start(t, 'script', onTerminal(`serve --demo --https ${flags}`));
  const [link] = await terminal.says(/https:\S+#token=\S+/);
  const [fingerprint] = await terminal.says(/^ {2}[0-9A-F:]{95}$/);
  const [console] = await terminal.says(/http:\S+#code=\S+/);
  await terminal.says(/To join from a phone/);
  await terminal.says(/231m/);
  await terminal.says(/^$/);
  const cli = (line) =>
    execFileSync('script', onTerminal(`${line} --state-dir ${state}`), { encoding: 'utf8' });
  const browser = await chromium(t, { far });

  await t.test('the link has the address of the default route, and so has its QR code', () => {
    assert.ok(link.startsWith(`https://${IPV4}:8443/join/demo#`), link);
    assert.equal(scan(terminal.log), link);
  });

  await t.test('a browser on another machine joins by it, and sees the other', async () => {
    const said = cli('token create demo --name Ada');
    const own = scan(said.split('\n'));
    assert.ok(said.includes(`"join_url": "${own}"`), said);
    assert.equal(JSON.parse(cli('token create demo --json')).role, 'member');
    const ada = await joinDespiteWarning(browser, own.replace('#', '?height=180#'));
    const other = JSON.parse(cli('token create demo --name Bo --json')).join_url;
    const bo = await joinDespiteWarning(browser, other.replace('#', '?height=180#'));
    await bo.sees('Ada');
    await Promise.all([ada.page.close(), bo.page.close()]);
  });

  await t.test('the link to the console holds a code, which is not the admin token', async () => {
    const code = new URL(console).hash.slice('#code='.length);
    const reply = await fetch(new URL('/console/session', console), {
      method: 'POST',
      headers: { 'Content-Type': 'application/json' },
      body: JSON.stringify({ code }),
    });
    assert.equal(reply.status, 201);
    const token = readFileSync(join(state, 'admin-token'), 'utf8').trim();
    assert.ok(!terminal.log.join().includes(token));
  });

  await t.test("it names the machine's addresses, and SIP has it too", async () => {
    const ca = readFileSync(file);
    const certificate = await certificateAt({ host: IPV4, port: 8443, ca });
    assert.equal(certificate.fingerprint256, fingerprint.trim());
    for (const ip of [IPV6, FarEnd.BRIDGE, '127.0.0.1']) assert.ok(certificate.checkIP(ip), ip);
    const sip = await certificateAt({ port: 5061, servername: 'localhost', ca });
    assert.equal(sip.fingerprint256, certificate.fingerprint256);
    assert.equal(statSync(file).mode & 0o777, 0o600);
  });

  await t.test('it is kept, unless it is damaged or links have another host', async () => {
    terminal.child.stdin.write('\x03');
    await once(terminal.child, 'exit');
    const restart = async (...more) => {
      const bridge = await serve(t, state, ['--https', ...more]);
      const certificate = await certificateAt({ host: IPV4, port: 8443, ca: readFileSync(file) });
      await bridge.stop();
      return certificate;
    };
    assert.equal((await restart()).fingerprint256, fingerprint.trim());
    assert.ok((await restart('--public-url', 'https://desk.test:8443')).checkHost('desk.test'));
    writeFileSync(file, readFileSync(file).subarray(0, 300));
    assert.ok(!(await restart()).checkHost('desk.test'));
  });
});
