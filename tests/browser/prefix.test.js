// The call page under a path of the public URL, behind a proxy that strips it.

import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { test } from 'node:test';

import { startConference } from './support/bridge.js';
import { chromium, firefox } from './support/browsers.js';
import { Tab } from './support/tab.js';
import { until } from './support/wait.js';

const PREFIX = '/apps/meet';

test('two parties meet and leave under a path prefix', async (t) => {
  const strays = [];
  const proxy = createServer((incoming, outgoing) => {
    const { url, method, headers } = incoming;
    const path = url.slice(PREFIX.length);
    if (!url.startsWith(`${PREFIX}/`) || path.startsWith(PREFIX)) {
      strays.push(url);
      outgoing.writeHead(404).end();
      return;
    }
    const upstream = request({ host: '127.0.0.1', port: conference.httpPort, method, path, headers });
    upstream.on('response', (reply) => reply.pipe(outgoing.writeHead(reply.statusCode, reply.headers)));
    upstream.on('error', () => outgoing.destroy());
    incoming.pipe(upstream);
  });
  await once(proxy.listen(0, '127.0.0.1'), 'listening');
  t.after(() => proxy.close().closeAllConnections());
  const { port } = proxy.address();
  process.env.TRESTLE_PUBLIC_URL = `http://localhost:${port}${PREFIX}`;
  const conference = await startConference(t);

  const join = async (browser, name) => {
    const link = new URL(await conference.link({ name }));
    link.port = port;
    return Tab.join(browser, link.href);
  };
  const ada = await join(await chromium(t), 'Ada');
  const bo = await join(await firefox(t), 'Bo');
  await ada.sees('Bo');
  await bo.sees('Ada');
  await ada.page.click('#leave');
  await until('her leg is gone', async () => (await conference.legs()).length === 1);
  assert.deepEqual(strays, []);
});
