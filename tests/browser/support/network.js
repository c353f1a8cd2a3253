// The network namespace that tests/browser/run makes.

import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';

if (!process.env.TRESTLE_TEST_NAMESPACE) {
  throw new Error(
    'these tests change firewall rules, so run them in their namespace: npm test [FILE]',
  );
}

export const IPV4 = '192.0.2.1';
export const IPV6 = '2001:db8::1';

const nft = (input) => execFileSync('nft', ['-f', '-'], { input });

/** Drops a port's packets, both ways, until the returned function is called or the test ends. */
export function block(t, port, protocols = ['udp', 'tcp']) {
  const rules = protocols.flatMap((protocol) => [
    `${protocol} dport ${port} drop`,
    `${protocol} sport ${port} drop`,
  ]);
  nft(
    `table inet blocked {\n chain input {\n type filter hook input priority 0\n ${rules.join('\n')}\n }\n}\n`,
  );
  const lift = () => nft('add table inet blocked\ndelete table inet blocked\n');
  t.after(lift);
  return lift;
}

const run = (line, input) => execFileSync('sh', ['-ec', line], { input });

/** A namespace of its own at the far end of a veth pair, for the length of a test. */
export class FarEnd {
  static BRIDGE = '198.51.100.1';

  static async open(t) {
    const holder = spawn('unshare', ['--net', 'sh', '-c', 'echo; exec sleep 280']);
    t.after(() => {
      run('ip link delete shaped');
      holder.kill();
    });
    await once(holder.stdout, 'data');
    const far = Object.assign(new FarEnd(), { enter: `nsenter --net --target ${holder.pid}` });
    // Trains are cut before the link, as a network card would cut them.
    run(`
      ip link add shaped gso_max_segs 1 type veth peer name uplink netns ${holder.pid}
      ip link set shaped addrgenmode none up
      ip address add ${FarEnd.BRIDGE}/24 dev shaped
      ${far.enter} ip link set lo up
      ${far.enter} ip link set uplink addrgenmode none up
      ${far.enter} ip address add 198.51.100.2/24 dev uplink
      ${far.enter} ip route add default via ${FarEnd.BRIDGE}`);
    return far;
  }

  /** Gives it a private address, behind a NAT that picks ports at random. */
  hideBehindNat() {
    run(`
      ${this.enter} ip address add 10.9.0.2/32 dev uplink
      ${this.enter} ip route replace default via ${FarEnd.BRIDGE} src 10.9.0.2`);
    const rule = 'ip saddr 10.9.0.2 oifname "uplink" snat to 198.51.100.2 random';
    const chain = `chain out {\n type nat hook postrouting priority 100\n ${rule}\n }`;
    run(`${this.enter} nft -f -`, `table ip hidden {\n ${chain}\n }\n`);
  }

/** Limits what reaches it, in bit/s. */
  shape(rate) {
    run(`tc qdisc replace dev shaped root tbf rate ${rate}bit burst 3000 latency 300ms`);
  }

  /** Drops this share of the UDP that comes to it (`input`) or leaves it (`output`). */
  lose(percent, hook = 'input') {
    // Refused on the way out, a packet would be an error to its sender rather than a loss.
    const [where, match] = hook === 'input' ? [this.enter, ''] : ['', 'iifname "shaped"'];
    const rule = `${match} meta l4proto udp numgen random mod 100 < ${percent} drop`;
    const chain = `chain lose {\n type filter hook input priority 0\n ${rule}\n }`;
    const table = percent ? `table inet lossy {\n ${chain}\n }` : '';
    run(`${where} nft -f -`, `add table inet lossy\ndelete table inet lossy\n${table}\n`);
  }
}
