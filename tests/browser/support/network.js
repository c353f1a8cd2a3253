// The network namespace that tests/browser/run makes.

import { execFileSync } from 'node:child_process';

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
