// A bridge that serves HTTPS, and what a TLS client sees of it.

import { once } from 'node:events';
import { mkdtempSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { connect } from 'node:tls';

import { BINARY } from './bridge.js';
import './network.js';
import { start } from './program.js';

export const scratch = () => mkdtempSync(join(tmpdir(), 'tls-'));

/** `trestle serve` on its default ports, until `stop` or the end of the test. */
export async function serve(t, state, flags) {
  const bridge = start(t, BINARY, ['serve', '--state-dir', state, ...flags]);
  const stop = async () => {
    if (bridge.child.kill('SIGKILL')) await once(bridge.child, 'exit');
  };
  await bridge.says(/is ready/);
  return { ...bridge, stop };
}

/** The certificate at a port. With a `ca`, it must be valid for the `servername` or `host`. */
export async function certificateAt(options) {
  const socket = connect({ host: '127.0.0.1', rejectUnauthorized: 'ca' in options, ...options });
  try {
    await once(socket, 'secureConnect');
    return socket.getPeerX509Certificate();
  } finally {
    socket.destroy();
  }
}

export async function metric(name) {
  const text = await (await fetch('http://127.0.0.1:8081/metrics')).text();
  return Number(text.match(new RegExp(`^trestle_${name} (.*)`, 'm'))[1]);
}
