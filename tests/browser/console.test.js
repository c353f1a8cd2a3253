// The operator console in Chromium. What it says is held against the limits that were really set.

import assert from 'node:assert/strict';
import { execSync } from 'node:child_process';
import { mkdtempSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { test } from 'node:test';

import { ADMIN_TOKEN, startConference } from './support/bridge.js';
import { chromium } from './support/browsers.js';
import { IPV4 } from './support/network.js';
import { PlainReceiver } from './support/plain-receiver.js';
import { sleep, until } from './support/wait.js';

const MARKUP = '<img src=x onerror=alert(1)><b>Eve';
const SLOW_LINK = 600_000;

/** A camera in three encodings, a viewer on a good link, and one on a slow link. */
const MEETING = `
seconds = 120
group = [
  { count = 1, video = "simulcast", audio = true },
  { count = 1, video_slots = 1 },
  { count = 1, video_slots = 1, link = { bitrate = ${SLOW_LINK} } },
]`;

const BAD_UPLINK = `
seconds = 120
group = [
  { count = 1, video = "l1t3", link = { uplink_loss_percent = 10 } },
  { count = 1, video_slots = 1 },
]`;

/** Port 9: it is sent nothing. */
const IDLE_OFFER = `v=0\r\no=- 1 1 IN IP4 ${IPV4}\r\ns=-\r\nc=IN IP4 ${IPV4}\r\nt=0 0\r\nm=video 9 RTP/AVP 96\r\na=rtpmap:96 VP8/90000\r\na=recvonly\r\n`;

function joinAs(t, conference, name) {
  const request = (method, path, offer) =>
    conference.request(method, `${path}?name=${encodeURIComponent(name)}`, offer);
  return PlainReceiver.join(t, { path: conference.path, request });
}

function assertNear(actual, expected, tolerance, what) {
  assert.ok(Math.abs(actual - expected) <= tolerance, `${what} is ${actual}, not ${expected}`);
}

/** Runs in the page. Reads the figure back into bit/s and packets/s by its own axes, as an eye does. */
function readFigure(figure) {
  const all = (selector) => [...figure.querySelectorAll(`.plot ${selector}`)];
  const at = (element, name) => Number(element.getAttribute(name));
  const scale = (ticks, name, unit) => {
    const [zero, last] = [ticks[0], ticks.at(-1)];
    const span = unit * Number(last.textContent.replace(',', ''));
    return (place) => (span * (place - at(zero, name))) / (at(last, name) - at(zero, name));
  };
  const [x, y] = [scale(all('.tick.across'), 'x', 1), scale(all('.tick.up'), 'y', 1000)];
  const [point] = all('.point');
  return {
    lines: all('.limit').map((line) => ({
      label: line.parentNode.textContent,
      bitrate: y(at(line, 'y1')),
      overhead: (y(at(line, 'y1')) - y(at(line, 'y2'))) / (8 * x(at(line, 'x2'))),
    })),
    corners: [...all('.feasible')[0].points].map((corner) => [x(corner.x), y(corner.y)]),
    point: { packet_rate: x(at(point, 'cx')), bitrate: y(at(point, 'cy')) },
  };
}

test('the operator console', async (t) => {
  const variables = { TRESTLE_RECORDING_DIR: mkdtempSync(join(tmpdir(), 'recordings-')) };
  const demo = await startConference(t, { variables });
  const page = await (await chromium(t)).newPage();
  const [errors, requests] = [[], []];
  page.on('pageerror', (error) => errors.push(error.message));
  page.on(
    'console',
    (line) =>
      /Security Policy|TypeError: (?!Failed to fetch)/.test(line.text()) &&
      errors.push(line.text()),
  );
  page.on('request', (request) => requests.push(request.url()));
  const home = `http://127.0.0.1:${demo.adminPort}/console`;

  const text = (selector) =>
    page.evaluate(
      (css) => document.querySelector(css)?.innerText.replace(/\s+/g, ' ') ?? '',
      selector,
    );
  const says = async (selector, words) => {
    const match = (shown) => (words.exec ? words.exec(shown) : shown.includes(words));
    try {
      return await until(
        `${selector} says ${words}`,
        async () => match(await text(selector)),
        20_000,
      );
    } catch (error) {
      assert.fail(`${error.message}; it says: ${await text(selector)}`);
    }
  };
  const press = (name) => page.locator(`button[aria-label="${name}"]`).click();
  const visit = async (...parts) => {
    await page.goto(`${home}#/${parts.join('/')}`);
    await says('#title', /^(?!Loading)./);
  };
  const type = async (selector, value) => {
    await page.$eval(selector, (field) => field.select());
    await page.keyboard.press('Backspace');
    await page.keyboard.type(value);
  };
  const polls = async (times) => {
    const seen = () => requests.filter((url) => url.endsWith('/drain')).length;
    const goal = seen() + times;
    await until('it has polled', () => seen() >= goal);
  };

  await t.test('a wrong token is refused, and the right one stays out of URLs', async () => {
    await demo.request('DELETE', demo.path);
    await page.goto(home);
    await page.keyboard.type('wr☃ng\n');
    await says('#sign-in', 'does not accept this token');
    await page.keyboard.type(`${ADMIN_TOKEN}\n`);
    await says('#view', 'This bridge has no conferences');
    await page.reload();
    await says('#view', 'This bridge has no conferences');
    assert.equal(await page.evaluate(() => localStorage.length), 0);
    assert.ok(![page.url(), ...requests].some((url) => url.includes(ADMIN_TOKEN)));
  });

  const meeting = await demo.load(MEETING, 3);
  const lossy = await demo.load(BAD_UPLINK, 2);
  const room = await joinAs(t, meeting, MARKUP);
  const [sender, good, slow, eve] = await meeting.legs();
  const camera = async () =>
    (await meeting.leg(sender.id)).sources.find(({ kind }) => kind === 'video');
  const slotOf = async (leg) => (await meeting.leg(leg.id)).slots[0];

  await t.test('the keyboard leads to a leg, and a name with markup is text', async () => {
    await says('#view', meeting.id);
    await page.focus(`#view a[href="#/${meeting.id}"]`);
    await page.keyboard.press('Enter');
    await says('#view', MARKUP);
    // The search field and its button come before the four legs.
    for (let step = 0; step < 6; step++) await page.keyboard.press('Tab');
    await polls(2);
    await page.keyboard.press('Enter');
    await says('#title', MARKUP);
    assert.equal(page.url(), `${home}#/${meeting.id}/${eve.id}`);
    assert.equal(await page.$('main img, main b'), null);
  });

  await t.test('a TMMBR is named as the limit, and shows in the feedback', async () => {
    await says('#slots', /1280×720 · layer 2 of 2 .* Not limited/);
    room.fir();
    room.limit(400_000);
    await says(
      '#slots',
      /The sender has 1280×720 Receiver’s limit It asks for at most 400 kbit\/s \(TMMBR\)/,
    );
    await says('#feedback', /From the leg TMMBR Send at most 400 kbit\/s Slot 0/);
    await says('#feedback', /Led to nothing new FIR Send a key frame \(request 1\) Slot 0 [23]/);
    await until('the size and layer are those that flow', async () => {
      const { width, height, temporal_layer } = await slotOf(eve);
      return (await text('#slots')).includes(`${width}×${height} · layer ${temporal_layer}`);
    });
  });

  await t.test('a slow link is named, with about its rate', async () => {
    await visit(meeting.id);
    await says(`tr[data-key="${slow.id}"]`, 'Slow link');
    await visit(meeting.id, slow.id);
    await until('the rate is near that of the link', async () => {
      const [, kbits] = await says('#slots', /Slow link The link carries about (\d+) kbit\/s/);
      return Math.abs(1000 * kbits - SLOW_LINK) < SLOW_LINK / 3;
    });
  });

  await t.test('a slot with no picture says why, and what to do', async () => {
    const offer = IDLE_OFFER.replace('VP8', 'H264');
    const reply = await demo.request('POST', `${meeting.path}/legs`, offer);
    const path = reply.headers.get('location');
    await visit(meeting.id, path.split('/').at(-1));
    await says('#slots', /No picture It sends VP8, which this leg did not agree to; put a codec/);
    await demo.request('DELETE', path);
    await visit(meeting.id, slow.id);
  });

await t.test('a kick asks first', async () => {
    await page.locator('#actions .danger').click();
    await says('#confirm', `Kick Leg ${slow.id.slice(0, 6)}?`);
    await page.keyboard.press('Enter');
    assert.equal(await page.$('dialog[open]'), null);
    assert.equal((await meeting.legs()).length, 4);
    await page.click('#actions .danger');
    await page.click('#confirm .danger');
    await says('#view', 'You kicked this leg');
    assert.deepEqual(
      (await meeting.legs()).map(({ id }) => id),
      [sender.id, good.id, eve.id],
    );
  });

  await t.test("a viewer's page tells of loss on the sender's link", async () => {
    await visit(lossy.id, (await lossy.legs())[1].id);
    await says('#slots', /Sender’s loss ([5-9]|1[0-5])(\.\d)?% of its packets/);
    await demo.request('DELETE', lossy.path);
    await says('#view', 'This conference has ended');
  });

  await t.test('caps are set and lifted, and polling leaves the field alone', async () => {
    await visit(meeting.id, good.id);
    await press('Cap the leg');
    await page.select('[name=max_temporal_layer]', '0');
    await page.click('#cap .primary');
    await says('#slots', /layer 0 of 2 .* The leg is capped at layer 0/);
    await press('Cap the leg');
    await page.select('[name=max_temporal_layer]', '');
    await page.click('#cap .primary');
    await until('the dialog closes', async () => !(await page.$('dialog[open]')));

    await press(`Cap slot ${good.slots[0].index}`);
    await page.keyboard.type('4');
    await polls(2);
    await page.keyboard.type('50\n');
    await says('#slots', 'Rate cap This slot is capped at 450 kbit/s');
    const { max_temporal_layer, slots } = await meeting.leg(good.id);
    assert.deepEqual([max_temporal_layer, slots[0].max_bitrate], [null, 450_000]);
  });

  await t.test('the figure has both limits, their owners and the operating point', async () => {
    await visit(meeting.id, sender.id);
    await says('figcaption', `${MARKUP}: 400 kbit/s, less 40 bytes a packet. It binds now.`);
    await says('figcaption', `Leg ${good.id.slice(0, 6)}: 450 kbit/s`);
    const { lines, corners } = await page.$eval('.video figure', readFigure);
    const { overhead } = (await camera()).bounding_set[1];
    assert.deepEqual(
      lines.map((line) => [line.label, Math.round(line.bitrate), Math.round(line.overhead)]),
      [
        [`${MARKUP.slice(0, 16)}…`, 400_000, 40],
        [`Leg ${good.id.slice(0, 6)}`, 450_000, overhead],
      ],
    );
    const crossing = 50_000 / (8 * (overhead - 40));
    const edge = [
      [0, 400_000],
      [crossing, 400_000 - 320 * crossing],
      [450_000 / (8 * overhead), 0],
    ];
    edge.forEach(([packetRate, bitrate], at) => {
      assertNear(corners[at + 1][0], packetRate, 1, "a corner's packet rate");
      assertNear(corners[at + 1][1], bitrate, 100, "a corner's bit rate");
    });
    await until('the point is where the bridge has it', async () => {
      const [{ point }, { operating_point }] = [
        await page.$eval('.video figure', readFigure),
        await camera(),
      ];
      return Object.entries(operating_point).every(
        ([name, value]) => Math.abs(point[name] / value - 1) < 0.1,
      );
    });
    assert.equal(await page.$('main img, main b'), null);
  });

  await t.test('a click that spans a poll mutes, and the button keeps the focus', async () => {
    await page.hover('.video button');
    await page.mouse.down();
    await polls(2);
    await page.mouse.up();
    await says('.video', /Unmute Muted/);
    assert.equal((await camera()).muted, true);
    assert.equal((await slotOf(good)).source, null);
    await page.keyboard.press('Space');
    await until('it is forwarded again', async () => (await slotOf(good)).state === 'forwarding');
  });

  await t.test("a viewer's page names who holds its sender back", async () => {
    await meeting.request('PATCH', meeting.path, { rate_policy: 'slowest' });
    await visit(meeting.id, good.id);
    await says('#slots', /Sender held back It is asked to send at most 4\d\d kbit\/s/);
    await says('#slots', `The tightest limit on it is that of ${MARKUP}.`);
  });

  await t.test('nothing is wider than a phone', async () => {
    await page.setViewport({ width: 360, height: 700 });
    for (const parts of [[], [meeting.id], [meeting.id, sender.id], [meeting.id, eve.id]]) {
      await visit(...parts);
      assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);
    }
  });

  await t.test('a leg that leaves is said to have left', async () => {
    await meeting.request('DELETE', `${meeting.path}/legs/${eve.id}`);
    await says('#view', 'This leg has left');
    await demo.request('DELETE', meeting.path);
  });

  await t.test('long lists come in pages, and a name is found beyond the first', async () => {
    const crowd = demo.sibling('große');
    await demo.request('POST', '/v1/conferences', { id: crowd.id });
    for (let guest = 1; guest <= 30; guest++) {
      await demo.request('POST', `${crowd.path}/legs?name=Guest+${guest}`, IDLE_OFFER);
    }
    await visit(crowd.id);
    await says('tbody', /^Guest 1 .* Guest 25 (?!.*Guest)/);
    await page.click('a[rel=next]');
    await says('tbody', /^Guest 26 .* Guest 30 /);
    await type('#search-text', 'guest 29\n');
    await says('#view', /1 found among 30\. Show all Guest 29/);
    assert.ok(!requests.some((url) => /\/(legs|conferences)$/.test(url)), 'a list had no limit');
  });

  await t.test('a hidden tab asks nothing', async () => {
    const other = await page.browser().newPage();
    await until('the tab is hidden', () => page.evaluate(() => document.hidden));
    await sleep(300);
    const before = requests.length;
    await sleep(2200);
    assert.equal(requests.length, before);
    await other.close();
    await page.bringToFront();
    await polls(1);
  });

  await t.test('draining, an error and an unreachable bridge are told', async () => {
    await visit('große');
    const json = (status, body) => ({ status, body: JSON.stringify(body) });
    let answer = (request) =>
      request.url().endsWith('/drain')
        ? request.respond(json(200, { draining: true, seconds_left: 90 }))
        : request.respond(json(503, { detail: 'a worker has stopped' }));
    await page.setRequestInterception(true);
    page.on('request', (request) => answer(request));
    await says('#drain', /draining.* 90 s/);
    await says('#trouble', 'error 503: a worker has stopped');
    answer = (request) => request.abort('connectionrefused');
    await says('#trouble', /cannot be reached\. What you see is from/);
    await says('#view', 'Guest 1');
    answer = (request) => request.continue();
    await says('#top', /^Trestle \/ große Sign out$/);
  });

  await t.test('signing out forgets the token', async () => {
    await page.click('#sign-out');
    await says('#sign-in', 'Admin token');
    assert.equal(await page.evaluate(() => sessionStorage.length), 0);
    assert.deepEqual(errors, []);
  });

  const consoleLink = () =>
    execSync('trestle console link', { env: demo.shellEnvironment, encoding: 'utf8' }).trim();
  const focused = () =>
    page.evaluate(() => document.activeElement.ariaLabel ?? document.activeElement.innerText);
  /** Tabs to the button that has this name, and presses it. */
  const reach = async (name) => {
    const step = async () => {
      if (name.test(await focused())) return true;
      await page.keyboard.press('Tab');
    };
    await until(`the focus is on ${name}`, step, 20_000, 0);
    await page.keyboard.press('Enter');
  };
  const weekly = demo.sibling('weekly');
  const listed = async (what) => (await demo.request('GET', `${weekly.path}/${what}`)).json();

  await t.test('a link signs in once, and its code leaves the URL', async () => {
    const link = consoleLink();
    await page.goto(link);
    await says('#view', 'große');
    assert.equal(page.url(), `${home}#/`);
    const held = await page.evaluate(() => sessionStorage.getItem('trestle.admin-token'));
    assert.ok(held && held !== ADMIN_TOKEN);
    await page.reload();
    await says('#view', 'große');
    await page.click('#sign-out');
    await until('the session has ended', async () => {
      const headers = { Authorization: `Bearer ${held}` };
      return (await fetch(new URL('/v1/nodes', home), { headers })).status === 401;
    });
    await page.goto(link);
    await says('#sign-in', 'This link has been used');
    await page.goto('about:blank');
    await page.goto(consoleLink());
    await says('#view', 'große');
  });

  await t.test('the keyboard creates a conference, after a refusal that says why', async () => {
    await reach(/^New conference$/);
    await page.keyboard.type('große\n');
    await says('#new-conference', /error 409.*exists/);
    await type('[name=conference]', 'weekly\n');
    await says('#title', 'weekly');
    await says('#links', 'No link leads to this conference');
  });

  await t.test('it makes a link with a name, a role and a lifetime, and revokes it', async () => {
    await reach(/^New link$/);
    await page.keyboard.type(MARKUP);
    for (const key of ['Tab', 'ArrowDown', 'Tab', 'ArrowDown']) await page.keyboard.press(key);
    await reach(/^Make link$/);
    await says('#made-link[open]', 'The link is ready');
    const url = new URL(await page.$eval('[name=join_url]', (field) => field.value));
    await reach(/^Copy$/);
    await says('#made-link', /Copied|is selected/);
    await page.keyboard.press('Escape');
    assert.equal(await focused(), 'New link');
    await says('#links', MARKUP);
    assert.equal(await page.$('main img, main b'), null);
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);
    const [{ name, role, expires_at }] = await listed('tokens');
    assert.deepEqual([name, role], [MARKUP, 'host']);
    assertNear(expires_at - Date.now() / 1000, 7 * 86400, 300, 'the lifetime');

    const headers = { Authorization: `Bearer ${url.hash.slice('#token='.length)}` };
    const status = async () => (await fetch(new URL('/info/weekly', url), { headers })).status;
    assert.equal(await status(), 200);
    await reach(/^Revoke the link/);
    await reach(/^Revoke$/);
    await says('#links', 'No link leads to this conference');
    await says('#done', 'The link is revoked');
    assert.equal(await focused(), 'Links');
    assert.equal(await status(), 401);
  });

  await t.test('links come ten at a time', async () => {
    for (let n = 0; n < 11; n++) await demo.request('POST', `${weekly.path}/tokens`, {});
    await says('#links', 'More links');
    await reach(/^More links$/);
    await says('#links', 'First links');
    assert.equal((await page.$$('#links tbody tr')).length, 1);
  });

  await t.test('it starts and stops a recording', async () => {
    await says('#recordings', 'Nothing has been recorded');
    await reach(/^Start recording$/);
    await says('#recordings', 'Stop recording');
    const [{ id, state }] = await listed('recordings');
    assert.equal(state, 'recording');
    await says('#recordings', new RegExp(`${new Date().getFullYear()}, \\S+ ${id}`));
    await page.keyboard.press('Enter');
    await says('#recordings', /Start recording.* Stopped/);
    assert.equal((await listed('recordings'))[0].state, 'stopped');
  });

  await t.test('a session that has ended says so', async () => {
    execSync('trestle console sign-out', { env: demo.shellEnvironment });
    await says('#sign-in', 'Your session has ended');
    assert.deepEqual(errors, []);
  });
});
