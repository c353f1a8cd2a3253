// A meeting on the call page: its list, chat, hands, invitations, lock and recording, in both browsers.

import assert from 'node:assert/strict';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { mkdtempSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { test } from 'node:test';

import { assertAccessible } from './support/accessibility.js';
import { startConference } from './support/bridge.js';
import { chromium, firefox } from './support/browsers.js';
import { IPV4 } from './support/network.js';
import { ScriptedCall } from './support/softphone.js';
import { Tab } from './support/tab.js';
import { until } from './support/wait.js';

const DESKTOP = { width: 1280, height: 720 };
const PHONE = { width: 360, height: 640 };

/** An offer of sound from a peer that never sends any. */
const audioOffer = (port, direction) =>
  [
    ...['v=0', `o=- 1 1 IN IP4 ${IPV4}`, 's=-', `c=IN IP4 ${IPV4}`, 't=0 0'],
    ...[`m=audio ${port} RTP/AVP 0`, `a=${direction}`, ''],
  ].join('\r\n');

/** Gives a button the focus as soon as it is in view, and presses Enter. */
async function press(tab, selector) {
  const takesFocus = (wanted) => {
    const button = [...document.querySelectorAll(wanted)].find((it) => it.checkVisibility());
    button?.focus();
    return button?.tabIndex === 0 && document.activeElement === button;
  };
  await tab.until(`${selector} takes the focus`, () => tab.page.evaluate(takesFocus, selector));
  await tab.page.keyboard.press('Enter');
}

const labelled = (label) => `[aria-label="${label}"]`;
const focused = (tab) => tab.page.evaluate(() => document.activeElement.id);
const has = (tab, selector) => tab.until(`there is ${selector}`, () => tab.page.$(selector));
const valueOf = (tab, selector) => tab.page.$eval(selector, (field) => field.value);

/** Waits until the live region has said something. */
const announces = (tab, pattern) =>
  tab.until(`${pattern} is announced`, async () =>
    pattern.test(await tab.page.evaluate(() => window.announced.join('\n'))),
  );

/** Runs in the page before its own scripts. */
function keepAnnouncements() {
  window.announced = [];
  addEventListener('DOMContentLoaded', () => {
    const keep = (changes) =>
      changes.forEach(({ addedNodes }) =>
        addedNodes.forEach((line) => window.announced.push(line.textContent)),
      );
    new MutationObserver(keep).observe(document.querySelector('#news[aria-live]'), {
      childList: true,
    });
  });
}

/** Runs there too, and makes the page's own call `window.call`. */
function exposeCall() {
  const { addEventListener } = EventTarget.prototype;
  EventTarget.prototype.addEventListener = function (type, ...rest) {
    if (type === 'chat') window.call ??= this;
    addEventListener.call(this, type, ...rest);
  };
}

/** Waits until the list of people is as expected. Each row is its name, its traits and its signs. */
async function lists(tab, expected) {
  const read = (rows) =>
    rows.map((row) => {
      const text = (part) => row.querySelector(part).textContent;
      const signs = [
        text('.traits').replace(/( · )?Speaking/, ''),
        text('.place') && `hand ${text('.place')}`,
        row.querySelector('.silent').checkVisibility() && 'muted',
      ];
      return [text('.name'), ...signs.filter(Boolean)].join(', ');
    });
  let found;
  const matches = async () =>
    `${(found = await tab.page.$$eval('#members li', read))}` === `${expected}`;
  await tab.until('the list is as expected', matches).catch((error) => {
    assert.deepEqual(found, expected);
    throw error;
  });
}

/** Runs in the page. What is cut off by the window's edge or the strip's, or makes something scroll sideways. */
function cutOff() {
  const isOutside = (element, frame) => {
    const { left, top, right, bottom } = element.getBoundingClientRect();
    return (
      left < frame.left - 1 ||
      top < frame.top - 1 ||
      right > frame.right + 1 ||
      bottom > frame.bottom + 1
    );
  };
  const shown = (selector) =>
    [...document.querySelectorAll(selector)].filter((it) => it.checkVisibility());
  const frameOf = (selector) => document.querySelector(selector).getBoundingClientRect();
  return [
    ...shown('header button, footer button, .panel, dialog').filter((it) =>
      isOutside(it, frameOf('body')),
    ),
    ...shown('#grid .tile').filter((it) => isOutside(it, frameOf('#grid'))),
    ...shown('#strip .tile').filter((it) => isOutside(it, frameOf('#strip'))),
    ...shown('html, main, .panel .body, .text').filter((it) => it.scrollWidth > it.clientWidth + 1),
  ].map((element) => element.ariaLabel ?? (element.id || element.className));
}

const fits = (tab) =>
  tab
    .until('nothing is cut off', async () => (await tab.page.evaluate(cutOff)).length === 0, 5000)
    .catch(async () => assert.deepEqual(await tab.page.evaluate(cutOff), []));

/** A SIP phone that rings until it is cancelled. */
async function ringingPhone(t) {
  const socket = createSocket('udp4');
  t.after(() => socket.close());
  const methods = [];
  let invite;
  socket.on('message', (datagram, { port, address }) => {
    const request = datagram.toString();
    const answer = (to, status) => {
      const headers = to
        .match(/^(Via|From|To|Call-ID|CSeq):.*/gim)
        .join('\r\n')
        .replace(/^To:.*/m, '$&;tag=1');
      socket.send(`SIP/2.0 ${status}\r\n${headers}\r\nContent-Length: 0\r\n\r\n`, port, address);
    };
    methods.push(request.split(' ')[0]);
    if (request.startsWith('INVITE')) answer((invite = request), '180 Ringing');
    if (!request.startsWith('CANCEL')) return;
    answer(request, '200 OK');
    answer(invite, '487 Request Terminated');
  });
  await once(socket.bind(0, IPV4), 'listening');
  return { address: `room@${IPV4}:${socket.address().port}`, methods };
}

/** The whole story, with the host in one browser and the guest in the other. axe runs in Chromium's tab. */
async function meet(t, { hosts, guests, checked }) {
  const variables = {
    TRESTLE_SIP_DIAL_ALLOW: `room@${IPV4}`,
    TRESTLE_RECORDING_DIR: mkdtempSync(join(tmpdir(), 'recordings-')),
  };
  const conference = await startConference(t, { sip: true, passcode: '2468', variables });
  const open = async (browser, link) => {
    const tab = await Tab.open(browser, link, { prepare: keepAnnouncements });
    t.after(() => tab.page.browserContext().close());
    await tab.lobby();
    return tab;
  };
  const hostLink = await conference.link({ name: 'Ada', role: 'host', height: 90, slots: 2 });
  const ada = await open(hosts, hostLink);
  let bo;
  const check = async (tab) => {
    await fits(tab);
    if (tab.page.browser() === checked) await assertAccessible(tab);
  };

  await t.test('the lobby shows how loud the microphone is', async () => {
    await has(ada, '#lobby [role=meter]:not([aria-valuenow="0"])');
    await check(ada);
    await press(ada, '#microphone');
    await has(ada, '#lobby [role=meter][aria-valuenow="0"]');
    await press(ada, '#microphone');
    await press(ada, '#camera');
    await press(ada, '#join');
    await ada.inState('connected');
  });

  let invited;
  await t.test("an invitation has the SIP address, and a link that is no host's", async () => {
    await press(ada, '#open-invite');
    invited = new URL(await ada.until('there is a link', () => valueOf(ada, '#invite-link')));
    assert.notEqual(invited.hash, new URL(hostLink).hash);
    assert.match(await valueOf(ada, '#invite-sip'), /^sip:demo@/);
    await ada.says('#sip-hint', /2468/);
    await check(ada);
    assert.equal(await focused(ada), 'copy-link');
    await ada.page.keyboard.press('Enter');
    await ada.says('#invite-status', /link is copied/);
    await ada.page.keyboard.press('Escape');
    assert.equal(await focused(ada), 'open-invite');
    Object.assign(invited, { host: new URL(hostLink).host, search: new URL(hostLink).search });
  });

  await t.test(
    'at a locked meeting a newcomer waits, is declined, and is then admitted',
    async () => {
      await press(ada, '#open-host');
      await press(ada, '#lock');
      await has(ada, '#lock[aria-checked=true]');
      bo = await open(guests, invited.href);
      await bo.page.setViewport(PHONE);
      await bo.says('#join', /Ask to join/);
      await bo.page.type('#name', 'Bo\n');
      await bo.says('#waiting', /Waiting for a host/);
      assert.equal(await focused(bo), 'waiting-title');
      await announces(ada, /Bo is waiting to join/);
      await check(bo);
      await check(ada);
      await press(ada, labelled('Decline Bo'));
      await bo.says('#ended', /not admitted/);
      await check(bo);
      assert.equal((await conference.legs()).length, 1);

      await bo.page.reload();
      await bo.lobby();
      await press(bo, '#camera');
      await press(bo, '#join');
      await press(ada, labelled('Admit Bo'));
      await bo.inState('connected');
      assert.equal(await focused(bo), 'grid');
      assert.equal(await bo.text('#open-host'), '');
      await ada.says('#door', /^$/);
    },
  );

  await t.test('a host dials, sees it ring, and cancels', async () => {
    await ada.page.type('#dial-address', `other@${IPV4}\n`);
    await ada.says('#dial-trouble', /Could not dial/);
    await ada.page.$eval('#dial-address', (field) => (field.value = ''));
    const phone = await ringingPhone(t);
    await ada.page.type('#dial-address', `${phone.address}\n`);
    await ada.says('#calls', /Ringing/);
    await check(ada);
    await press(ada, '#calls button');
    await ada.says('#calls', /Cancelled/);
    await until('the phone is told', () => phone.methods.includes('CANCEL'));
    assert.equal(await focused(ada), 'host');
  });

  await t.test('everyone is told of a recording', async () => {
    await press(ada, '#record');
    await press(ada, '#confirm-yes');
    for (const tab of [ada, bo]) await tab.says('#recorded', /being recorded/);
    await announces(bo, /being recorded/);
    const late = await Tab.open(bo.page.browser(), await conference.link({ publish: false }));
    await late.says('#lobby-recorded', /being recorded/);
    await late.page.close();
    await check(bo);
    await press(ada, '#record');
    await announces(bo, /recording has stopped/);
    assert.deepEqual([await bo.text('#recorded'), await ada.text('#notice')], ['', '']);
  });

  await t.test('chat stays text, is announced, and is marked until it is read', async () => {
    const texts = [
      '<img src=x onerror=alert(1)><b>&amp;',
      `\u202e${'שלום'.repeat(200)}`,
      'w'.repeat(2000),
    ];
    await press(ada, '#open-chat');
    await ada.page.keyboard.type(`${texts[0]}\n`);
    for (const text of texts.slice(1)) {
      await ada.page.$eval('#draft', (draft, value) => (draft.value = value), text);
      await ada.page.keyboard.press('Enter');
    }
    await bo.says('#open-chat', /3\s+unread/);
    await announces(bo, /Ada: <img src=x/);
    await press(bo, '#open-chat');
    const shown = (tab) =>
      tab.page.$$eval('#messages .text', (all) => all.map((it) => it.textContent));
    assert.deepEqual(await shown(bo), texts);
    assert.equal(await bo.page.$(':is(#messages, #news) :is(img, b)'), null);
    assert.equal(await bo.text('#open-chat .badge'), '');
    await check(bo);
    await bo.page.keyboard.type('Hello\n');
    await ada.says('#messages', /Bo\s.*\s+Hello$/s);
    await bo.page.keyboard.press('Escape');
    assert.equal(await focused(bo), 'open-chat');
  });

  await t.test('hands are listed in order, and outlast a restart of the bridge', async () => {
    await press(ada, '#open-people');
    await press(bo, '#hand');
    await announces(ada, /Bo raised a hand/);
    await press(ada, '#hand');
    await lists(ada, ['Bo, hand 1', 'Ada, You · Host, hand 2']);
    await press(ada, '#hand');
    await lists(ada, ['Bo, hand 1', 'Ada, You · Host']);

    await conference.stop('SIGKILL');
    await conference.start();
    // The conference is still locked, and Bo has been in.
    await until('both are back', async () => (await conference.legs()).length === 2);
    for (const tab of [ada, bo]) await tab.inState('connected');
    await lists(ada, ['Bo, hand 1', 'Ada, You · Host']);
    await press(ada, labelled('Lower the hand of Bo'));
    await has(bo, '#hand[aria-pressed=false]');
    await lists(ada, ['Ada, You · Host', 'Bo']);
  });

  await t.test('a host mutes one, and mutes all', async () => {
    for (const button of [labelled('Mute Bo'), '#mute-all']) {
      await press(ada, button);
      await bo.says('#notice', /host has turned your microphone off/);
      await lists(ada, ['Ada, You · Host', 'Bo, muted']);
      await press(bo, '#microphone');
      await lists(ada, ['Ada, You · Host', 'Bo']);
    }
  });

  await t.test('a host removes someone, after a question', async () => {
    await press(ada, labelled('Remove Bo'));
    await check(ada);
    await ada.page.keyboard.press('Escape');
    await press(bo, '#open-people');
    await lists(bo, ['Bo, You', 'Ada, Host']);
    assert.equal(await bo.page.$('#people button:not([hidden], .close, #admit-all)'), null);
    await press(ada, labelled('Remove Bo'));
    await press(ada, '#confirm-yes');
    await bo.says('#ended', /removed you/);
    await lists(ada, ['Ada, You · Host']);
  });

  await t.test('the page fills the screen, and the settings are accessible', async () => {
    await press(ada, '#full-screen');
    await has(ada, ':root:fullscreen #full-screen[aria-pressed=true]');
    await press(ada, '#full-screen');
    await has(ada, ':root:not(:fullscreen) #full-screen[aria-pressed=false]');
    await press(ada, '#choose');
    await has(ada, '#devices [role=meter]:not([aria-valuenow="0"])');
    await check(ada);
  });
}

test('a meeting', async (t) => {
  const [inChromium, inFirefox] = await Promise.all([chromium(t), firefox(t, { speaker: true })]);
  const checked = inChromium;
  await t.test('with a host in Chromium and a guest in Firefox', (inner) =>
    meet(inner, { hosts: inChromium, guests: inFirefox, checked }),
  );
  await t.test('with a host in Firefox and a guest in Chromium', (inner) =>
    meet(inner, { hosts: inFirefox, guests: inChromium, checked }),
  );

  await t.test('with others who have no page', async (inner) => {
    const conference = await startConference(inner, { sip: true });
    const link = (grant) => conference.link({ height: 90, slots: 1, ...grant });
    const ada = await Tab.join(inChromium, await link({ name: 'Ada', role: 'host' }), {
      prepare: exposeCall,
    });
    const addLeg = (name, port, direction) =>
      conference.request(
        'POST',
        `${conference.path}/legs?name=${name}`,
        audioOffer(port, direction),
      );

    await inner.test(
      'a page that knows of no lock stays `joining` until it is admitted',
      async () => {
        await conference.request('PATCH', conference.path, { locked: true });
        const state = (name) => ada.page.evaluate((key) => window[key].state, name);
        const ask = async (name, grant) =>
          ada.page.evaluate(
            async (key, url) => {
              const { Call } = await import('/assets/trestle-client.js');
              window[key] = new Call(url, { videoSlots: 1, audioSlots: 1 });
              window[key].join(key).catch(() => {});
            },
            name,
            await link(grant),
          );
        await ask('viewer', { role: 'audience' });
        await ada.says('#door', /viewer/);
        await ask('quitter');
        await ada.says('#door', /1 more waiting/);
        assert.deepEqual([await state('viewer'), await state('quitter')], ['joining', 'joining']);
        await press(ada, '#more-newcomers');
        await assertAccessible(ada);
        await ada.page.evaluate(() => window.quitter.leave());
        await ada.says('#newcomers-title', /\(1\)/);

        await conference.stop('SIGKILL');
        await conference.start();
        const waiting = async () =>
          (await conference.request('GET', `${conference.path}/waiting`)).json();
        await until(
          'it waits again, and the host is back',
          async () => (await waiting()).length === 1 && (await conference.legs()).length === 1,
        );
        await ada.inState('connected');
        await conference.request('PATCH', conference.path, { locked: false });
        await ada.until('it is in', async () => (await state('viewer')) === 'connected');
        await ada.says('#audience', /1 watching/);
      },
    );

    await inner.test(
      'a SIP caller is marked, and a leg that only receives takes no tile',
      async () => {
        const call = await ScriptedCall.open(inner, conference.sip, conference.id, {
          name: 'Phone',
          address: IPV4,
        });
        await call.request('INVITE', audioOffer(7000, 'sendrecv'));
        await ada.tile('Phone');
        await addLeg('Monitor', 7002, 'recvonly');
        await lists(ada, ['Ada, You · Host', 'Phone, SIP', 'Monitor, Only watching']);
        assert.deepEqual(
          (await ada.tiles()).map(({ name }) => name),
          ['Ada (you)', 'Phone'],
        );
        await assertAccessible(ada);
      },
    );

    await inner.test('a flood of chat leaves the last 500 messages', async () => {
      // The bridge's own limit would make this take minutes.
      const kept = await ada.page.evaluate(() => {
        for (let at = 1; at <= 520; at++) {
          const detail = { leg: 'other', name: null, text: `${at}`, at, own: false };
          window.call.dispatchEvent(new CustomEvent('chat', { detail }));
        }
        const texts = (selector) =>
          [...document.querySelectorAll(selector)].map((it) => it.textContent);
        return { log: texts('#messages .text'), news: texts('#news p') };
      });
      assert.deepEqual([kept.log.length, kept.log[0], kept.log.at(-1)], [500, '21', '520']);
      assert.deepEqual(kept.news, ['Guest: 518', 'Guest: 519', 'Guest: 520']);
    });

    await inner.test("one's own share has a preview", async () => {
      await press(ada, '#screen');
      await ada.tile('Your screen', ({ height, why }) => height > 0 && why === null);
      await press(ada, '#screen');
      await ada.until('it has gone', async () => (await ada.tiles()).length === 2);
    });

    await inner.test(
      'twelve people and a pin fit, with or without a panel, and on a phone',
      async () => {
        conference.addFfmpeg('Card');
        for (let at = 0; at < 9; at++) await addLeg(`Guest${at}`, 7010 + 2 * at, 'sendonly');
        await press(ada, labelled('Pin Card'));
        await has(ada, '#stage .tile');
        await ada.until('all are there', async () => (await ada.tiles()).length === 12);
        await fits(ada);
        await press(ada, '#people .close');
        for (const size of [DESKTOP, PHONE]) {
          await ada.page.setViewport(size);
          await fits(ada);
        }
        await assertAccessible(ada);
        assert.ok((await ada.tiles()).every(({ figures }) => figures === ''));
        await press(ada, labelled('Limit video from Card '));
        await assertAccessible(ada);
      },
    );
  });
});
