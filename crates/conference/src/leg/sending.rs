//! What a leg's slots send on a timer of the leg's: paced video, probes and keep-alives.

use std::time::Duration;

use trestle_wire::payload::Kind;

use super::Leg;
use crate::host::Io;
use crate::slot::{Egress, Slot};
use crate::source::Sources;

/// With a copy of a full packet for each, one burst of a probe at 60 Mbit/s. It bounds the burst after
/// a timer that was late.
const MAX_PROBE_BURST: usize = 32;

/// Carriers hang up on a call with no RTP for 30 s, and a NAT may forget it after 15 (RFC 6263 section 7).
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(5);

impl Leg {
    /// A slot that is about to send. The pacer may hold it back, so the leg is to be scheduled afterwards.
    #[inline]
    pub(crate) fn egress<'a>(
        &'a mut self,
        line: usize,
        io: &'a mut Io<'_>,
    ) -> Option<(&'a mut Slot, Egress<'a>)> {
        let slot = &mut self.lines.get_mut(line)?.as_mut()?.slot;
        Some((slot, Egress { now: io.now, host: &mut *io.host, downlink: &mut self.downlink }))
    }

    /// Sends what the pacer now allows, the longest waiting first. Returns the m-lines that had waited.
    pub(crate) fn pace(
        &mut self,
        sources: &Sources,
        io: &mut Io<'_>,
    ) -> impl Iterator<Item = usize> + use<> {
        self.downlink.release();
        let held_since = |slot: &Slot| slot.output().route()?.held_since();
        let mut waiting = Vec::from_iter(
            self.video_slots().filter_map(|(line, slot)| Some((held_since(slot)?, line))),
        );
        waiting.sort_unstable();
        for (_, line) in &waiting {
            if let Some((slot, mut egress)) = self.egress(*line, io) {
                slot.output_mut().forward(sources, &mut egress);
            }
        }
        waiting.into_iter().map(|(_, line)| line)
    }

    /// Sends a burst of a probe if one is due, in a slot where video flows if there is one.
    pub(crate) fn probe(&mut self, sources: &Sources, io: &mut Io<'_>) {
        let Some(total) = self.downlink.probe_target(io.now) else { return };
        let seated =
            self.video_slots().filter(|(_, slot)| slot.seated().is_some() && self.reaches(slot));
        let line =
            seated.min_by_key(|(_, slot)| slot.output().flowing().is_none()).map(|(line, _)| line);
        let Some((slot, mut egress)) = line.and_then(|line| self.egress(line, io)) else { return };
        for _ in 0..MAX_PROBE_BURST {
            let owed = total.saturating_sub(egress.downlink.bytes_sent());
            if owed == 0 || !slot.output_mut().probe(owed as usize, sources, &mut egress) {
                break;
            }
        }
    }

    /// Sends a packet of silence in each plain audio slot that has had no packet for a while.
    pub(crate) fn keep_alive(&mut self, sources: &Sources, io: &mut Io<'_>) {
        let due = self.slots_of_kind(Kind::Audio).filter(|(_, slot)| {
            let last = slot.output().outlet().last_sent().unwrap_or(self.liveness.offered());
            !slot.terms().webrtc
                && slot.feed().is_none()
                && io.now >= last + KEEP_ALIVE_INTERVAL
                && self.reaches(slot)
                && !self.has_stopped(slot)
        });
        for line in Vec::from_iter(due.map(|(line, _)| line)) {
            if let Some((slot, mut egress)) = self.egress(line, io) {
                slot.output_mut().send_silence(sources, &mut egress);
            }
        }
    }
}
