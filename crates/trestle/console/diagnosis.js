// What holds a slot or a link back, in plain words.

import { count, milliseconds, percent, rate } from './format.js';

/** @import { Content } from './render.js' */
/** @import { Feedback, Leg, Link, Slot } from './types.js' */

/**
 * @typedef {object} Finding
 * @property {'bad' | 'limited' | 'idle' | 'good'} tone
 * @property {string} label Stands alone in a list.
 * @property {Content} [text]
 */

/** Below this, repair hides loss on all but the longest paths. */
export const NOTABLE_LOSS_PERCENT = 2;

/** Beyond this, people talk over each other. */
const LONG_RTT_MS = 300;

/** The link's own limits, as against those that someone stated. @type {Record<string, string>} */
const CONGESTION = {
  delay: 'at a higher rate, packets queue up on the way',
  loss: 'at a higher rate, packets are lost',
  competition: 'other traffic fills it, and this is a fair share',
  remb: 'that is the receiver’s own estimate (REMB)',
};

/** @type {Record<string, string>} */
const STATED = {
  tmmbr: 'the receiver’s request (TMMBR)',
  offer: 'a b= line in its offer',
  cap: 'a cap',
};

/** @param {Link} link */
function capacity({ estimate, limited_by }) {
  const cause = CONGESTION[limited_by ?? ''];
  if (!cause || estimate === null) return 'The link to this leg carries no more.';
  return `The link carries about ${rate(estimate)}: ${cause}.`;
}

/**
 * The API says only that a stated rate holds the slot back. These are the ones that show, tightest first.
 * @param {Slot} slot @param {Leg} leg @param {Feedback[]} feedback
 */
function statedLimits(slot, leg, feedback) {
  const whole = (/** @type {Link['limited_by']} */ cause) =>
    leg.link.limited_by === cause ? leg.link.estimate : null;
  const tmmbr = feedback.find(
    ({ type, ssrc, outcome }) => type === 'tmmbr' && ssrc === slot.ssrc && outcome !== 'sent',
  );
  /** @type {[number | null, string, string][]} */
  const limits = [
    [slot.max_bitrate, 'Rate cap', 'This slot is capped at %.'],
    [leg.max_bitrate, 'Rate cap', 'The leg is capped at %, which its slots share.'],
    tmmbr
      ? [tmmbr.value, 'Receiver’s limit', 'It asks for at most % (TMMBR).']
      : [whole('tmmbr'), 'Receiver’s limit', 'Its requests (TMMBR) allow % in all.'],
    [whole('remb'), 'Receiver’s limit', 'It estimates that it can take % in all (REMB).'],
    [whole('offer'), 'Offer’s limit', 'Its offer allows % in all (b=).'],
  ];
  return limits
    .flatMap(([bitrate, label, text]) =>
      bitrate === null ? [] : [{ bitrate, label, text: text.replace('%', rate(bitrate)) }],
    )
    .sort((a, b) => a.bitrate - b.bitrate);
}

/** @param {Slot} slot @param {Leg} leg @param {Feedback[]} feedback @returns {[string, string]} */
function restraint(slot, leg, feedback) {
  switch (slot.limited_by) {
    case 'congestion':
      return ['Slow link', capacity(leg.link)];
    case 'overload':
      return ['Bridge overloaded', 'It has more to forward than it has time for, and sheds video.'];
    case 'bitrate': {
      const limits = statedLimits(slot, leg, feedback);
      if (limits.length > 0) return [limits[0].label, limits.map(({ text }) => text).join(' ')];
      return ['Receiver’s limit', 'It allows no higher rate, by TMMBR, REMB or a b= line.'];
    }
    case 'layer_cap': {
      const [ofSlot, ofLeg] = [
        slot.max_temporal_layer ?? Infinity,
        leg.max_temporal_layer ?? Infinity,
      ];
      const capped = ofSlot <= ofLeg ? 'This slot' : 'The leg';
      return [
        'Layer cap',
        `${capped} is capped at layer ${Math.min(ofSlot, ofLeg)}, which lowers the frame rate.`,
      ];
    }
    case 'height':
      return [
        'Height cap',
        `No more than ${slot.max_height}p is wanted here, as for a small tile.`,
      ];
    case 'frame_size':
      return ['Decoder’s size', 'The receiver’s offer allows no larger picture (max-fs or level).'];
    case 'frame_rate':
      return [
        'Decoder’s frame rate',
        'The receiver’s offer allows no more frames a second (max-fr, max-mbps or level).',
      ];
    case 'packet_rate':
      return ['Packet rate', 'The receiver’s offer allows no more packets a second (smaxpr).'];
    default:
      return ['Limited', `The bridge gives the cause as ${slot.limited_by}.`];
  }
}

/** @param {Slot} slot @param {Leg} leg @param {Feedback[]} feedback @returns {Finding} */
function slotState(slot, leg, feedback) {
  // A pause for want of rate is told below, with the limits that cause it.
  if (slot.no_picture && !['bitrate', 'congestion', 'overload'].includes(slot.no_picture.reason)) {
    const { detail } = slot.no_picture;
    return { tone: 'bad', label: 'No picture', text: `${detail[0].toUpperCase()}${detail.slice(1)}.` };
  }
  if (slot.state === 'empty') {
    const text = slot.pin
      ? 'The source that it is pinned to is not there.'
      : 'No source is left for it.';
    return { tone: 'idle', label: 'Empty', text };
  }
  if (slot.limited_by) {
    const [label, text] = restraint(slot, leg, feedback);
    if (slot.state === 'paused') {
      const remedy = slot.no_picture?.detail.split('; ').at(-1);
      return {
        tone: 'bad',
        label: `Paused: ${label.toLowerCase()}`,
        text: `${text} Nothing that the sender has fits${remedy ? `; ${remedy}` : ''}.`,
      };
    }
    const unchosen = ['congestion', 'overload'].includes(slot.limited_by);
    return { tone: unchosen ? 'bad' : 'limited', label, text };
  }
  if (slot.state === 'waiting') {
    return {
      tone: 'idle',
      label: 'Waiting',
      text: 'The source is not sending, or this leg cannot be reached yet.',
    };
  }
  if (slot.state === 'switching') {
    return { tone: 'idle', label: 'Switching', text: 'It waits for a key frame from the sender.' };
  }
  return {
    tone: 'good',
    label: 'Not limited',
    text: slot.kind === 'video' && 'It gets the best that the sender sends.',
  };
}

/**
 * @param {Slot} slot
 * @param {Leg} leg
 * @param {Feedback[]} [feedback] Tells the slot's own TMMBR.
 * @returns {Finding[]}
 */
export function slotFindings(slot, leg, feedback = []) {
  const findings = [slotState(slot, leg, feedback)];
  if (slot.key_frame_interval_ms !== null) {
    const interval = milliseconds(slot.key_frame_interval_ms);
    const text = `It loses packets and cannot ask for repair, so it gets a key frame every ${interval}.`;
    findings.push({ tone: 'bad', label: 'No repair', text });
  }
  return findings;
}

/** @param {Link} link @returns {Finding} */
function linkState(link) {
  const { limited_by, estimate, method } = link;
  if (limited_by && limited_by in CONGESTION) {
    return { tone: 'limited', label: 'Link limit', text: capacity(link) };
  }
  if (limited_by && estimate !== null) {
    const text = `The leg is held to ${rate(estimate)} by ${STATED[limited_by] ?? limited_by}.`;
    return { tone: 'limited', label: 'Stated limit', text };
  }
  if (method)
    return { tone: 'good', label: 'No limit seen', text: 'The link carries all that it is sent.' };
  return {
    tone: 'idle',
    label: 'Not measured',
    text: 'The leg has reported nothing of what it receives.',
  };
}

/** What harms a link besides its rate. @param {Leg} leg */
function linkFaults({ link, rtt_ms }) {
  /** @type {Finding[]} */
  const findings = [];
  if (link.loss_percent !== null && link.loss_percent >= NOTABLE_LOSS_PERCENT) {
    const text = `${percent(link.loss_percent)} of packets are lost on the way to it. Pictures freeze where repair is too late.`;
    findings.push({ tone: 'bad', label: 'Packet loss', text });
  }
  if (rtt_ms !== null && rtt_ms >= LONG_RTT_MS) {
    const text = `At ${milliseconds(rtt_ms)}, resends come late and talk lags.`;
    findings.push({ tone: 'limited', label: 'Long round trip', text });
  }
  return findings;
}

/** @param {Leg} leg */
export const linkFindings = (leg) => [linkState(leg.link), ...linkFaults(leg)];

/** @type {Finding} */
export const NEEDS_OFFER = {
  tone: 'bad',
  label: 'Needs a new offer',
  text: 'The bridge has restarted. The leg’s SDES m-lines carry nothing until it offers again.',
};

/** For the list of legs: each kind of trouble once, the worst first. @param {Leg} leg @returns {Finding[]} */
export function summary(leg) {
  const slots = leg.slots.flatMap((slot) => slotFindings(slot, leg));
  const all = [...slots, ...linkFaults(leg)];
  if (leg.needs_offer) all.push(NEEDS_OFFER);
  if (leg.cannot_see.length > 0) {
    all.push({ tone: 'bad', label: `Cannot see ${count(leg.cannot_see.length, 'source')}` });
  }
  const trouble = ['bad', 'limited'].flatMap((tone) => all.filter((each) => each.tone === tone));
  const calm =
    slots.find(({ tone }) => tone === 'good') ?? slots.find(({ label }) => label !== 'Empty');
  const shown = trouble.length > 0 ? trouble : [calm ?? []].flat();
  return [...new Map(shown.map(({ tone, label }) => [label, { tone, label }])).values()];
}
