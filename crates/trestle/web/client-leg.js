// One leg: a peer connection and its resource at the bridge. It mends its own path while it can.

import { Fallback } from './client-fallbacks.js';
import { isFinal, pause } from './client-http.js';
import { addFallback, addSlots, addSources, fallbackCodecs, fitEncodings } from './client-media.js';
import { Mutes } from './client-mutes.js';
import { Roster } from './client-roster.js';
import {
  isRejected,
  lineIndex,
  markSlides,
  restartFragment,
  restartedAnswer,
  withAttribute,
} from './client-sdp.js';
import { Settings } from './client-settings.js';

/** @import { Http } from './client-http.js' */
/** @import { Input } from './client-media.js' */
/** @import { BridgeEvent } from './client-roster.js' */

/**
 * @typedef {object} Listener
 * @property {() => void} onChange Called when the roster or the connection's state changes.
 * @property {(event: BridgeEvent) => void} onEvent Called before that, once the roster has taken an event.
 * @property {(error: unknown) => void} onRefusal Called when the bridge or the browser refuses a setting.
 */

/** Long enough to fall back to TCP or TURN. */
const CONNECT_TIMEOUT_MS = 12_000;
/** `disconnected` often passes by itself. */
const RESTART_AFTER_MS = 1000;
const RESTART_TIMEOUT_MS = 5000;
/** With these, a leg is given up at about the time that the bridge would end it. */
const RESTARTS = 3;
const REOPEN_EVENTS_MS = 500;
/** The most that the bridge takes in an offer. */
const MAX_M_LINES = 128;

export class Leg {
  /** Empty until the bridge has answered. */
  id = '';
  /** Names this person in a later join. */
  ticket = '';
  roster = new Roster();
  #http;
  #onChange;
  #onEvent;
  #resource = '';
  #answer = '';
  /** @type {Map<Input, RTCRtpTransceiver> | null} */
  #sources;
  #slots;
  /** @type {Fallback[]} */
  #fallbacks = [];
  #mutes;
  /** The m-line of each input. One that is rejected loses its mid. @type {Map<Input, number>} */
  #indices = new Map();
  #life = new AbortController();
  #events = new AbortController();

  /**
   * @param {Http} http
   * @param {{iceServers: RTCIceServer[], publish: boolean, audioSlots: number, videoSlots: number, codecs: string[]}} shape
   * @param {Listener} listener
   */
  constructor(http, { iceServers, publish, audioSlots, videoSlots, codecs }, listener) {
    const { onChange, onEvent, onRefusal } = listener;
    this.#http = http;
    this.#onChange = onChange;
    this.#onEvent = onEvent;
    this.connection = new RTCPeerConnection({ iceServers, bundlePolicy: 'max-bundle' });
    this.connection.addEventListener('connectionstatechange', onChange);
    this.#sources = publish ? addSources(this.connection) : null;
    this.#slots = [
      ...addSlots(this.connection, 'audio', audioSlots),
      ...addSlots(this.connection, 'video', videoSlots),
    ];
    for (const input of /** @type {Input[]} */ (['camera', 'screen'])) {
      const main = this.#sources?.get(input);
      for (const codec of main ? fallbackCodecs(codecs) : []) {
        if (!main || this.connection.getTransceivers().length >= MAX_M_LINES) break;
        const transceiver = addFallback(this.connection, codec);
        const onError = (/** @type {unknown} */ error) => this.ending || onRefusal(error);
        this.#fallbacks.push(new Fallback(transceiver, main, input === 'screen', onError));
      }
    }
    this.settings = new Settings(
      (path, fields) => http.json('PATCH', `${this.#resource}/${path}`, fields),
      onRefusal,
      this.#life.signal,
    );
    this.#mutes = new Mutes(
      this.settings,
      (index) => this.roster.source(`${this.id}-${index}`),
      async () => (await this.view()).sources,
      onChange,
    );
  }

  get connected() {
    return this.connection.connectionState === 'connected';
  }

  /** Why the leg ended: the bridge's reason, or `lost`. Null while it lives. @type {string | null} */
  get ending() {
    return this.#life.signal.reason ?? null;
  }

  get audioTracks() {
    return this.#slots.map((slot) => slot.receiver.track).filter((track) => track.kind === 'audio');
  }

  /** @param {string} mid */
  receiver(mid) {
    return this.#slots.find((slot) => slot.mid === mid)?.receiver;
  }

  /** The leg as the bridge sees it. */
  view() {
    return this.#http.json('GET', `${this.#resource}/leg`);
  }

  /** Asks something of a part of its resource. @param {string} method @param {string} part @param {object} [body] */
  request(method, part, body) {
    return this.#http.send(method, `${this.#resource}/${part}`, body);
  }

  /** Offers, and takes the answer. @param {string} path @param {string} ticket Empty for a new person. */
  async open(path, ticket) {
    await this.connection.setLocalDescription();
    let body = this.connection.localDescription?.sdp ?? '';
    this.#sources?.forEach(({ mid }, input) => this.#indices.set(input, lineIndex(body, mid)));
    const screen = this.#indices.get('screen');
    if (screen !== undefined) body = markSlides(body, screen);
    for (const { transceiver, main } of this.#fallbacks)
      body = withAttribute(body, lineIndex(body, transceiver.mid), `x-fallback-for:${main.mid}`);
    const response = await this.#http.request('POST', path, {
      headers: { 'Content-Type': 'application/sdp', ...(ticket && { 'Trestle-Ticket': ticket }) },
      body,
    });
    this.ticket = response.headers.get('Trestle-Ticket') ?? ticket;
    // Of `PREFIX/join/CONFERENCE/SECRET/LEG`, the prefix is that of the node that has answered.
    const segments = response.headers.get('Location')?.split('/').slice(-4);
    this.#resource = segments ? `/${segments.join('/')}` : '';
    this.#answer = await response.text();
    if (this.ending) return this.#release();
    this.id = this.#resource.split('/').pop() ?? '';
    this.#follow();
    await this.connection.setRemoteDescription({ type: 'answer', sdp: this.#answer });
  }

  /** @param {Input} input @param {MediaStreamTrack | null} track */
  async send(input, track) {
    const sender = this.#sources?.get(input)?.sender;
    if (!sender || sender.track === track || this.declined(input)) return;
    await sender.replaceTrack(track);
    this.#steerFallbacks();
    await fitEncodings(sender);
  }

  /** @param {Input} input @param {boolean} muted */
  mute(input, muted) {
    const index = this.#index(input);
    if (index >= 0 && !this.declined(input)) this.#mutes.want(index, muted);
    this.#steerFallbacks();
  }

  /** Whether the bridge has rejected an input's m-line. @param {Input} input */
  declined(input) {
    return isRejected(this.#answer, this.#index(input));
  }

  /** @param {Input} input */
  sourceId(input) {
    return `${this.id}-${this.#index(input)}`;
  }

  /** Whether an operator has muted an input. @param {Input} input */
  silenced(input) {
    return this.#mutes.imposed(this.#index(input));
  }

  /** Whether that mute is locked. @param {Input} input */
  locked(input) {
    return this.#mutes.locked(this.#index(input));
  }

  /** Undoes that. @param {Input} input */
  unsilence(input) {
    this.#mutes.lift(this.#index(input));
  }

  /** Resolves to whether the first path came up in time. */
  connects() {
    return this.#until(() => this.connected, CONNECT_TIMEOUT_MS);
  }

  /** Restarts ICE whenever the path fails. Resolves when the leg has ended. */
  async maintain() {
    while (!this.ending) {
      await this.#until(() => !this.connected);
      await this.#until(() => this.connected, RESTART_AFTER_MS);
      for (let attempt = 0; attempt < RESTARTS && !this.connected && !this.ending; attempt++) {
        // A request that fails for want of a network counts as an attempt like any other.
        await this.#restartIce().catch((error) => isFinal(error) && this.close('lost'));
        await this.#until(() => this.connected, RESTART_TIMEOUT_MS);
      }
      if (!this.connected) this.close('lost');
    }
  }

  /** @param {string} reason */
  close(reason) {
    if (this.ending) return;
    this.#life.abort(reason);
    this.#events.abort();
    this.#release();
    this.#fallbacks.forEach((fallback) => fallback.close());
    this.connection.close();
  }

  #steerFallbacks() {
    for (const fallback of this.ending ? [] : this.#fallbacks)
      fallback.follow(this.roster.targets.get(fallback.transceiver.mid ?? '') ?? null);
  }

  /** The index of an input's m-line, or -1 while it has none. @param {Input} input */
  #index(input) {
    return this.id ? (this.#indices.get(input) ?? -1) : -1;
  }

  #release() {
    if (!this.#resource) return;
    // If this is lost, the DTLS close or the consent timeout ends the leg instead.
    this.#http.request('DELETE', this.#resource, { keepalive: true }).catch(() => {});
  }

  async #restartIce() {
    // The offer is applied only once the bridge has agreed, so a failure leaves nothing to roll back.
    const offer = await this.connection.createOffer({ iceRestart: true });
    const response = await this.#http.request('PATCH', this.#resource, {
      headers: { 'Content-Type': 'application/trickle-ice-sdpfrag', 'If-Match': '*' },
      body: restartFragment(offer.sdp ?? ''),
    });
    const sdp = restartedAnswer(this.#answer, await response.text());
    await this.connection.setLocalDescription(offer);
    await this.connection.setRemoteDescription({ type: 'answer', sdp });
    // What broke the media's path may have broken the events' too, without a sign.
    this.#events.abort();
  }

  async #follow() {
    while (!this.ending) {
      this.#events = new AbortController();
      try {
        for await (const event of this.#http.events(
          `${this.#resource}/events`,
          this.#events.signal,
        )) {
          if (event.type === 'left' && event.leg === this.id) return this.close(event.reason);
          if (event.type === 'move') return this.close('moved');
          // During a rolling upgrade, a node may pass on what is meant for another leg.
          if (event.type === 'encode' && event.leg !== this.id) continue;
          this.roster.apply(event);
          this.#steerFallbacks();
          if (event.type === 'state' || event.leg === this.id) this.#mutes.compare();
          this.#onEvent(event);
          this.#onChange();
        }
      } catch (error) {
        if (isFinal(error)) return this.close('lost');
      }
      await pause(REOPEN_EVENTS_MS, this.#events.signal);
    }
  }

  /**
   * Waits for a state of the connection, the end of the leg or a timeout.
   * @param {() => boolean} condition
   * @param {number} [timeoutMs]
   * @returns {Promise<boolean>} Whether the condition holds.
   */
  #until(condition, timeoutMs) {
    return new Promise((resolve) => {
      const waiting = new AbortController();
      const finish = () => {
        clearTimeout(timer);
        waiting.abort();
        resolve(condition());
      };
      const timer = timeoutMs && setTimeout(finish, timeoutMs);
      const check = () => (condition() || this.ending) && finish();
      this.connection.addEventListener('connectionstatechange', check, { signal: waiting.signal });
      this.#life.signal.addEventListener('abort', finish, { signal: waiting.signal });
      check();
    });
  }
}
