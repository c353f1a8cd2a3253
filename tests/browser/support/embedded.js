// Another site that imports the client module. The call is `window.call`.

import { once } from 'node:events';
import { createServer } from 'node:http';

import { Tab } from './tab.js';

/** Joins, plays its last video slot, and sends a camera if it is given a height. */
export async function embed(t, browser, link, { height, videoSlots = 1 } = {}) {
  const site = createServer((_, response) =>
    response.setHeader('Content-Type', 'text/html').end('<!doctype html><body>'),
  );
  await once(site.listen(0, '127.0.0.1'), 'listening');
  t.after(() => {
    site.close();
    site.closeAllConnections();
  });
  const tab = await Tab.open(browser, `http://127.0.0.1:${site.address().port}/`);
  tab.leg = await tab.page.evaluate(
    async (given) => {
      const { Call } = await import(new URL('/assets/trestle-client.js', given.link).href);
      const call = (window.call = new Call(given.link, {
        videoSlots: given.videoSlots,
        audioSlots: 0,
      }));
      if (given.height) {
        const video = { height: given.height, width: (given.height * 16) / 9 };
        await call.send(
          'camera',
          (await navigator.mediaDevices.getUserMedia({ video })).getTracks()[0],
        );
      }
      await call.join();
      if (given.videoSlots > 0) {
        const srcObject = new MediaStream([window.connections[0].getReceivers().at(-1).track]);
        document.body.append(
          Object.assign(document.createElement('video'), {
            srcObject,
            autoplay: true,
            muted: true,
          }),
        );
      }
      return call.leg;
    },
    { link, height, videoSlots },
  );
  return tab;
}
