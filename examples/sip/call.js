// One SIP call, and the leg that stands for it.

import { Problem } from './bridge.js';
import { namesOnly } from './offer.js';

/** @import { Core } from 'sip.js' */
/** @import { Bridge, LegName } from './bridge.js' */

/** The SIP status for each of the bridge's. Any other, such as for a wrong token, is 500. */
const STATUS = new Map([
  [400, 400],
  [404, 404],
  [422, 488],
  [503, 503],
]);

/** The longest name that the bridge takes. */
const MAX_NAME = 100;

export class Call {
  /** @type {Map<string, Call>} The calls that have been answered, by the id of their leg. */
  static answered = new Map();

  #bridge;
  #leg;
  #session;
  /** @type {'answered' | 'confirmed' | 'ended'} */
  #state = 'answered';

  /**
   * Takes an INVITE that begins a call.
   * @param {Core.IncomingInviteRequest} invite
   * @param {Bridge} bridge
   * @param {Caller} caller
   */
  static async answer(invite, bridge, caller) {
    const { message } = invite;
    let isCancelled = false;
    invite.delegate = {
      onCancel() {
        isCancelled = true;
        invite.reject({ statusCode: 487 });
      },
    };
    const required = message.getHeaders('Require');
    if (required.length > 0) {
      invite.reject({ statusCode: 420, extraHeaders: [`Unsupported: ${required.join(', ')}`] });
      return;
    }
    let joined;
    try {
      const { offer, latch } = offerOf(message, caller);
      const options = { name: nameOf(message), latch };
      joined = await bridge.join(message.ruri?.user ?? '', offer, options);
      const { leg, answer } = joined;
      if (isCancelled) throw new Error(`leg ${leg.id}: cancelled`);
      const { session } = invite.accept({ statusCode: 200, body: sdp(answer) });
      Call.answered.set(leg.id, new Call(bridge, leg, session, caller));
      console.log(`leg ${leg.id}: ${caller.address} joined ${leg.conference}`);
    } catch (error) {
      if (joined) bridge.leave(joined.leg).catch(report);
      if (isCancelled) report(error);
      else
        refuse(invite, joined ? new Problem(400, 'no dialog can be made of this INVITE') : error);
    }
  }

  /**
   * @param {Bridge} bridge
   * @param {LegName} leg
   * @param {Core.Session} session
   * @param {Caller} caller
   */
  constructor(bridge, leg, session, caller) {
    this.#bridge = bridge;
    this.#leg = leg;
    this.#session = session;
    session.delegate = {
      onAck: () => {
        if (this.#state !== 'answered') return;
        this.#state = 'confirmed';
        this.check();
      },
      onAckTimeout: () => this.hangUp(),
      onInvite: (invite) => this.#renegotiate(invite, caller).catch(report),
      onInfo: (info) => this.#inform(info),
      onBye: (bye) => {
        bye.accept();
        this.#end();
      },
    };
  }

  /** No BYE may go before the ACK (RFC 3261 section 15), so until then this is left to `check`. */
  onLeft() {
    if (this.#state === 'confirmed') this.hangUp();
  }

  /** Hangs up if the leg is gone. */
  async check() {
    if ((await this.#bridge.has(this.#leg).catch(report)) === false) this.onLeft();
  }

  async hangUp() {
    if (this.#state === 'ended') return;
    try {
      this.#session.bye();
    } catch (error) {
      // The agent is stopping before the ACK has come. The leg must go all the same.
      report(error);
    }
    await this.#end();
  }

  async #end() {
    this.#state = 'ended';
    Call.answered.delete(this.#leg.id);
    await this.#bridge.leave(this.#leg).catch(report);
    console.log(`leg ${this.#leg.id}: ended`);
  }

  /**
   * A refusal leaves the call as it was (RFC 3261 section 14.2).
   * @param {Core.IncomingInviteRequest} invite
   * @param {Caller} caller
   */
  async #renegotiate(invite, caller) {
    try {
      const { offer, latch } = offerOf(invite.message, caller);
      const answer = await this.#bridge.renegotiate(this.#leg, offer, { latch });
      const extraHeaders = [`Contact: <${caller.dialled}>`];
      invite.accept({ statusCode: 200, extraHeaders, body: sdp(answer) });
    } catch (error) {
      refuse(invite, error);
    }
  }

  /**
   * RFC 5168. Any other INFO, such as DTMF, is acknowledged and has no effect.
   * @param {Core.IncomingInfoRequest} info
   */
  #inform(info) {
    info.accept();
    if (typeOf(info.message) !== 'application/media_control+xml') return;
    if (!info.message.body.includes('<picture_fast_update')) return;
    this.#bridge.refreshPictures(this.#leg).catch(report);
  }
}

/**
 * @typedef {object} Caller
 * @property {string} address Where its SIP comes from.
 * @property {boolean} mayLatch Whether an offer that names another address latches, or is refused.
 * @property {Core.URI} dialled The agent's address, as the caller reaches it.
 */

/**
 * @param {Core.IncomingRequestMessage} message
 * @param {Caller} caller
 */
function offerOf(message, { address, mayLatch }) {
  if (!message.body || typeOf(message) !== 'application/sdp') {
    throw new Problem(
      422,
      'the INVITE has no SDP offer, and the bridge makes none; use early offer',
    );
  }
  const latch = !namesOnly(message.body, address);
  if (latch && !mayLatch) {
    throw new Problem(422, `the offer must name only ${address}; for NAT, the agent needs --latch`);
  }
  return { offer: message.body, latch };
}

/** @param {Core.IncomingRequestMessage} message */
const typeOf = (message) => message.getHeader('Content-Type')?.split(';')[0].trim().toLowerCase();

/** @param {Core.IncomingRequestMessage} message */
function nameOf({ from }) {
  const name = from.displayName?.replace(/\\(.)/g, '$1') || from.uri.user || '';
  return [...name.replace(/\p{Cc}/gu, ' ').trim()].slice(0, MAX_NAME).join('');
}

/** @param {string} content */
const sdp = (content) => ({
  contentDisposition: 'session',
  contentType: 'application/sdp',
  content,
});

/**
 * @param {Core.IncomingInviteRequest} invite
 * @param {unknown} error
 */
function refuse(invite, error) {
  report(error);
  const isAnswer = error instanceof Problem;
  const statusCode = isAnswer ? (STATUS.get(error.status) ?? 500) : 503;
  const why = isAnswer ? error.message : 'the bridge does not answer';
  const text = why.replace(/\p{Cc}/gu, ' ').replace(/["\\]/g, '\\$&');
  invite.reject({ statusCode, extraHeaders: [`Warning: 399 trestle "${text}"`] });
}

/** @param {unknown} error */
export function report(error) {
  const cause = error instanceof Error && error.cause ? ` (${error.cause})` : '';
  console.error(`${error}${cause}`.replace(/\p{Cc}/gu, ' '));
}
