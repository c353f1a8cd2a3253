//! The events that wait for the host. What changes and changes back before the host asks is no event.

use std::collections::VecDeque;

use crate::call_record::CallRecord;
use crate::events::{Advice, Event, Exit};
use crate::keys::{LegKey, SlotKey};
use crate::leg::Legs;
use crate::source::Sources;

#[derive(Debug, Default)]
pub(crate) struct EventQueue {
    /// A leg's end comes with its record.
    events: VecDeque<(Event, Option<Box<CallRecord>>)>,
    /// That of the event that was taken last.
    record: Option<Box<CallRecord>>,
    /// The legs whose sources may have changed, and the slots that may have.
    legs: Vec<LegKey>,
    slots: Vec<SlotKey>,
    advice: VecDeque<(LegKey, Advice)>,
}

impl EventQueue {
    pub(crate) fn push(&mut self, event: Event) {
        self.events.push_back((event, None));
    }

    pub(crate) fn push_left(&mut self, link: usize, exit: Exit, record: CallRecord) {
        self.events.push_back((Event::Left { link, exit }, Some(record.into())));
    }

    pub(crate) fn advise(&mut self, leg: LegKey, advice: Advice) {
        self.advice.push_back((leg, advice));
    }

    /// The next that is for a leg which is still there.
    #[inline]
    pub(crate) fn pop_advice(&mut self, legs: &Legs) -> Option<Advice> {
        std::iter::from_fn(|| self.advice.pop_front())
            .find_map(|(leg, advice)| legs.get(leg).and(Some(advice)))
    }

    pub(crate) fn take_record(&mut self) -> Option<CallRecord> {
        self.record.take().map(|record| *record)
    }

    pub(crate) fn check_sources(&mut self, leg: LegKey) {
        self.legs.push(leg);
    }

    pub(crate) fn check_slot(&mut self, slot: SlotKey) {
        self.slots.push(slot);
    }

    pub(crate) fn pop(&mut self, legs: &mut Legs, sources: &Sources) -> Option<Event> {
        // Sources first, so that no slot names one that the host has not heard of.
        while let Some(key) = self.legs.pop() {
            if let Some(leg) = legs.get_mut(key)
                && let Some(sources) = leg.announce(sources)
            {
                return Some(Event::Sources { link: leg.handle(), sources });
            }
        }
        while let Some(key) = self.slots.pop() {
            if let Some(seat) = legs.slot_mut(key).and_then(|slot| slot.announce(key.line, sources))
            {
                return Some(Event::Slot { link: legs[key.leg].handle(), seat });
            }
        }
        let (event, record) = self.events.pop_front()?;
        self.record = record;
        Some(event)
    }
}
