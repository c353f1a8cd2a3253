//! Puts a leg's new offer in force, changing only what the offer changes.

use std::sync::Arc;

use crate::conference::{Conference, LegKey, SlotKey, SourceKey};
use crate::feedback::Session;
use crate::forward::Slot;
use crate::host::{Io, Path};
use crate::ingress::Source;
use crate::leg::Line;
use crate::line_memory::LineMemory;
use crate::settings::SlotWishes;
use crate::terms::{LegTerms, LineTerms};

impl Conference {
    /// Puts new terms in force. An m-line that keeps its SSRC keeps its slot and its source. Mutes, pins,
    /// caps and what a sender has been asked outlast a hold and port 0.
    pub fn renegotiate(&mut self, key: LegKey, terms: LegTerms, io: &mut Io<'_>) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        let had_sources = leg.sources().next().is_some();
        let count = terms.lines.len().max(leg.lines.len());
        leg.memories.resize_with(count.max(leg.memories.len()), LineMemory::new);
        leg.sessions = Session::renew(std::mem::take(&mut leg.sessions), &terms, io.now);
        let mut old = std::mem::take(&mut leg.lines).into_iter();
        let lines = (0..count).map(|line| {
            let terms = terms.lines.get(line).and_then(Option::as_ref);
            self.renew_line(SlotKey { leg: key, line }, old.next().flatten(), terms, io)
        });
        let lines = lines.collect();

        let leg = &mut self.legs[key];
        leg.take_terms(lines, terms, io.now);
        self.stirred_legs.push(key);
        if had_sources || leg.sources().next().is_some() {
            self.seat_everyone(io);
        }
        self.seat(key, io.now);
        self.plan(key, io);
    }

    /// Says what an m-line that is on hold or has port 0 is to have when it returns, for a leg that
    /// goes on from an earlier run.
    pub fn remember(&mut self, key: LegKey, line: usize, muted: bool, wishes: SlotWishes) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        let Some((own, memory)) = leg.lines.get_mut(line).zip(leg.memories.get_mut(line)) else {
            return;
        };
        if own.as_ref().is_none_or(|own| own.source.is_none()) {
            memory.set_muted(muted);
        }
        match own {
            Some(own) if own.slot.is_open() => {}
            Some(own) => own.slot.wishes = wishes,
            None => memory.keep_wishes(wishes),
        }
    }

    fn renew_line(
        &mut self,
        key: SlotKey,
        mut old: Option<Line>,
        terms: Option<&Arc<LineTerms>>,
        io: &mut Io<'_>,
    ) -> Option<Line> {
        let replaced = |line: &mut Line| Some(line.slot.terms().ssrc) != terms.map(|t| t.ssrc);
        if let Some(line) = old.take_if(replaced) {
            self.close_line(key, line, io);
        }
        let (terms, leg) = (terms?, &mut self.legs[key.leg]);
        let memory = &mut leg.memories[key.line];
        let moved = memory.renew(terms);
        let mut line = old.unwrap_or_else(|| {
            let path = Path { link: leg.host_link, session: terms.session };
            let mut slot = Slot::new(terms.clone(), path, self.settings.mtu, &mut self.rng);
            slot.wishes = memory.take_wishes();
            Line { slot, source: None }
        });
        leg.renew_receiver(&mut line.slot, terms, moved, io.now);
        line.slot.renew(terms.clone(), &self.sources);
        if let Some(watched) = line.slot.source {
            self.review_for_viewer(watched, line.slot.has_demands(), io.now);
        }

        let over = |source: &mut SourceKey| {
            !terms.direction.sends() || !self.sources[*source].goes_on_under(terms)
        };
        if let Some(source) = line.source.take_if(over) {
            self.retire_source(key, source, io);
        }
        match line.source {
            Some(source) => self.sources[source].renew(terms.clone(), io.now),
            None if terms.direction.sends() => line.source = Some(self.add_source(key, terms, io)),
            None => {}
        }
        if let Some(source) = line.source {
            self.describe(source, io);
        }
        Some(line)
    }

    fn add_source(&mut self, key: SlotKey, terms: &Arc<LineTerms>, io: &Io<'_>) -> SourceKey {
        let followers = self.new_followers();
        let leg = &mut self.legs[key.leg];
        let took_floor = leg.sources().find_map(|other| self.sources.get(other)?.took_floor);
        let source =
            Source::new(format!("{}-{}", leg.id, key.line), key.leg, terms.clone(), io.now);
        let mut source = Source { followers, took_floor, ..source };
        source.recall(leg.memories[key.line].take_source());
        let source = self.sources.insert(source);
        self.plan_crossings(source, io.now);
        source
    }

    fn close_line(&mut self, key: SlotKey, line: Line, io: &mut Io<'_>) {
        if line.slot.feed.is_some() {
            self.refeed(key, None, io.now);
        }
        if let Some(watched) = line.slot.source {
            self.review_for_viewer(watched, line.slot.has_demands(), io.now);
        }
        if let Some(source) = line.source {
            self.retire_source(key, source, io);
        }
        self.legs[key.leg].memories[key.line].keep_wishes(line.slot.wishes);
    }

    fn retire_source(&mut self, line: SlotKey, source: SourceKey, io: &mut Io<'_>) {
        self.legs[line.leg].memories[line.line].keep_source(&mut self.sources[source]);
        self.remove_source(source, io);
    }

    pub(crate) fn remove_source(&mut self, key: SourceKey, io: &mut Io<'_>) {
        self.withdraw(key, io);
        self.sources.remove(key);
        self.voices.retain(|other| *other != key);
        self.pictures.retain(|other| *other != key);
        self.held.retain(|(_, held, _)| *held != key);
    }
}
