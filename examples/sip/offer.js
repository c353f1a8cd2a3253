// Where an offer would have the bridge send.

import { isIP, SocketAddress } from 'node:net';

/** The lines that can name a host, as they must be written (RFC 8866 section 5.7, RFC 3605). */
const NAMES_HOST = /^(c=|a=rtcp:)/i;
const WELL_FORMED = /^(?:c=IN IP[46] (\S+)|a=rtcp:\d+(?: IN IP[46] (\S+))?) *$/;

/** The bridge sends nothing to these. Old phones hold a call so. */
const NOWHERE = ['0.0.0.0', '::'];

/**
 * Whether all of an offer's RTP and RTCP would go to `host`. A line that the bridge might read
 * otherwise than this does counts as naming another host.
 * @param {string} offer
 * @param {string} host
 */
export function namesOnly(offer, host) {
  return offer.split(/[\r\n]+/).every((line) => {
    if (!NAMES_HOST.test(line)) return /^([a-z]=|$)/.test(line);
    const match = WELL_FORMED.exec(line);
    if (!match) return false;
    const named = match[1] ?? match[2];
    return named === undefined || [host, ...NOWHERE].includes(canonical(named));
  });
}

/** @param {string} address */
function canonical(address) {
  return isIP(address) === 6 ? new SocketAddress({ address, family: 'ipv6' }).address : address;
}
