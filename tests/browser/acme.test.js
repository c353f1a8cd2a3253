// --acme against Pebble, which looks the domain up and validates it on port 443 as a real authority does.

import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';

import { BINARY } from './support/bridge.js';
import { IPV4 } from './support/network.js';
import { start } from './support/program.js';
import { certificateAt, metric, scratch, serve } from './support/tls.js';
import { until } from './support/wait.js';

const DOMAIN = 'call.trestle.test';
const SIP_PORT = 5061;
const folder = scratch();
const run = (line) => execFileSync('sh', ['-ec', line], { cwd: folder, encoding: 'utf8' });
const CURL = `curl -fsS --noproxy '*'`;

/** Each start has a new root, and knows no account. `seconds` is the life of its certificates. */
async function startPebble(t, seconds) {
  const pebble = {
    listenAddress: '127.0.0.1:14000',
    managementListenAddress: '127.0.0.1:15000',
    certificate: 'pebble.pem',
    privateKey: 'pebble.key',
    tlsPort: 443,
    certificateValidityPeriod: seconds,
  };
  writeFileSync(join(folder, 'pebble.json'), JSON.stringify({ pebble }));
  // It would otherwise sleep, refuse nonces and skip validations at random.
  const steady = { PEBBLE_VA_NOSLEEP: 1, PEBBLE_WFE_NONCEREJECT: 0, PEBBLE_AUTHZREUSE: 0 };
  const flags = ['-strict', '-config', 'pebble.json', '-dnsserver', '127.0.0.1:8053'];
  const { child, says } = start(t, 'pebble', flags, {
    cwd: folder,
    env: { ...process.env, ...steady },
  });
  await says(/ACME directory available/);
  const get = (url) =>
    run(`${CURL} --retry 9 --retry-connrefused --retry-delay 1 --cacert pebble.pem ${url}`);
  get('https://127.0.0.1:14000/dir');
  const root = get('https://127.0.0.1:15000/roots/0');
  return { root, stop: () => child.kill('SIGKILL') && once(child, 'exit') };
}

test('a certificate by ACME', async (t) => {
  run(`openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=pebble \
    -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:false \
    -keyout pebble.key -out pebble.pem 2>&1`);
  const only = ['-dns01=127.0.0.1:8053', '-http01=', '-https01=', '-tlsalpn01=', '-defaultIPv6='];
  const dns = start(t, 'pebble-challtestsrv', [...only, '-management=127.0.0.1:8055']);
  await dns.says(/Starting management server/);
  let pebble = await startPebble(t, 9);

  const state = scratch();
  const directory = ['--acme-directory', 'https://127.0.0.1:14000/dir'];
  const flags = [
    ...directory,
    ...['--acme-ca', join(folder, 'pebble.pem'), '--acme-contact', 'operator@trestle.test'],
    ...['--sip-tls', `127.0.0.1:${SIP_PORT}`, '--demo', '--acme', DOMAIN],
  ];
  let bridge = await serve(t, state, flags);
  const served = (options) => certificateAt({ port: 443, servername: DOMAIN, ...options });
  const after = (old) =>
    until('a new certificate is served', async () => {
      const now = await served().catch(() => null);
      return now?.serialNumber !== old?.serialNumber && now;
    });
  const accountsMade = () => bridge.log.filter((line) => line.includes('made the account')).length;
  let certificate;

  await t.test('it is got at the start, and renewed without a restart', async () => {
    await bridge.says(new RegExp(`^  https://${DOMAIN}/join/demo#token=`));
    certificate = await after(await after());
    assert.equal(certificate.subjectAltName, `DNS:${DOMAIN}`);
    assert.match(certificate.issuer, /Pebble/);
    assert.equal(accountsMade(), 1);
    assert.equal(await metric('tls_renewal_failures_total'), 0);
  });

  await t.test('a renewal that fails keeps the old one, and waits', async () => {
    await pebble.stop();
    certificate = await served();
    await bridge.says(/got no certificate for .*no answer from.*trying again in 1m/);
    assert.equal((await served()).serialNumber, certificate.serialNumber);
    assert.equal(await metric('tls_renewal_failures_total'), 1);
    bridge.child.kill('SIGHUP');
    await bridge.says(/trying again in 4m/);
  });

  await t.test('an authority that has lost the account gets a new one', async () => {
    pebble = await startPebble(t, 90 * 86400);
    bridge.child.kill('SIGHUP');
    certificate = await after(certificate);
    await bridge.says(/the certificate of acme is valid until/);
    assert.equal(accountsMade(), 2);
  });

  await t.test('HTTPS and SIP serve it with its chain, and a metric has its end', async () => {
    writeFileSync(join(folder, 'root.pem'), pebble.root);
    const page = run(`${CURL} --cacert root.pem --resolve ${DOMAIN}:443:${IPV4} https://${DOMAIN}/`);
    assert.match(page, /Meet on Trestle/);
    const sip = await served({ port: SIP_PORT, ca: pebble.root });
    assert.equal(sip.serialNumber, certificate.serialNumber);
    const end = Date.parse(certificate.validTo) / 1000;
    await until(
      'the metric has its end',
      async () => (await metric('tls_certificate_expiry_timestamp_seconds')) === end,
    );
    await assert.rejects(served({ ALPNProtocols: ['acme-tls/1'] }), 'a challenge is left');
  });

  await t.test('it outlasts a restart, in files that only their owner can read', async () => {
    await bridge.stop();
    const [own] = readdirSync(join(state, 'tls')).map((name) => join(state, 'tls', name));
    const mode = (name) => [name, statSync(join(own, name)).mode & 0o777];
    assert.deepEqual(['.', ...readdirSync(own)].map(mode), [
      ['.', 0o700],
      ['account.json', 0o600],
      ['certificate.pem', 0o600],
    ]);
    assert.match(run(`${BINARY} check --state-dir ${state} ${flags.join(' ')}`), /is valid/);
    bridge = await serve(t, state, flags);
    assert.equal((await served({ ca: pebble.root })).serialNumber, certificate.serialNumber);
    assert.ok(readFileSync(join(own, 'certificate.pem'), 'utf8').includes(certificate.toString()));
  });

  await t.test('a domain that fails its validation is explained, and harms no other', async () => {
    await bridge.stop();
    // The names lead to loopback, where nothing listens then.
    bridge = await serve(t, state, [...flags, 'more.trestle.test', '--http', `${IPV4}:443`]);
    await bridge.says(/Failed to connect to .*:443.*port 443 of each domain must lead/);
    assert.equal((await served({ host: IPV4 })).serialNumber, certificate.serialNumber);
  });

  await t.test('a further domain is added with the same account', async () => {
    await bridge.stop();
    bridge = await serve(t, state, [...flags, 'more.trestle.test']);
    await after(certificate);
    await served({ servername: 'more.trestle.test', ca: pebble.root });
    assert.equal(accountsMade(), 0);
    await bridge.stop();
  });

  await t.test('an ACME server that no known authority vouches for is refused', async () => {
    bridge = await serve(t, scratch(), [...directory, '--acme', DOMAIN]);
    await bridge.says(/got no certificate .*invalid peer certificate/);
    await assert.rejects(served());
  });
});
