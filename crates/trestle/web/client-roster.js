// Who is in the call and who sits in which slot, as the bridge's events tell it.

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
 *
 * @typedef {object} Seat
 * @property {number} index
 * @property {string} mid
 * @property {'audio' | 'video'} kind
 * @property {string | null} source The source that is seated.
 * @property {string | null} showing The source whose frames flow now. It lags during a switch.
 * @property {'empty' | 'waiting' | 'switching' | 'forwarding' | 'paused'} state
 *
 * @typedef {{type: 'state', legs: Member[], slots: Seat[], speaker: string | null, audience?: number}
 *   | {type: 'audience', count: number}
 *   | {type: 'joined' | 'changed'} & Member
 *   | {type: 'muted' | 'unmuted' | 'speaker', leg: string, source: string}
 *   | {type: 'left', leg: string, reason: string}
 *   | {type: 'move'}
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

  /** @param {BridgeEvent} event */
  apply(event) {
    switch (event.type) {
      case 'state':
        this.members = new Map(event.legs.map((member) => [member.leg, member]));
        this.seats = new Map(event.slots.map((seat) => [seat.index, seat]));
        this.speaker = event.speaker;
        this.audience = event.audience ?? 0;
        break;
      case 'audience':
        this.audience = event.count;
        break;
      case 'speaker':
        this.speaker = event.leg;
        break;
      case 'joined':
      case 'changed': {
        const { leg, name, sources, role } = event;
        this.members.set(leg, { leg, name, sources, ...(role && { role }) });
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

  get videoSeats() {
    return [...this.seats.values()].filter((seat) => seat.kind === 'video');
  }

  /** The video seat that shows a source, or else the one that will. @param {string} id */
  seatOf(id) {
    const seats = this.videoSeats;
    return seats.find((seat) => seat.showing === id) ?? seats.find((seat) => seat.source === id);
  }
}
