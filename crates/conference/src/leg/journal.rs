//! The recent feedback of a leg, both ways, for an operator who asks why its picture is bad.

use std::collections::VecDeque;
use std::time::Instant;

use trestle_wire::Ssrc;
use trestle_wire::rtcp::Feedback;

use crate::metrics::FeedbackKind;
use crate::view::{FeedbackView, Outcome};

const ENTRIES: usize = 32;

/// A message joins an entry that is like it among this many of the newest, so that NACKs and REMBs
/// do not push out all else.
const RUN_REACH: usize = 4;

/// A message as it is remembered.
#[derive(Debug, Clone, Copy)]
pub(super) struct Gist {
    kind: FeedbackKind,
    ssrc: Option<Ssrc>,
    value: Option<u64>,
}

impl From<&Feedback> for Gist {
    fn from(message: &Feedback) -> Self {
        let value = match message {
            Feedback::Nack { lost, .. } => Some(lost.len() as u64),
            Feedback::Fir(fir) => Some(fir.number.into()),
            Feedback::Tmmbr(entry) => Some(entry.bitrate().0),
            Feedback::Tmmbn(set) => set.iter().map(|entry| entry.bitrate().0).min(),
            Feedback::Tstr(entry) | Feedback::Tstn(entry) => Some(entry.index.into()),
            Feedback::Lrr(lrr) => Some(lrr.target.temporal.into()),
            Feedback::Remb { bitrate, .. } => Some(bitrate.0),
            _ => None,
        };
        Self { kind: message.into(), ssrc: subject(message), value }
    }
}

/// The one stream that a request is about.
pub(super) fn subject(message: &Feedback) -> Option<Ssrc> {
    match message {
        Feedback::Nack { media, .. }
        | Feedback::Pli { media }
        | Feedback::Sli { media, .. }
        | Feedback::Rpsi { media, .. } => Some(*media),
        Feedback::Fir(entry) => Some(entry.ssrc),
        Feedback::Tmmbr(entry) => Some(entry.ssrc),
        Feedback::Tstr(entry) => Some(entry.ssrc),
        Feedback::Vbcm(entry) => Some(entry.ssrc),
        Feedback::Lrr(entry) => Some(entry.ssrc),
        Feedback::Remb { .. } | Feedback::Transport(_) | Feedback::Tmmbn(_) | Feedback::Tstn(_) => {
            None
        }
    }
}

#[derive(Debug)]
struct Entry {
    gist: Gist,
    outcome: Outcome,
    count: u32,
    at: Instant,
}

/// Newest first.
#[derive(Debug, Default)]
pub(super) struct Journal(VecDeque<Entry>);

impl Journal {
    pub(super) fn note(&mut self, gist: Gist, outcome: Outcome, at: Instant) {
        let is_like = |old: &Entry| {
            (old.gist.kind, old.gist.ssrc, old.outcome) == (gist.kind, gist.ssrc, outcome)
                && (gist.kind != FeedbackKind::Tmmbr || old.gist.value == gist.value)
        };
        let run = self.0.iter().take(RUN_REACH).position(is_like).and_then(|at| self.0.remove(at));
        self.0.truncate(ENTRIES - 1);
        self.0.push_front(Entry {
            gist,
            outcome,
            count: run.map_or(1, |run| run.count.saturating_add(1)),
            at,
        });
    }

    pub(super) fn view(&self, now: Instant) -> Vec<FeedbackView> {
        let view = |entry: &Entry| FeedbackView {
            kind: FeedbackKind::LABELS[entry.gist.kind as usize].into(),
            outcome: entry.outcome,
            ssrc: entry.gist.ssrc.map(|ssrc| ssrc.0),
            value: entry.gist.value,
            count: entry.count,
            age_ms: (now - entry.at).as_millis() as u64,
        };
        self.0.iter().map(view).collect()
    }
}
