// A SIP user agent server in front of Trestle: dial sip:CONFERENCE@host. See docs/guides/sip.md.

import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { BlockList, isIP, isIPv6 } from 'node:net';
import { homedir } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';

import { Core } from 'sip.js';

import { Bridge } from './bridge.js';
import { Call, report } from './call.js';
import { parse, Peer } from './udp.js';

/** Each Call-ID holds memory for half a minute or more, so their number is bounded. */
const MAX_PEERS = 1000;
const RECONNECT_MS = 1000;
/** No response can be made without these (RFC 3261 section 8.2.6.2). */
const MANDATORY = ['Via', 'From', 'To', 'Call-ID', 'CSeq'];

const { env } = process;
const { values: options } = parseArgs({
  options: {
    host: { type: 'string', default: '127.0.0.1' },
    port: { type: 'string', default: '5060' },
    'public-ip': { type: 'string' },
    allow: { type: 'string', multiple: true, default: [] },
    latch: { type: 'boolean', default: false },
    admin: { type: 'string', default: env.TRESTLE_ADMIN ?? '127.0.0.1:8081' },
  },
});

/**
 * @param {string} why
 * @returns {never}
 */
function fail(why) {
  console.error(why);
  process.exit(2);
}

/** @param {string} address */
const familyOf = (address) => (isIPv6(address) ? 'ipv6' : 'ipv4');

const publicIp = options['public-ip'] ?? options.host;
if (!isIP(options.host) || !isIP(publicIp)) fail('--host and --public-ip take IP addresses');
if (['0.0.0.0', '::'].includes(publicIp)) fail('a wildcard --host needs --public-ip');
if (!/^(127\.|::1$)/.test(options.host) && options.allow.length === 0) {
  fail('nobody is asked for a password, so off loopback say who may call: --allow ADDRESS[/BITS]');
}
const allowed = new BlockList();
for (const network of options.allow) {
  const [, address = '', bits] = /^([^/]+)(?:\/(\d+))?$/.exec(network) ?? [];
  if (!isIP(address)) fail(`--allow ${network}: expected ADDRESS[/BITS]`);
  if (bits) allowed.addSubnet(address, Number(bits), familyOf(address));
  else allowed.addAddress(address, familyOf(address));
}

const stateHome = env.XDG_STATE_HOME || `${homedir()}/.local/state`;
const stateDir = env.TRESTLE_STATE_DIR ?? `${stateHome}/trestle`;
const token = env.TRESTLE_ADMIN_TOKEN ?? readFileSync(`${stateDir}/admin-token`, 'utf8').trim();
const bridge = new Bridge(options.admin, token);

const socket = createSocket(
  isIPv6(options.host) ? { type: 'udp6', ipv6Only: true } : { type: 'udp4' },
);
await once(socket.bind(Number(options.port), options.host), 'listening');
const host = isIPv6(publicIp) ? `[${publicIp}]` : publicIp;
const { port } = socket.address();

/** @type {Map<string, Peer>} By source address and Call-ID, so no other host can touch a call. */
const peers = new Map();
setInterval(() => peers.forEach((peer, key) => peer.isIdle && peers.delete(key)), Core.Timers.T4);

/**
 * @param {Buffer} datagram
 * @param {import('node:dgram').RemoteInfo} source
 */
function receive(datagram, source) {
  const { address } = source;
  if (options.allow.length > 0 && !allowed.check(address, familyOf(address))) return;
  const message = parse(datagram.toString());
  if (!message || !MANDATORY.every((header) => message.hasHeader(header))) return;
  const key = `${address} ${message.callId}`;
  if (!peers.has(key) && message instanceof Core.IncomingRequestMessage && peers.size < MAX_PEERS) {
    const dialled = new Core.URI('sip', message.ruri?.user ?? '', host, port);
    const caller = { address, dialled, mayLatch: options.latch };
    /** @type {Core.UserAgentCoreDelegate} */
    const delegate = {
      onInvite: (invite) => Call.answer(invite, bridge, caller).catch(report),
      onMessage: (request) => request.reject({ statusCode: 501 }),
    };
    peers.set(key, new Peer(socket, source, dialled, delegate));
  }
  peers.get(key)?.receive(message, source);
}

socket.on('message', (datagram, source) => {
  try {
    receive(datagram, source);
  } catch (error) {
    report(error);
  }
});

for (const signal of ['SIGINT', 'SIGTERM']) {
  process.once(signal, async () => {
    await Promise.all([...Call.answered.values()].map((call) => call.hangUp()));
    process.exit();
  });
}

for (;;) {
  try {
    const departures = await bridge.departures();
    console.log(`ready: dial sip:CONFERENCE@${host}:${port}`);
    // A leg may have ended while the stream was down.
    for (const call of Call.answered.values()) call.check();
    for await (const leg of departures) Call.answered.get(leg)?.onLeft();
  } catch (error) {
    report(error);
  }
  await sleep(RECONNECT_MS);
}
