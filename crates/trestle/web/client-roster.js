// Who is in the call and who sits in which slot, as the bridge's events tell it.

/** @import { Dialled, Newcomer, RecordingChange } from './client-meeting.js' */

/**
 * @typedef {object} Source
 * @property {string} id
 * @property {'audio' | 'video'} kind
 * @property {boolean} slides It is a screen share.
 * @property {boolean} live Media is reaching the bridge.
 * @property {boolean} muted
 * @property {boolean} [mute_locked] Its participant cannot unmute it.
 *
 * @typedef {object} Member
 * @property {string} leg
 * @property {string | null} name Chosen by a stranger: show it as text.
 * @property {Source[]} sources
 * @property {'host' | 'audience'} [role] Absent for a member.
 * @property {boolean} [sip] It is a SIP call.
 * @property {number} [hand] When it raised its hand, in ms since 1970. Absent while that is down.
 * @property {{source: string, reason: string}[]} [cannot_see] Live video that it cannot be shown.
 *
 * @typedef {object} Target What to encode on the m-line of a fallback. Null means no limit.
 * @property {string} mid
 * @property {boolean} active
 * @property {number | null} max_bitrate
 * @property {number | null} max_frame_size In macroblocks.
 * @property {number | null} max_macroblock_rate
 * @property {number | null} max_frame_rate
 * @property {number | null} trade_off From 0, the sharpest, to 31, the smoothest.
 *
 * @typedef {object} Seat
 * @property {number} index
 * @property {string} mid
 * @property {'audio' | 'video'} kind
 * @property {string | null} source The source that is seated.
 * @property {string | null} showing The source whose frames flow now. It lags during a switch.
 * @property {'empty' | 'waiting' | 'switching' | 'forwarding' | 'paused'} state
 *
 * @typedef {object} Snapshot What opens a stream of events.
 * @property {Member[]} legs
 * @property {Seat[]} slots
 * @property {string | null} speaker
 * @property {number} [audience]
 * @property {Target[]} [encode]
 * @property {boolean} [locked]
 * @property {string | null} [recording]
 * @property {Newcomer[]} [waiting]
 *
 * @typedef {{type: 'state'} & Snapshot
 *   | {type: 'encode', leg: string} & Target
 *   | {type: 'audience', count: number}
 *   | {type: 'joined' | 'changed'} & Member
 *   | {type: 'muted' | 'unmuted' | 'speaker', leg: string, source: string}
 *   | {type: 'left', leg: string, reason: string}
 *   | {type: 'move'}
 *   | {type: 'chat', leg: string, name: string | null, text: string, at: number}
 *   | {type: 'lock', locked: boolean}
 *   | {type: 'waiting', state: 'waiting' | 'admitted' | 'declined' | 'gone'} & Newcomer
 *   | {type: 'recording'} & RecordingChange
 *   | {type: 'call'} & Dialled
 *   | {type: 'slot'} & Seat} BridgeEvent
 */

export class Roster {
  /** By leg id, in order of joining. @type {Map<string, Member>} */
  members = new Map();
  /** By m-line index. @type {Map<number, Seat>} */
  seats = new Map();
  /** The leg that has the floor. @type {string | null} */
  speaker = null;
  /** How many only watch, and are not listed. */
  audience = 0;
  /** The own fallbacks that are to be sent, by mid. @type {Map<string, Target>} */
  targets = new Map();

  /** @param {BridgeEvent} event */
  apply(event) {
    switch (event.type) {
      case 'state':
        this.members = new Map(event.legs.map((member) => [member.leg, member]));
        this.seats = new Map(event.slots.map((seat) => [seat.index, seat]));
        this.speaker = event.speaker;
        this.audience = event.audience ?? 0;
        this.targets = new Map(event.encode?.map((target) => [target.mid, target]));
        break;
      case 'encode':
        if (event.active) this.targets.set(event.mid, event);
        else this.targets.delete(event.mid);
        break;
      case 'audience':
        this.audience = event.count;
        break;
      case 'speaker':
        this.speaker = event.leg;
        break;
      case 'joined':
      case 'changed': {
        const { leg, name, sources, role, sip, hand, cannot_see } = event;
        const optional = {
          ...(role && { role }),
          ...(sip && { sip }),
          ...(hand && { hand }),
          ...(cannot_see && { cannot_see }),
        };
        this.members.set(leg, { leg, name, sources, ...optional });
        break;
      }
      case 'muted':
      case 'unmuted': {
        const source = this.source(event.source);
        if (source) source.muted = event.type === 'muted';
        break;
      }
      case 'left':
        this.members.delete(event.leg);
        if (this.speaker === event.leg) this.speaker = null;
        break;
      case 'slot':
        this.seats.set(event.index, event);
    }
  }

  /** @param {string} id */
  source(id) {
    return [...this.members.values()]
      .flatMap((member) => member.sources)
      .find((source) => source.id === id);
  }

  /** Why a leg cannot be shown a source, if it cannot. @param {string} leg @param {string} id */
  obstacle(leg, id) {
    return this.members.get(leg)?.cannot_see?.find(({ source }) => source === id)?.reason ?? null;
  }

  get videoSeats() {
    return [...this.seats.values()].filter((seat) => seat.kind === 'video');
  }

  /** The video seat that shows a source, or else the one that will. @param {string} id */
  seatOf(id) {
    const seats = this.videoSeats;
    return seats.find((seat) => seat.showing === id) ?? seats.find((seat) => seat.source === id);
  }
}
