// Joins a Trestle conference from a browser, and stays in it. It touches no DOM and opens no device:
// tracks go in and tracks come out. docs/guides/application.md has an example.

import { awaitAdmission } from './client-admission.js';
import { Hand } from './client-hand.js';
import { Http, hasStatus, isFinal, pause } from './client-http.js';
import { Leg } from './client-leg.js';
import { Meeting } from './client-meeting.js';
import { measure } from './client-stats.js';

export { DeclinedError } from './client-admission.js';
export { BridgeError } from './client-http.js';
export { LevelMeter } from './client-meter.js';

/**
 * @typedef {import('./client-media.js').Input} Input
 * @typedef {import('./client-meeting.js').Dialled} Dialled
 * @typedef {import('./client-meeting.js').Newcomer} Newcomer
 * @typedef {import('./client-meeting.js').RecordingChange} RecordingChange
 * @typedef {import('./client-roster.js').Member} Member
 * @typedef {import('./client-roster.js').Source} Source
 * @typedef {import('./client-stats.js').Quality} Quality
 * @typedef {'new' | 'joining' | 'connected' | 'reconnecting' | 'ended'} State
 * @typedef {'left' | 'removed' | 'replaced' | Error} Ending
 *
 * @typedef {object} Limits What is of use from one source. Null or absent means no limit.
 * @property {number | null} [maxHeight]
 * @property {number | null} [maxTemporalLayer]
 * @property {number | null} [maxBitrate] In bit/s.
 *
 * @typedef {object} Info What a link allows.
 * @property {string} conference
 * @property {string | null} name Fixed by the token. If null, `join` chooses.
 * @property {'member' | 'host' | 'audience'} role
 * @property {boolean} publish
 * @property {boolean} subscribe
 * @property {RTCIceServer[]} ice_servers
 * @property {string[]} [video_codecs] The conference's, best first.
 * @property {boolean} [locked] Newcomers wait until a host admits them.
 * @property {boolean} [chat] It may chat.
 * @property {boolean} [can_dial]
 * @property {boolean} [can_record]
 * @property {boolean} [recorded] It is being recorded.
 *
 * @typedef {object} Message The `detail` of a `chat` event. Show its name and its text as text.
 * @property {string} leg
 * @property {string | null} name
 * @property {string} text
 * @property {number} at By the bridge's clock, in ms since 1970.
 * @property {boolean} own
 *
 * @typedef {object} Invitation How others can come.
 * @property {string | null} join_url A member's link. Null if this participant may not invite.
 * @property {number | null} expires_at The link's end, in seconds since 1970.
 * @property {string | null} sip The conference's SIP address.
 * @property {string | null} passcode What a SIP caller must give.
 */

/** The status with which a locked conference answers a newcomer. */
const LOCKED = 423;

const FIRST_BACK_OFF_MS = 500;
const MAX_BACK_OFF_MS = 10_000;

/** Asking a bridge that is down costs it nothing, so it is asked often enough to be back soon after it. */
const MAX_BACK_OFF_UNREACHED_MS = 1500;

/** @type {Input[]} */
const INPUTS = ['microphone', 'camera', 'screen'];

/** The bridge answered, but no media path to it came up. */
export class NoPathError extends Error {
  name = 'NoPathError';
}

/**
 * One stay in a conference. Tracks, mutes, limits, the pin and a raised hand outlive a rejoin.
 *
 * Fires `change` when anything that can be read from it may have changed, and `error` (an
 * `ErrorEvent`) when the bridge refuses a mute, a pin, a limit or a hand. `chat` and `recording` are
 * `CustomEvent`s, whose `detail` is a {@link Message} and a {@link RecordingChange}.
 */
export class Call extends EventTarget {
  /** Why the call ended. @type {Ending | null} */
  ending = null;
  /** Names this person, once joined. Give it to a later `Call`, so that a removal or a locked mute follows. */
  ticket;
  #http;
  #conference;
  #slots;
  /** @type {State} */
  #phase = 'new';
  /** @type {Info | null} */
  #info = null;
  /** @type {Leg | null} */
  #leg = null;
  /** @type {Map<Input, MediaStreamTrack | null>} */
  #tracks = new Map();
  /** @type {Map<Input, boolean>} */
  #muted = new Map();
  /** @type {Map<string, Limits>} */
  #limits = new Map();
  /** @type {string | null} */
  #pinned = null;
  #life = new AbortController();
  #waiting = false;
  #meeting = new Meeting();
  #hand = new Hand((error) => {
    this.#refused(error);
    this.#changed();
  }, this.#life.signal);

  /**
   * @param {string | URL} link A `join_url`: `https://HOST[/PREFIX]/join/CONFERENCE#token=TOKEN`.
   * @param {{videoSlots?: number, audioSlots?: number, ticket?: string}} [options] How many to see and hear
   * at once, and the ticket of an earlier `Call` on this link.
   */
  constructor(link, { videoSlots = 9, audioSlots = 9, ticket = '' } = {}) {
    super();
    this.ticket = ticket;
    const url = new URL(link);
    const base = url.origin + url.pathname.split('/').slice(0, -2).join('/');
    this.#http = new Http(base, new URLSearchParams(url.hash.slice(1)).get('token') ?? '');
    this.#conference = url.pathname.split('/').pop();
    this.#slots = { videoSlots, audioSlots };
  }

  /** @returns {State} */
  get state() {
    return this.#phase === 'connected' && !this.#leg?.connected ? 'reconnecting' : this.#phase;
  }

  /** Whether it waits for a host to admit it. Meanwhile `state` stays as it was. */
  get waiting() {
    return this.#waiting;
  }

  /** The id of the own leg. A rejoin changes it. */
  get leg() {
    return this.#leg?.id || null;
  }

  /** Everyone else, in order of joining. */
  get members() {
    return [...(this.#leg?.roster.members.values() ?? [])].filter(
      (member) => member.leg !== this.leg,
    );
  }

  /** Oneself, as the others' `members` have it. Null for an audience, and until the bridge has said. */
  get self() {
    return this.#leg?.roster.members.get(this.#leg.id) ?? null;
  }

  /** Those whose hand is up, oneself too, from the first who raised it. */
  get hands() {
    return [...(this.#leg?.roster.members.values() ?? [])]
      .filter((member) => member.hand)
      .sort((a, b) => Number(a.hand) - Number(b.hand));
  }

  get handRaised() {
    return this.#hand.raised;
  }

  /** Whether newcomers must wait for a host. */
  get conferenceLocked() {
    return this.#meeting.locked;
  }

  /** The id of the recording that runs. Tell the user while there is one. */
  get recording() {
    return this.#meeting.recording;
  }

  /** For a host: those who wait to be admitted, in order of coming. */
  get newcomers() {
    return this.#meeting.newcomers;
  }

  /** For a host: the SIP calls that are being dialled, and the last few that were. */
  get dialled() {
    return this.#meeting.dialled;
  }

  /** How many have the role `audience`. They are not among `members`. */
  get audience() {
    return this.#leg?.roster.audience ?? 0;
  }

  /** The leg that speaks or last spoke, which may be the own. */
  get speaker() {
    return this.#leg?.roster.speaker ?? null;
  }

  /** Play all of these, always: the bridge moves people among them. */
  get audioTracks() {
    return this.#leg?.audioTracks ?? [];
  }

  get pinned() {
    return this.#pinned;
  }

  /**
   * Where a video source can be seen. The track is null unless it is in a slot. `obstacle` is why this
   * browser cannot be shown it, as in a leg's `cannot_see`.
   * @param {string} source
   */
  video(source) {
    const seat = this.#leg?.roster.seatOf(source);
    const receiver = seat?.showing === source ? this.#leg?.receiver(seat.mid) : null;
    return {
      track: receiver?.track ?? null,
      state: seat?.state ?? /** @type {const} */ ('unseated'),
      obstacle: this.#leg?.roster.obstacle(this.#leg.id, source) ?? null,
    };
  }

  /** The members who cannot be shown an input, and why. @param {Input} input */
  missedBy(input) {
    const leg = this.#leg;
    return this.members.flatMap((member) => {
      const reason = leg?.roster.obstacle(member.leg, leg.sourceId(input));
      return reason ? [{ member, reason }] : [];
    });
  }

  /** Whether the conference takes none of this browser's codecs for an input. @param {Input} input */
  declined(input) {
    return this.#leg?.declined(input) ?? false;
  }

  /** Checks the link. @returns {Promise<Info>} */
  async info() {
    const info = await this.#http.json('GET', `/info/${this.#conference}`);
    this.#http.learn(info.urls ?? []);
    return (this.#info = info);
  }

  /**
   * Resolves once media can flow, which in a locked conference is after a host has admitted it. If it
   * rejects, the call has ended.
   * @param {string} [name]
   */
  async join(name = '') {
    if (this.#phase !== 'new') throw new Error('a Call joins once; make another');
    this.#enter('joining');
    try {
      this.#stay(await this.#gainEntry(name), name);
    } catch (error) {
      this.#end(/** @type {Error} */ (error));
      throw error;
    }
  }

  leave() {
    this.#end('left');
  }

  /**
   * Starts, changes or (with null) stops an input, before or during the call. The track stays the
   * caller's to stop.
   * @param {Input} input
   * @param {MediaStreamTrack | null} track
   */
  async send(input, track) {
    this.#tracks.set(input, track);
    this.#enable(input);
    if (this.#leg && !this.#leg.ending) await this.#leg.send(input, track);
  }

  /**
   * Disables an input's track, and tells the others. Unmuting undoes an operator's mute too, unless that is locked.
   * @param {Input} input
   * @param {boolean} muted
   */
  mute(input, muted) {
    this.#muted.set(input, muted);
    if (!muted) this.#leg?.unsilence(input);
    this.#enable(input);
  }

  /** Whether an operator has muted an input. Its track stays enabled. @param {Input} input */
  silenced(input) {
    return this.#leg?.silenced(input) ?? false;
  }

  /** Whether a host or an operator has locked an input's mute. @param {Input} input */
  locked(input) {
    return this.#leg?.locked(input) ?? false;
  }

  /** Sends a message to everyone. It comes back as a `chat` event. @param {string} text 1 to 2,000 characters. */
  async chat(text) {
    await this.#liveLeg().request('POST', 'chat', { text });
  }

  /** @param {boolean} raised */
  raiseHand(raised) {
    this.#hand.set(raised);
    this.#changed();
  }

  /** Makes a link for others, which never has a host's rights. @returns {Promise<Invitation>} */
  async invite() {
    return (await this.#liveLeg().request('POST', 'invite')).json();
  }

  /**
   * For a host: mutes another's source. With `locked`, also sets or lifts a lock on all of that leg's sources
   * of its kind.
   * @param {string} leg @param {string} source @param {{locked?: boolean}} [options]
   */
  async muteOther(leg, source, { locked } = {}) {
    const change = { muted: true, mute_locked: locked };
    await this.#asHost('PATCH', ['legs', leg, 'sources', source], change);
  }

  /** For a host: mutes the microphone of everyone who is no host. */
  async muteAll() {
    await this.#asHost('POST', ['mute']);
  }

  /** For a host: lowers another's hand. @param {string} leg */
  async lowerHand(leg) {
    await this.#asHost('DELETE', ['legs', leg, 'hand']);
  }

  /** For a host: ends another's leg, and keeps their ticket from joining again. @param {string} leg */
  async remove(leg) {
    await this.#asHost('DELETE', ['legs', leg]);
  }

  /** For a host: makes newcomers wait, or admits all who do. @param {boolean} locked */
  async lockConference(locked) {
    await this.#asHost('PATCH', [], { locked });
  }

  /** For a host: lets one of `newcomers` in. @param {string} id */
  async admit(id) {
    await this.#asHost('POST', ['waiting', id]);
  }

  /** For a host: turns one of `newcomers` away. @param {string} id */
  async decline(id) {
    await this.#asHost('DELETE', ['waiting', id]);
  }

  /** For a host: calls a SIP address. Resolves to its id in `dialled`. @param {string} uri */
  async dial(uri) {
    /** @type {Dialled} */
    const call = await (await this.#asHost('POST', ['calls'], { uri })).json();
    this.#meeting.dialling(call);
    this.#changed();
    return call.id;
  }

  /** For a host: cancels one of `dialled`, or hangs it up. @param {string} id */
  async hangUp(id) {
    await this.#asHost('DELETE', ['calls', id]);
  }

  /** For a host: starts to record. @returns {Promise<string>} The recording's id. */
  async startRecording() {
    return (await (await this.#asHost('POST', ['recordings'], {})).json()).id;
  }

  /** For a host: stops the recording, if one runs. @param {string | null} [id] */
  async stopRecording(id = this.recording) {
    if (id) await this.#asHost('POST', ['recordings', id, 'stop']);
  }

  /** Keeps a video source in a slot, and serves it first. @param {string | null} source */
  pin(source) {
    this.#pinned = source;
    this.#changed();
  }

  /** Replaces a video source's limits. They follow it from slot to slot. @param {string} source @param {Limits} limits */
  limit(source, limits) {
    this.#limits.set(source, limits);
    this.#settle();
  }

  /** What each seated video source delivers, by its id. @returns {Promise<Map<string, Quality>>} */
  async quality() {
    return this.#leg?.connected ? measure(this.#leg) : new Map();
  }

  /** @param {string} method @param {string[]} segments @param {object} [body] */
  #asHost(method, segments, body) {
    const path = ['/host', this.#conference, ...segments.map(encodeURIComponent)].join('/');
    return this.#http.send(method, path, body);
  }

  #liveLeg() {
    if (!this.#leg?.id || this.#leg.ending) throw new Error('the call is not connected');
    return this.#leg;
  }

  /** @param {Input} input */
  #enable(input) {
    const track = this.#tracks.get(input);
    if (track) track.enabled = !this.#muted.get(input);
    this.#settle();
  }

  /** Connects, and first waits for a host if the conference is locked. @param {string} name */
  async #gainEntry(name) {
    const { signal } = this.#life;
    for (;;) {
      try {
        return await this.#connect(name);
      } catch (error) {
        // Someone who waits keeps on trying while the bridge is out of reach.
        if (!hasStatus(error, LOCKED) && (!this.#waiting || isFinal(error))) throw error;
      }
      this.#wait(true);
      const ticket = await awaitAdmission(this.#http, this.#door('wait', name), signal);
      if (ticket) {
        this.ticket = ticket;
        this.#wait(false);
      } else {
        await pause(MAX_BACK_OFF_UNREACHED_MS, signal);
      }
      signal.throwIfAborted();
    }
  }

  /** @param {boolean} waiting */
  #wait(waiting) {
    if (this.ending || waiting === this.#waiting) return;
    this.#waiting = waiting;
    this.#changed();
  }

  /** @param {'join' | 'wait'} route @param {string} name */
  #door(route, name) {
    return `/${route}/${this.#conference}${name && `?${new URLSearchParams({ name })}`}`;
  }

  /** @param {string} name */
  async #connect(name) {
    const info = this.#info ?? (await this.info());
    this.#life.signal.throwIfAborted();
    const slots = info.subscribe ? this.#slots : { videoSlots: 0, audioSlots: 0 };
    const codecs = info.video_codecs ?? [];
    /** @type {Leg} */
    const leg = new Leg(
      this.#http,
      { iceServers: info.ice_servers, publish: info.publish, ...slots, codecs },
      {
        onChange: () => this.#changed(),
        onEvent: (event) => this.#hear(leg, event),
        onRefusal: (error) => this.#refused(error),
      },
    );
    this.#leg = leg;
    try {
      await Promise.all(INPUTS.map((input) => leg.send(input, this.#tracks.get(input) ?? null)));
      await leg.open(this.#door('join', name), this.ticket);
      this.ticket = leg.ticket;
      this.#wait(false);
      this.#settle();
      if (!(await leg.connects())) throw new NoPathError('no media path to the bridge came up');
    } catch (error) {
      leg.close('lost');
      this.#life.signal.throwIfAborted();
      throw error;
    }
    this.#enter('connected');
    return leg;
  }

  /** Replaces each leg that is lost, until the call ends. @param {Leg} leg @param {string} name */
  async #stay(leg, name) {
    await leg.maintain();
    let backOff = FIRST_BACK_OFF_MS;
    while (!this.ending) {
      if (['deleted', 'revoked'].includes(this.#leg?.ending ?? '')) return this.#end('removed');
      // Joining again would end the other in its turn.
      if (this.#leg?.ending === 'replaced') return this.#end('replaced');
      this.#enter('reconnecting');
      // The jitter spreads a crowd that was dropped at one instant.
      await pause(backOff * (0.5 + Math.random() / 2), this.#life.signal);
      backOff = Math.min(2 * backOff, MAX_BACK_OFF_MS);
      try {
        // TURN credentials expire, so they are fetched anew.
        this.#info = null;
        await (await this.#gainEntry(name)).maintain();
        backOff = FIRST_BACK_OFF_MS;
      } catch (error) {
        if (isFinal(error)) this.#end(/** @type {Error} */ (error));
        if (!this.#info) backOff = Math.min(backOff, MAX_BACK_OFF_UNREACHED_MS);
      }
    }
  }

  /** @param {Leg} leg @param {import('./client-roster.js').BridgeEvent} event */
  #hear(leg, event) {
    this.#meeting.apply(event);
    this.#hand.follow(leg);
    if (event.type === 'chat') {
      const { name, text, at } = event;
      /** @type {Message} */
      const detail = { leg: event.leg, name, text, at, own: event.leg === leg.id };
      this.dispatchEvent(new CustomEvent('chat', { detail }));
    } else if (event.type === 'recording') {
      const { id, state, reason } = event;
      this.dispatchEvent(new CustomEvent('recording', { detail: { id, state, reason } }));
    }
  }

  /** @param {unknown} error */
  #refused(error) {
    this.dispatchEvent(new ErrorEvent('error', { error }));
  }

  /** @param {Ending} ending */
  #end(ending) {
    if (this.ending) return;
    this.ending = ending;
    this.#life.abort();
    this.#leg?.close('left');
    this.#leg = null;
    this.#waiting = false;
    this.#meeting = new Meeting();
    this.#enter('ended');
  }

  /** @param {State} phase */
  #enter(phase) {
    this.#phase = phase;
    this.#changed();
  }

  #changed() {
    this.#settle();
    this.dispatchEvent(new Event('change'));
  }

  /** Wishes are about sources, but the bridge keeps them by slot. This maps the one to the other. */
  #settle() {
    const leg = this.#leg;
    if (!leg?.id) return;
    for (const input of INPUTS)
      leg.mute(input, !this.#tracks.get(input) || !!this.#muted.get(input));
    const { roster } = leg;
    if (roster.members.size === 0) return;
    if (this.#pinned && !roster.source(this.#pinned)) this.#pinned = null;
    for (const source of this.#limits.keys())
      if (!roster.source(source)) this.#limits.delete(source);

    const seats = roster.videoSeats;
    const pinnedSeat =
      seats.find((seat) => seat.source === this.#pinned) ??
      seats.find((seat) => !seat.source) ??
      seats.at(-1);
    for (const seat of seats) {
      const pin = seat === pinnedSeat ? this.#pinned : null;
      const limits = this.#limits.get(pin ?? seat.source ?? '');
      leg.settings.want(`slots/${seat.index}`, {
        pin,
        max_height: limits?.maxHeight ?? null,
        max_temporal_layer: limits?.maxTemporalLayer ?? null,
        max_bitrate: limits?.maxBitrate ?? null,
      });
    }
  }
}
