//! The bounding set of a sender's rate limits (RFC 5104 section 3.5.4.2).
//!
//! Each tuple is a falling line of net bit rate against packet rate. The set is those lines that
//! are the lowest somewhere: the sides of the region in which a sender satisfies everyone.

use trestle_wire::Bitrate;

/// One receiver's limit.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Tuple {
    /// The maximum total media bit rate.
    pub bitrate: Bitrate,
    /// The bytes of each packet that count towards it besides the payload.
    pub overhead: u16,
}

impl Tuple {
    /// The payload rate that is left at `packet_rate`; negative if the overhead alone is too much.
    pub fn net_at(&self, packet_rate: f64) -> f64 {
        self.bitrate.0 as f64 - packet_rate * 8.0 * f64::from(self.overhead)
    }

    /// The packet rate at which nothing is left (equation 4).
    fn max_packet_rate(&self) -> f64 {
        match self.overhead {
            0 if self.bitrate > Bitrate::ZERO => f64::INFINITY,
            0 => 0.0,
            overhead => self.bitrate.0 as f64 / (8.0 * f64::from(overhead)),
        }
    }

    /// The packet rate at which this line drops below that of `shallower` (equation 3).
    fn crossing(&self, shallower: &Self) -> f64 {
        (self.bitrate.0 as f64 - shallower.bitrate.0 as f64)
            / (8.0 * f64::from(self.overhead - shallower.overhead))
    }
}

/// A member of a bounding set.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Bound<Owner> {
    /// Whose limit it is.
    pub owner: Owner,
    /// The limit.
    pub tuple: Tuple,
    /// The packet rate from which this limit is the one that binds.
    pub from_packet_rate: f64,
}

/// The bounding set of `tuples`, in order of rising overhead. Of equal tuples, the first is kept.
///
/// This is the RFC's initial algorithm. Its incremental one only approximates, and is not needed by
/// a sender that keeps every tuple.
pub fn bounding_set<Owner>(
    tuples: impl IntoIterator<Item = (Owner, Tuple)>,
    smaxpr: Option<u64>,
) -> Vec<Bound<Owner>> {
    let smaxpr = smaxpr.map_or(f64::INFINITY, |rate| rate as f64);
    // Steps 1 and 2.
    let mut candidates: Vec<_> = tuples.into_iter().collect();
    candidates.sort_by_key(|(_, tuple)| (tuple.overhead, tuple.bitrate));
    candidates.dedup_by_key(|(_, tuple)| tuple.overhead);
    // Steps 3 and 4: the lowest rate comes first, and of equal rates the steepest.
    let lowest = candidates.iter().map(|(_, tuple)| tuple.bitrate).min();
    let first = candidates.iter().rposition(|(_, tuple)| Some(tuple.bitrate) == lowest);

    let mut selected: Vec<Bound<Owner>> = Vec::new();
    for (owner, tuple) in candidates.drain(first.unwrap_or(0)..) {
        // Steps 6 and 7. Every crossing is above zero, so the first member always stays.
        while selected.pop_if(|last| tuple.crossing(&last.tuple) <= last.from_packet_rate).is_some()
        {
        }
        // Step 8.
        let (from_packet_rate, end) = match selected.last() {
            Some(last) => (tuple.crossing(&last.tuple), last.tuple.max_packet_rate().min(smaxpr)),
            None => (0.0, f64::INFINITY),
        };
        if from_packet_rate < end {
            selected.push(Bound { owner, tuple, from_packet_rate });
        }
    }
    selected
}
