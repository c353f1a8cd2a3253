// The built program, and its admin API.

import assert from 'node:assert/strict';
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';

import { IPV4 } from './network.js';
import { until } from './wait.js';

export const BINARY =
  process.env.TRESTLE_BIN ??
  fileURLToPath(new URL('../../../target/debug/trestle', import.meta.url));
const LOAD_BINARY = join(dirname(BINARY), 'trestle-load');
export const ADMIN_TOKEN = 'browser-tests-admin-token';

const portOf = (address) => Number(address.split(':').pop());

const environment = () => ({
  ...process.env,
  TRESTLE_ADMIN_TOKEN: ADMIN_TOKEN,
  TRESTLE_STATE_DIR: mkdtempSync(join(tmpdir(), 'state-')),
});

/** Starts a node of a cluster in a network namespace. Its conference is yet to be made. */
export async function startNode(t, { ip, namespace, redis }) {
  const env = { ...environment(), TRESTLE_REDIS: `redis://${redis}` };
  const addresses = { admin: `${ip}:8081`, http: `${ip}:8080`, media: `${ip}:10000` };
  const enter = ['nsenter', `--net=/run/netns/${namespace}`];
  return new Conference(t, await run(t, env, { ...addresses, enter }), env);
}

/** Starts a bridge with one conference, for the length of a test. */
export async function startConference(t, { media = IPV4, variables, ...settings } = {}) {
  const sip = settings.sip && { TRESTLE_SIP: `${IPV4}:0`, TRESTLE_SIP_ALLOW: '0.0.0.0/0' };
  const env = { ...environment(), ...sip, ...variables };
  const running = await run(t, env, { admin: '127.0.0.1:0', http: '0.0.0.0:0', media: `${media}:0` });
  const conference = new Conference(t, running, env);
  await conference.request('POST', '/v1/conferences', { id: conference.id, ...settings });
  return conference;
}

/** Starts the program, and returns its process and the addresses that it took. */
async function run(t, env, { admin, http, media, enter = [] }) {
  const addresses = ['--admin', admin, '--http', http, '--media', media];
  const [program, ...words] = [...enter, BINARY, 'serve', ...addresses, '--log-format', 'json'];
  const bridge = spawn(program, words, {
    env,
    stdio: ['ignore', 'ignore', 'pipe'],
  });
  t.after(() => bridge.kill('SIGKILL'));
  const log = [];
  bridge.on('error', (error) => log.push(`${error.message}; run cargo build, or set TRESTLE_BIN`));
  createInterface({ input: bridge.stderr }).on('line', (line) => {
    log.push(line);
    if (process.env.TRESTLE_TEST_LOG || /panicked|"ERROR"/.test(line)) console.error(line);
  });
  const ready = JSON.parse(
    await until('the bridge is ready', () => {
      assert.equal(bridge.exitCode, null, log.join('\n'));
      return log.find((line) => line.includes('is ready'));
    }),
  );
  return { ...ready, bridge, log };
}

class Conference {
  id = 'demo';
  path = `/v1/conferences/${this.id}`;
  #t;
  #admin;
  #env;
  #running;

  constructor(t, running, env) {
    const { admin, http, media } = (this.#running = running);
    this.#t = t;
    this.#admin = admin;
    this.#env = env;
    this.httpPort = portOf(http);
    this.mediaPort = portOf(media);
    this.adminPort = portOf(admin);
    this.sip = running.sip && { host: IPV4, port: portOf(running.sip) };
  }

  /** A string goes as SDP, anything else as JSON. */
  async request(method, path, body) {
    const isSdp = typeof body === 'string';
    const response = await fetch(`http://${this.#admin}${path}`, {
      method,
      headers: {
        Authorization: `Bearer ${ADMIN_TOKEN}`,
        'Content-Type': isSdp ? 'application/sdp' : 'application/json',
      },
      body: isSdp ? body : JSON.stringify(body),
    });
    if (!response.ok) assert.fail(`${method} ${path}: ${response.status} ${await response.text()}`);
    return response;
  }

  async legs() {
    return (await this.request('GET', `${this.path}/legs`)).json();
  }

  async leg(id) {
    return (await this.request('GET', `${this.path}/legs/${id}`)).json();
  }

  /** A join link. The camera is small unless a test needs more, since browsers share few cores. */
  async link({ host = 'localhost', height = 180, slots, ...grant } = {}) {
    const link = new URL(
      (await (await this.request('POST', `${this.path}/tokens`, grant)).json()).join_url,
    );
    link.host = `${host}:${this.httpPort}`;
    link.search = new URLSearchParams({ height, ...(slots && { slots }) });
    return link.href;
  }

  /** The lines that the bridge has logged since it last started. */
  get log() {
    return this.#running.log;
  }

/** Ends the bridge's process. */
  async stop(signal) {
    this.#running.bridge.kill(signal);
    await once(this.#running.bridge, 'exit');
  }

  /** Starts it again, on the same addresses and state. */
  async start() {
    this.#running = await run(this.#t, this.#env, this.#running);
    if (this.sip) this.sip.port = portOf(this.#running.sip);
  }

  /** Another conference of the same bridge. */
  sibling(id) {
    const addresses = {
      admin: this.#admin,
      http: `:${this.httpPort}`,
      media: `:${this.mediaPort}`,
    };
    const sibling = new Conference(this.#t, addresses, this.#env);
    return Object.assign(sibling, { id, path: `/v1/conferences/${encodeURIComponent(id)}` });
  }

  /** Runs a scenario of `trestle-load`, and returns the conference that it makes, once that has `legs`. */
  async load(scenario, legs) {
    const file = join(mkdtempSync(join(tmpdir(), 'load-')), 'scenario.toml');
    writeFileSync(file, scenario);
    const list = async () => (await this.request('GET', '/v1/conferences')).json();
    const before = (await list()).map(({ id }) => id);
    // The bridge's media address is the namespace's own, but not loopback.
    const flags = ['--admin', this.#admin, '--allow-remote', '--quiet'];
    const tester = spawn(LOAD_BINARY, ['run', file, ...flags], {
      env: this.#env,
      stdio: ['ignore', 'ignore', 'pipe'],
    });
    let log = '';
    tester.on('error', (error) => (log += `${error.message}; run cargo build`));
    tester.stderr.on('data', (text) => (log += text));
    this.#t.after(() => tester.kill('SIGKILL'));
    const made = await until('the load has joined', async () => {
      assert.equal(tester.exitCode, null, log);
      return (await list()).find((each) => !before.includes(each.id) && each.legs === legs);
    });
    return this.sibling(made.id);
  }

  /** The environment of a shell in which `trestle` is the built program, and finds this bridge. */
  get shellEnvironment() {
    return { ...this.#env, TRESTLE_ADMIN: this.#admin, PATH: `${dirname(BINARY)}:${process.env.PATH}` };
  }

  /** Runs the ffmpeg command that the CLI prints. Returns a function that kills it. */
  addFfmpeg(name, host = IPV4, flags = []) {
    const command = [
      'leg',
      'add-sender',
      this.id,
      '--name',
      name,
      '--audio',
      '--host',
      host,
      '--admin',
      this.#admin,
      ...flags,
    ];
    const script = execFileSync(BINARY, command, { env: this.#env, encoding: 'utf8' });
    const shell = spawn('sh', ['-c', script], { stdio: 'ignore', detached: true });
    const isRunning = () => shell.exitCode === null && shell.signalCode === null;
    const kill = () => isRunning() && process.kill(-shell.pid, 'SIGKILL');
    this.#t.after(kill);
    return kill;
  }
}
