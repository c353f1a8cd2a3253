//! Silence for a plain leg that has nobody to hear. Carriers hang up on a call with no RTP for 30 s.

use std::time::Duration;

use trestle_wire::payload::Kind;

use crate::conference::{Conference, LegKey};
use crate::host::Io;

/// Also well within the 15 s after which a NAT may forget the leg (RFC 6263 section 7).
const LONGEST_GAP: Duration = Duration::from_secs(5);

impl Conference {
    /// Sends a packet of silence in each audio slot of a leg that has had none for a while.
    pub(crate) fn break_silence(&mut self, key: LegKey, io: &mut Io<'_>) {
        let leg = &mut self.legs[key];
        let due = leg.slots().filter(|(_, slot)| {
            let terms = slot.terms();
            (terms.kind, terms.webrtc, slot.feed) == (Kind::Audio, false, None)
                && io.now >= slot.outlet.last_sent.unwrap_or(leg.offered()) + LONGEST_GAP
                && leg.session(terms.session).is_some_and(|session| session.reachable)
                && !leg.has_stopped(slot)
        });
        for line in Vec::from_iter(due.map(|(line, _)| line)) {
            if let Some((slot, mut egress)) = leg.egress(line, io) {
                slot.send_silence(&self.sources, &mut egress);
            }
        }
    }
}
