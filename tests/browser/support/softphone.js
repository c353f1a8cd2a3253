// The SIP agent of examples/sip, and a caller that is scripted line by line.

import { randomUUID } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';

import { start } from './program.js';
import { until } from './wait.js';

const AGENT = fileURLToPath(new URL('../../../examples/sip/agent.js', import.meta.url));
/** As in bridge.js. */
const ADMIN_TOKEN = 'browser-tests-admin-token';
const LOOPBACK = '127.0.0.1';

/** Starts the agent in front of a conference's bridge, or of whatever listens at `admin`. */
export async function startAgent(t, conference, { flags = [], admin } = {}) {
  admin ??= new URL((await conference.request('GET', '/healthz')).url).host;
  const env = { ...process.env, TRESTLE_ADMIN_TOKEN: ADMIN_TOKEN };
  const args = [AGENT, '--admin', admin, '--port', '0', ...flags];
  const agent = start(t, process.execPath, args, { env });
  const [, host, port] = await agent.says(/^ready: .*@(.+):(\d+)$/);
  return { ...agent, host, port: Number(port) };
}

/** One call, made of the messages that a test asks for. It never repeats one by itself. */
export class ScriptedCall {
  inbox = [];
  #socket = createSocket('udp4');
  #agent;
  #uri;
  #from;
  #to;
  #id = randomUUID();
  #sequence = 0;
  #branch;

  static async open(t, agent, user, { name = '', address = LOOPBACK } = {}) {
    const call = new ScriptedCall();
    call.#agent = agent;
    call.#uri = `sip:${user}@${agent.host}:${agent.port}`;
    call.#from = `${name} <sip:script@${address}>;tag=1`.trim();
    call.#to = `<${call.#uri}>`;
    call.#socket.on('message', (datagram) => call.inbox.push(datagram.toString()));
    await once(call.#socket.bind(0, address), 'listening');
    t.after(() => call.#socket.close());
    return call;
  }

  /** An ACK or a CANCEL belongs to the last request. */
  send(method, body = '', { type = 'application/sdp', isNewBranch = method !== 'CANCEL' } = {}) {
    if (!['ACK', 'CANCEL'].includes(method)) this.#sequence += 1;
    if (isNewBranch) this.#branch = `z9hG4bK${randomUUID()}`;
    const { address, port } = this.#socket.address();
    this.write([
      `${method} ${this.#uri} SIP/2.0`,
      `Via: SIP/2.0/UDP ${address}:${port};branch=${this.#branch}`,
      'Max-Forwards: 70',
      `From: ${this.#from}`,
      `To: ${this.#to}`,
      `Call-ID: ${this.#id}`,
      `CSeq: ${this.#sequence} ${method}`,
      `Contact: <sip:script@${address}:${port}>`,
      ...(body && [`Content-Type: ${type}`]),
      `Content-Length: ${Buffer.byteLength(body)}`,
      '',
      body,
    ]);
  }

  write(lines) {
    this.#socket.send(lines.join('\r\n'), this.#agent.port, this.#agent.host);
  }

  /** Takes the first message that matches out of the inbox. */
  next(pattern) {
    return until(`the agent sends ${pattern}`, () => {
      const at = this.inbox.findIndex((message) => pattern.test(message));
      return at >= 0 && this.inbox.splice(at, 1)[0];
    });
  }

  /** Sends a request and returns its final response, which for an INVITE it acknowledges. */
  async request(method, body, options) {
    this.send(method, body, options);
    const final = `^SIP/2.0 [2-6].*^CSeq: ${this.#sequence} ${method}`;
    const text = await this.next(new RegExp(final, 'ms'));
    const status = Number(text.split(' ')[1]);
    if (method === 'INVITE') {
      const before = this.#to;
      this.#to = text.match(/^To: (.*)/m)[1];
      this.send('ACK', '', { isNewBranch: status === 200 });
      if (status !== 200) this.#to = before;
    }
    return { status, text };
  }
}
