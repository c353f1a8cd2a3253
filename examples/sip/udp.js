// SIP.js over UDP. It has the parser, transactions and dialogs, but was made for WebSocket.

import { Core } from 'sip.js';

const logs = new Core.LoggerFactory();
logs.builtinEnabled = false;
const logger = logs.getLogger('sip');

/** @param {string} text */
export const parse = (text) => Core.Parser.parseMessage(text, logger);

/**
 * The SIP stack of one Call-ID. All that it sends goes back to where the caller's messages come
 * from, whatever Via and Contact say. That passes NAT, and no header can point it at another host.
 */
export class Peer {
  protocol = 'UDP';
  #socket;
  #source;
  #core;
  /** @type {Map<string, NodeJS.Timeout>} The messages that are being repeated, by method and CSeq. */
  #repeats = new Map();

  /**
   * @param {import('node:dgram').Socket} socket
   * @param {import('node:dgram').RemoteInfo} source
   * @param {Core.URI} own The agent's address, with the user that was dialled.
   * @param {Core.UserAgentCoreDelegate} delegate
   */
  constructor(socket, source, own, delegate) {
    this.#socket = socket;
    this.#source = source;
    const configuration = {
      aor: own,
      contact: { uri: own, pubGruu: undefined, tempGruu: undefined, toString: () => `<${own}>` },
      displayName: '',
      loggerFactory: logs,
      hackViaTcp: false,
      routeSet: [],
      sipjsId: '',
      supportedOptionTags: [],
      supportedOptionTagsResponse: [],
      userAgentHeaderFieldValue: 'Trestle',
      viaForceRport: true,
      viaHost: `${own.host}:${own.port}`,
      authenticationFactory: () => undefined,
      transportAccessor: () => this,
    };
    this.#core = new Core.UserAgentCore(configuration, delegate);
  }

  get isIdle() {
    const { dialogs, userAgentClients, userAgentServers } = this.#core;
    return dialogs.size + userAgentClients.size + userAgentServers.size === 0;
  }

  /**
   * @param {Core.IncomingRequestMessage | Core.IncomingResponseMessage} message
   * @param {import('node:dgram').RemoteInfo} source
   */
  receive(message, source) {
    this.#source = source;
    if (message instanceof Core.IncomingRequestMessage) {
      if (message.method === 'ACK') this.#stop(`INVITE ${message.cseq}`);
      this.#core.receiveIncomingRequestFromTransport(message);
    } else {
      if (message.method === 'BYE' && isFinal(message)) this.#stop(`BYE ${message.cseq}`);
      this.#core.receiveIncomingResponseFromTransport(message);
    }
  }

  /**
   * Repeats a BYE until it is answered, and the final answer to an INVITE until its ACK (RFC 3261
   * sections 13.3.1.4, 17.1.2.2 and 17.2.1).
   * @param {string} text
   */
  async send(text) {
    const { T1, T2, TIMER_H } = Core.Timers;
    const message = parse(text);
    const key = `${message?.method} ${message?.cseq}`;
    const isRepeated =
      message instanceof Core.IncomingResponseMessage
        ? message.method === 'INVITE' && isFinal(message)
        : message?.method === 'BYE';
    const transmit = (gap = T1, elapsed = 0) => {
      this.#socket.send(text, this.#source.port, this.#source.address, () => {});
      if (!isRepeated) return;
      if (elapsed + gap > TIMER_H) this.#stop(key);
      else this.#repeats.set(key, setTimeout(transmit, gap, Math.min(2 * gap, T2), elapsed + gap));
    };
    if (!isRepeated || !this.#repeats.has(key)) transmit();
  }

  /** @param {string} key */
  #stop(key) {
    clearTimeout(this.#repeats.get(key));
    this.#repeats.delete(key);
  }
}

/** @param {Core.IncomingResponseMessage} response */
const isFinal = ({ statusCode = 0 }) => statusCode >= 200;
