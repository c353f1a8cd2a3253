// Announces what changes in a call: who comes and goes, hands, the lock and the recording.

import { announce, notify } from './notices.js';
import { nameOf, recordingFailure } from './words.js';

/** @import { Call, Member, RecordingChange } from './trestle-client.js' */

/** In a larger meeting, comings and goings would drown the speaker for someone who uses a screen reader. */
const MAX_ANNOUNCED_MEMBERS = 20;

/** @param {Call} call @param {boolean} isHost */
export function announceChanges(call, isHost) {
  /** Null until a leg knows who is there, since they are no news. @type {Map<string, Member> | null} */
  let members = null;
  let locked = false;
  /** @type {string | null} */
  let recording = null;
  /** @type {Set<string>} */
  let newcomers = new Set();

  call.addEventListener('change', () => {
    if (call.ending) return;
    const now = new Map(call.members.map((member) => [member.leg, member]));
    if (members && call.self) compare(members, now);
    members = call.self ? now : null;

    if (call.self && call.conferenceLocked !== locked)
      announce('', `The meeting is ${locked ? 'no longer locked' : 'locked'}.`, { shown: false });
    if (call.recording && !recording)
      announce('', 'This meeting is being recorded.', { shown: false });
    if (!call.recording && recording) announce('', 'The recording has stopped.');
    for (const newcomer of call.newcomers.filter(({ id }) => !newcomers.has(id)))
      announce(nameOf(newcomer), ' is waiting to join.', { shown: false });
    ({ conferenceLocked: locked, recording } = call);
    newcomers = new Set(call.newcomers.map(({ id }) => id));
  });

  call.addEventListener('recording', (event) => {
    const failure = recordingFailure(/** @type {CustomEvent<RecordingChange>} */ (event).detail);
    if (isHost && failure) notify(failure);
  });
}

/** @param {Map<string, Member>} before @param {Map<string, Member>} now */
function compare(before, now) {
  for (const [leg, member] of now)
    if (member.hand && !before.get(leg)?.hand) announce(nameOf(member), ' raised a hand.');
  if (now.size > MAX_ANNOUNCED_MEMBERS) return;
  for (const [leg, member] of now)
    if (!before.has(leg)) announce(nameOf(member), ' joined.', { shown: false });
  for (const [leg, member] of before)
    if (!now.has(leg)) announce(nameOf(member), ' left.', { shown: false });
}
