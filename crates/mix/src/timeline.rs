//! Decides where in a voice's run of samples each packet belongs.
//!
//! Packets with consecutive sequence numbers play back to back, unless the sender paused between them.
//! Timestamps tell of pauses, and tell a lost packet from a number that DTMF or comfort noise used up.
//! But many senders round them, count them at the wrong rate or leave them standing. So they are
//! believed only while they step by the packets' lengths, and only where arrival times agree.

use std::collections::VecDeque;

/// In seconds. No pause is this short, so a timestamp that is off by no more has been rounded.
const ROUNDING: f64 = 0.002;

/// Timestamps are believed after this many right steps in a row: at first, and after a wrong one.
const FIRST_PROOF: u8 = 2;
const RENEWED_PROOF: u8 = 25;

/// In seconds. Without timestamps to go by, a packet must be this late to be taken for the end of a pause.
const SHORTEST_PAUSE: f64 = 0.06;

/// How many packets back a late one can be fitted in: more than the jitter buffer's worth of the
/// shortest usual ones. A number that is further back has jumped.
const MAX_MISORDER: i16 = 200;

/// A packet, as far as its place goes. Lengths and times are in samples.
#[derive(Clone, Copy)]
pub(crate) struct Stamp {
    pub(crate) sequence_number: Option<u16>,
    pub(crate) timestamp: u32,
    pub(crate) samples: i64,
    /// Where it would start if it had come as slowly as the slowest of the recent packets, and if it
    /// had come as fast as the fastest.
    pub(crate) earliest: i64,
    pub(crate) latest: i64,
}

pub(crate) enum Place {
    /// It starts here, after all that have come.
    Newest(i64),
    /// It starts here, before some that overtook it.
    Late(i64),
    Duplicate,
}

#[derive(Clone, Copy)]
struct Placed {
    number: u16,
    timestamp: u32,
    start: i64,
    samples: i64,
}

impl Placed {
    fn end(&self) -> i64 {
        self.start + self.samples
    }
}

pub(crate) struct Timeline {
    rate: f64,
    samples_per_tick: i64,
    /// In the order of their numbers.
    recent: VecDeque<Placed>,
    /// How many more right steps it takes for timestamps to be believed.
    doubt: u8,
    /// The last step between consecutive packets, and whether the one before was like it.
    step: i64,
    steady: bool,
}

impl Timeline {
    pub(crate) fn new(rate: usize, clock_rate: u32) -> Self {
        Self {
            rate: rate as f64,
            samples_per_tick: rate as i64 / i64::from(clock_rate),
            recent: VecDeque::new(),
            doubt: FIRST_PROOF,
            step: 0,
            steady: false,
        }
    }

    pub(crate) fn place(&mut self, new: &Stamp) -> Place {
        let placed = |start| Placed {
            number: new.sequence_number.unwrap_or(0),
            timestamp: new.timestamp,
            start,
            samples: new.samples,
        };
        let start = match (self.recent.back().copied(), new.sequence_number) {
            (None, _) => 0,
            (Some(last), None) => {
                let stated = self.step_from(&last, new) - last.samples;
                last.end() + self.in_whole_packets(stated, last.samples).unwrap_or(stated)
            }
            (Some(newest), Some(number)) => {
                let ahead_of = |other: &Placed| number.wrapping_sub(other.number) as i16;
                let at = self.recent.iter().rposition(|other| ahead_of(other) >= 0);
                let before = at.map(|at| self.recent[at]);
                let same = before.filter(|other| other.number == number);
                match ahead_of(&newest) {
                    ahead @ 1.. => newest.end() + self.gap(&newest, ahead, new),
                    _ if same.is_some_and(|same| same.timestamp == new.timestamp) => {
                        return Place::Duplicate;
                    }
                    behind if same.is_none() && behind > -MAX_MISORDER => {
                        let at = at.map_or(0, |at| at + 1);
                        let start = self.fit(before, self.recent[at], number, new);
                        self.recent.insert(at, placed(start));
                        return Place::Late(start);
                    }
                    _ => {
                        self.recent.clear();
                        newest.end()
                    }
                }
            }
        };
        self.remember(placed(start));
        Place::Newest(start)
    }

    fn remember(&mut self, newest: Placed) {
        let is_old = |old: &Placed| {
            !(1..MAX_MISORDER).contains(&(newest.number.wrapping_sub(old.number) as i16))
        };
        while self.recent.front().is_some_and(is_old) {
            self.recent.pop_front();
        }
        self.recent.push_back(newest);
    }

    /// Where a packet that was overtaken starts.
    fn fit(&mut self, before: Option<Placed>, after: Placed, number: u16, late: &Stamp) -> i64 {
        let Some(before) = before else {
            return after.start - i64::from(after.number.wrapping_sub(number)) * late.samples;
        };
        let gap = self.gap(&before, number.wrapping_sub(before.number) as i16, late);
        before.end() + gap.min(after.start - late.samples - before.end()).max(0)
    }

    /// How far apart the timestamps say that two packets start.
    fn step_from(&self, before: &Placed, new: &Stamp) -> i64 {
        i64::from(new.timestamp.wrapping_sub(before.timestamp) as i32) * self.samples_per_tick
    }

    /// The silence between the end of `before` and a packet that is `ahead` of it by so many numbers.
    fn gap(&mut self, before: &Placed, ahead: i16, new: &Stamp) -> i64 {
        let (length, missing) = (before.samples, i64::from(ahead) - 1);
        let step = self.step_from(before, new);
        let stated = self.in_whole_packets(step - length, length).unwrap_or(step - length);
        let waited = new.latest - before.end();
        let possible = stated >= 0 && (stated <= missing * length || stated <= 2 * waited);
        let believed = self.doubt == 0 && possible;
        if missing == 0 {
            self.judge(step, stated, possible);
        }
        if believed {
            return stated;
        }
        let lost = if self.steady && self.step > 0 {
            (step + self.step / 2) / self.step - 1
        } else if possible && stated % length == 0 {
            stated / length
        } else {
            (waited + length / 2) / length
        };
        let gap = lost.clamp(0, missing) * length;
        let overdue = (new.earliest - before.end() - gap) as f64 > SHORTEST_PAUSE * self.rate;
        if overdue && stated > gap + 2 * length { stated.min(waited) } else { gap }
    }

    /// Learns from a step between consecutive packets, which says that this `gap` is between them.
    fn judge(&mut self, step: i64, gap: i64, possible: bool) {
        self.doubt = match self.doubt {
            _ if !possible => RENEWED_PROOF,
            doubt if gap == 0 => doubt.saturating_sub(1),
            0 => 0,
            doubt => doubt.max(FIRST_PROOF),
        };
        self.steady = (step - self.step).abs() <= step / 20;
        self.step = step;
    }

    /// The whole number of packets that `gap` is, if it is one but for rounding.
    fn in_whole_packets(&self, gap: i64, length: i64) -> Option<i64> {
        let packets = (gap + length / 2).div_euclid(length);
        let error = (gap - packets * length).abs() as f64;
        // A slightly wrong rate adds up over a few lost packets.
        let allowed = ROUNDING * self.rate * (packets + 1).clamp(1, 3) as f64;
        (error <= allowed).then_some(packets * length)
    }
}
