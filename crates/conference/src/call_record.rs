//! The totals of a leg's whole call.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::slot::Slot;
use crate::source::Source;
use crate::view::{Restraint, rounded};

/// What a leg's call came to.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct CallRecord {
    /// From its join to its end.
    pub duration_seconds: f64,
    /// The media that the bridge had from the leg.
    pub received: Totals,
    /// The media that the bridge sent to the leg.
    pub sent: Totals,
    /// For how many seconds each cause kept some slot below the best that its source had.
    pub limited_seconds: BTreeMap<Restraint, f64>,
}

/// The RTP packets of one direction.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Totals {
    /// Without retransmissions.
    pub packets: u64,
    /// Their payload bytes.
    pub bytes: u64,
    /// Those lost on the way, as their receiver counts them.
    pub packets_lost: u64,
}

/// What a leg's record cannot read from its present slots and sources.
#[derive(Debug, Clone)]
pub(crate) struct Tally {
    joined: Instant,
    record: CallRecord,
}

impl Tally {
    pub(crate) fn new(joined: Instant) -> Self {
        Self { joined, record: CallRecord::default() }
    }

    pub(crate) fn add_slot(&mut self, slot: &Slot) {
        let (sent, counters) = (&mut self.record.sent, slot.output().outlet().counters());
        let lost = slot.requests().last_report().map_or(0, |report| report.cumulative_lost);
        sent.packets += counters.packets;
        sent.bytes += counters.bytes;
        sent.packets_lost += u64::try_from(lost).unwrap_or(0);
    }

    pub(crate) fn add_source(&mut self, source: &Source) {
        let received = &mut self.record.received;
        for receiver in source.encodings().iter().map(|encoding| encoding.receiver()) {
            received.packets += receiver.packets();
            received.bytes += receiver.bytes();
            received.packets_lost += receiver.packets_lost();
        }
    }

    /// Counts `span` once for each of the causes.
    pub(crate) fn add_limits(&mut self, causes: impl Iterator<Item = Restraint>, span: Duration) {
        for cause in BTreeSet::from_iter(causes) {
            *self.record.limited_seconds.entry(cause).or_default() += span.as_secs_f64();
        }
    }

    pub(crate) fn close(mut self, now: Instant) -> CallRecord {
        self.record.duration_seconds = rounded((now - self.joined).as_secs_f64());
        self.record.limited_seconds.values_mut().for_each(|seconds| *seconds = rounded(*seconds));
        self.record
    }
}
