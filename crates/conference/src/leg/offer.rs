//! Puts a leg's new offer in force, changing only what the offer changes.
//!
//! [`Leg::begin_offer`] comes first, then each m-line in turn, and last [`Leg::end_offer`].

use std::sync::Arc;
use std::time::{Duration, Instant};

use trestle_wire::Ssrc;
use trestle_wire::payload::Kind;
use trestle_wire::sdp::Bandwidth;

use super::memory::LineMemory;
use super::session::Session;
use super::{Leg, Line};
use crate::ceiling::Ceiling;
use crate::host::Path;
use crate::keys::SourceKey;
use crate::settings::SlotPreferences;
use crate::slot::Slot;
use crate::source::{SourceMemory, Sources};
use crate::terms::{LegTerms, LineTerms};

/// A phone that resumes restarts its decoder once the answer has reached it. Linphone takes up to 130 ms
/// for that, and may then wait 4 s before it asks for the key frame that it missed.
const RESUME_TIME: Duration = Duration::from_millis(300);

impl Leg {
    /// Takes the sessions of new terms, and makes room for their m-lines.
    pub(crate) fn begin_offer(&mut self, terms: &LegTerms, now: Instant) {
        let count = terms.lines.len().max(self.lines.len());
        self.lines.reserve_exact(count - self.lines.len());
        self.lines.resize_with(count, || None);
        self.memories.resize_with(count, LineMemory::new);
        self.sessions = Session::renew(std::mem::take(&mut self.sessions), terms, now);
    }

    /// Takes away an m-line that does not go on under `terms`, because it has port 0 or a new SSRC.
    pub(crate) fn close_line(&mut self, index: usize, terms: Option<&LineTerms>) -> Option<Line> {
        let ends = |line: &mut Line| Some(line.slot.terms().ssrc) != terms.map(|terms| terms.ssrc);
        let line = self.lines[index].take_if(ends)?;
        self.tally.add_slot(&line.slot);
        self.memories[index].keep_preferences(line.slot.preferences().clone());
        Some(line)
    }

    /// Gives an m-line its new terms, and a slot if it has none.
    pub(crate) fn renew_line(
        &mut self,
        index: usize,
        terms: &Arc<LineTerms>,
        mtu: usize,
        sources: &Sources,
        rng: &mut fastrand::Rng,
        now: Instant,
    ) -> &Line {
        let memory = &mut self.memories[index];
        let moved = memory.renew(terms);
        let mut line = self.lines[index].take().unwrap_or_else(|| {
            let path = Path { link: self.handle, session: terms.session };
            let mut slot = Slot::new(terms.clone(), path, mtu, rng);
            slot.set_preferences(memory.take_preferences());
            Line { slot, source: None }
        });
        self.renew_receiver(&mut line.slot, terms, moved, now);
        line.slot.renew(terms.clone(), sources);
        self.lines[index].insert(line)
    }

    /// Ends what a slot's receiver has asked, as far as new `terms` show that it can no longer take it
    /// back: it has `moved`, has another SSRC, or has dropped that kind of feedback.
    fn renew_receiver(&mut self, slot: &mut Slot, terms: &LineTerms, moved: bool, now: Instant) {
        let old = slot.format().feedback;
        let new = terms.successor(slot.format()).unwrap_or(&terms.formats[0]).feedback;
        let declares = |ssrc| terms.declared_ssrcs().any(|declared| declared == ssrc);
        let renamed = !terms.webrtc
            && terms.declared_ssrcs().next().is_some()
            && !slot.terms().declared_ssrcs().any(declares)
            && !self.session(terms.session).is_some_and(|session| session.members().any(declares));
        let replaced = (moved || renamed) && !slot.requests().limit().owner().is_some_and(declares);
        if replaced {
            slot.requests_mut().forget_receiver();
            self.downlink.forget(now);
        }
        if replaced || (old.tmmbr && !new.tmmbr) {
            slot.requests_mut().limit_mut().lift(new.tmmbr, now);
        }
        if replaced || (old.remb && !new.remb) {
            self.session_mut(terms.session).into_iter().for_each(Session::forget_remb);
        }
    }

    pub(crate) fn set_source(&mut self, index: usize, source: Option<SourceKey>) {
        self.lines[index].iter_mut().for_each(|line| line.source = source);
    }

    /// Keeps what the next source of an m-line is to start from.
    pub(crate) fn keep_source_memory(&mut self, index: usize, memory: SourceMemory) {
        self.memories[index].keep_source(memory);
    }

    pub(crate) fn take_source_memory(&mut self, index: usize) -> SourceMemory {
        self.memories[index].take_source()
    }

    /// Takes the rest of the terms, once the m-lines have theirs.
    pub(crate) fn end_offer(&mut self, terms: LegTerms, now: Instant) {
        let (application, payload) = (terms.max_bitrate, terms.max_payload_bitrate);
        self.offered_limit = Ceiling::offered(Bandwidth { application, payload, ..<_>::default() });
        (self.cname, self.declined_video) = (terms.cname, terms.declined_video);
        self.needs_offer = terms.needs_offer;
        self.signalling = terms.signalled.then(|| self.signalling.take().unwrap_or_default());
        let sender = |line: &Line| Some((line.slot.terms().session, line.source?));
        self.senders = self.lines.iter().flatten().filter_map(sender).collect();

        let verdicts = self.memories.iter().enumerate().filter_map(|(index, memory)| {
            memory.is_held_by(self.line(index).map(|line| line.slot.terms()))
        });
        let on_hold = verdicts.reduce(|all, one| all && one).unwrap_or(false);
        if self.liveness.on_offer(terms.supervised, on_hold, now) && !terms.supervised {
            for slot in self.all_slots_mut().filter(|slot| slot.kind() == Kind::Video) {
                slot.requests_mut().owe_key_frame_after(now + RESUME_TIME);
            }
        }

        let counted = self
            .video_slots()
            .chain(self.slots())
            .find(|(_, slot)| slot.format().feedback.transport_cc);
        self.downlink.count_session(counted.map(|(_, slot)| slot.terms().session));
        let declared =
            self.lines.iter().flatten().flat_map(|line| line.slot.terms().declared_ssrcs());
        for ssrc in Vec::from_iter(self.sessions.iter().flat_map(Session::members).chain(declared))
        {
            self.avoid_csrc(ssrc);
        }
    }

    pub(super) fn avoid_csrc(&mut self, ssrc: Ssrc) {
        self.all_slots_mut().for_each(|slot| slot.output_mut().outlet_mut().avoid_csrc(ssrc));
    }

    /// Says what an m-line that is on hold or has port 0 is to have when it returns.
    pub(crate) fn remember(&mut self, index: usize, muted: bool, preferences: SlotPreferences) {
        let Some((line, memory)) = self.lines.get_mut(index).zip(self.memories.get_mut(index))
        else {
            return;
        };
        if line.as_ref().is_none_or(|line| line.source.is_none()) {
            memory.set_muted(muted);
        }
        match line {
            Some(line) if line.slot.is_open() => {}
            Some(line) => line.slot.set_preferences(preferences),
            None => memory.keep_preferences(preferences),
        }
    }
}
