//! What a conference tells its host unasked.

use std::time::Instant;

use serde::Serialize;
use utoipa::ToSchema;

use crate::conference::{Conference, Exit, LegKey, SlotKey};
use crate::view::SlotState;

/// News of the leg that the host knows as `link`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Event {
    /// The leg is gone, and its transport can be closed.
    Left { link: usize, exit: Exit },
    /// A source came or went, began or fell silent, or was muted or unmuted. These are all of them.
    Sources { link: usize, sources: Vec<SourceState> },
    /// A slot has another source, or another state.
    Slot { link: usize, seat: Seat },
    /// The leg has become the dominant speaker, by this source. Of two shards' news, the later holds.
    Speaker { link: usize, source: String, at: Instant },
}

/// A source, as other participants may know it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, ToSchema)]
pub struct SourceState {
    /// Names it in slots and pins.
    pub id: String,
    /// `audio` or `video`.
    pub kind: &'static str,
    /// It is a screen or slides rather than a camera.
    pub slides: bool,
    /// Media is coming in, and it is not muted.
    pub live: bool,
    /// It is not forwarded.
    pub muted: bool,
}

/// Who is in a slot.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, ToSchema)]
pub struct Seat {
    /// The index of the slot's m-line.
    pub index: usize,
    /// Its `a=mid`.
    pub mid: Option<String>,
    /// `audio` or `video`.
    pub kind: &'static str,
    /// The source that is seated in it.
    pub source: Option<String>,
    /// The source whose frames flow. During a switch that is still the old one.
    pub showing: Option<String>,
    /// What it is doing.
    pub state: SlotState,
}

impl Conference {
    /// The next piece of news. What changed and changed back between two calls is none.
    pub fn next_event(&mut self) -> Option<Event> {
        // Sources first, so that no slot names one that the host has not heard of.
        while let Some(leg) = self.stirred_legs.pop() {
            if let Some(event) = self.sources_event(leg) {
                return Some(event);
            }
        }
        while let Some(slot) = self.stirred_slots.pop() {
            if let Some(event) = self.slot_event(slot) {
                return Some(event);
            }
        }
        self.events.pop_front()
    }

    fn sources_event(&mut self, key: LegKey) -> Option<Event> {
        let leg = self.legs.get_mut(key)?;
        let states = leg.sources().map(|key| &self.sources[key]).map(|source| SourceState {
            id: source.id.clone(),
            kind: source.terms.kind.name(),
            slides: source.terms.slides,
            live: source.is_live(),
            muted: source.muted,
        });
        let sources: Vec<_> = states.collect();
        let changed = std::mem::replace(&mut leg.announced, sources.clone()) != sources;
        changed.then_some(Event::Sources { link: leg.host_link, sources })
    }

    fn slot_event(&mut self, key: SlotKey) -> Option<Event> {
        let leg = self.legs.get_mut(key.leg)?;
        let (link, slot) = (leg.host_link, leg.slot_mut(key.line)?);
        let now = (slot.source, slot.showing(), slot.state());
        if std::mem::replace(&mut slot.announced, now) == now {
            return None;
        }
        let id = |source: Option<_>| Some(self.sources.get(source?)?.id.clone());
        let (terms, (source, showing, state)) = (slot.terms(), now);
        let (mid, kind) = (terms.mid.clone(), terms.kind.name());
        let seat =
            Seat { index: key.line, mid, kind, source: id(source), showing: id(showing), state };
        Some(Event::Slot { link, seat })
    }
}
