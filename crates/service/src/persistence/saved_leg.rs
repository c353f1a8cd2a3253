//! A plain leg as the store has it, so that it can carry on after a restart.

use serde_json::Value;
use trestle_conference::VideoCodecs;
use trestle_conference::view::LegView;
use trestle_engine::{Engine, LegRef, Stopped, Worker};

use super::{controls, offer, position};
use crate::negotiation::{Answered, Negotiated, Negotiator, Offer};
use crate::store::records::{self, Controls, Position};
use crate::store::{Change, Store, WriteError};

/// The legs that one command reads, so that media is held up for no more than a moment.
const POSITIONS_AT_ONCE: usize = 128;

#[derive(Clone)]
pub(crate) struct SavedLeg {
    conference: String,
    id: String,
    record: records::Leg,
    position: Position,
}

impl SavedLeg {
    pub(crate) fn new(
        conference: &str,
        id: &str,
        record: records::Leg,
        position: Position,
    ) -> Self {
        Self { conference: conference.to_owned(), id: id.to_owned(), record, position }
    }

    /// `base`, with an offer and what was made of it.
    pub(crate) fn record(
        base: records::Leg,
        offer: &Offer,
        negotiated: &Negotiated,
        codecs: VideoCodecs,
    ) -> records::Leg {
        records::Leg {
            latch: negotiated.reach.latch,
            offer: offer::without_keys(offer.text()),
            answer: offer::answer_record(negotiated, codecs),
            ..base
        }
    }

    pub(crate) fn answer_again(&self, negotiator: &Negotiator) -> anyhow::Result<Answered> {
        offer::answer_again(&self.record, negotiator)
    }

    /// Applies what is stored to a leg that has just joined, before it sends or is sent anything.
    /// The result has the leg's new position.
    pub(crate) fn resume(self, worker: &mut Worker, leg: LegRef) -> Self {
        let stored = self.controls();
        worker.with_leg(leg, |conference, leg, io| controls::apply(stored, conference, leg, io));
        position::resume(&self.position, worker, leg);
        Self { position: position::current(worker, leg), ..self }
    }

    pub(crate) fn controls(&self) -> Controls {
        self.record.controls.clone()
    }

    /// The stored controls, as they would be for a leg that looks like `view`.
    pub(crate) fn controls_for(&self, view: &LegView) -> Controls {
        controls::updated(self.controls(), view)
    }

    /// Writes a leg that is not in the store yet.
    pub(crate) async fn insert(&self, store: &Store) -> Result<(), WriteError> {
        let leg = Change::leg(&self.conference, &self.id, &self.record);
        store.commit([leg, self.position_change()]).await
    }

    pub(crate) fn position_change(&self) -> Change {
        Change::position(&self.conference, &self.id, &self.position)
    }

    pub(crate) fn removal(&self) -> [Change; 2] {
        Change::no_leg(&self.conference, &self.id)
    }

    pub(crate) async fn save_controls(
        &mut self,
        store: &Store,
        controls: Controls,
    ) -> Result<(), WriteError> {
        self.save(store, records::Leg { controls, ..self.record.clone() }).await
    }

    /// What takes its SIP call up after a restart, if it has one.
    pub(crate) fn dialog(&self) -> Option<&Value> {
        self.record.call.as_ref().map(|call| &call.dialog)
    }

    pub(crate) async fn save_dialog(
        &mut self,
        store: &Store,
        dialog: Value,
    ) -> Result<(), WriteError> {
        let mut record = self.record.clone();
        if let Some(call) = &mut record.call {
            call.dialog = dialog;
        }
        self.save(store, record).await
    }

    /// Stores an offer that takes the leg from `old` to `new`.
    pub(crate) async fn save_offer(
        &mut self,
        store: &Store,
        offer: &Offer,
        old: &Negotiated,
        new: &Negotiated,
        codecs: VideoCodecs,
    ) -> Result<(), WriteError> {
        let mut record = Self::record(self.record.clone(), offer, new, codecs);
        if !old.agreement.terms.needs_offer {
            controls::forget_reused_lines(&mut record.controls, &old.agreement, &new.agreement);
        }
        self.save(store, record).await
    }

    async fn save(&mut self, store: &Store, record: records::Leg) -> Result<(), WriteError> {
        store.commit([Change::leg(&self.conference, &self.id, &record)]).await?;
        self.record = record;
        Ok(())
    }
}

/// Reads where the legs' streams now are, and stores those whose stored position has gone stale.
pub(crate) async fn save_positions(
    mut legs: Vec<(LegRef, &mut SavedLeg)>,
    engine: &Engine,
    store: &Store,
) -> Result<(), Stopped> {
    legs.sort_unstable_by_key(|(leg, _)| leg.worker());
    let mut changes = Vec::new();
    let by_worker: Vec<_> = legs.chunk_by_mut(|(a, _), (b, _)| a.worker() == b.worker()).collect();
    for all in by_worker {
        for some in all.chunks_mut(POSITIONS_AT_ONCE) {
            let references: Vec<_> = some.iter().map(|(leg, _)| *leg).collect();
            let positions = engine.call(references[0].worker(), move |worker| {
                Vec::from_iter(references.into_iter().map(|leg| position::current(worker, leg)))
            });
            let positions = positions.await?;
            for ((_, saved), now) in some.iter_mut().zip(positions) {
                if position::is_stale(&saved.position, &now) {
                    saved.position = now;
                    changes.push(saved.position_change());
                }
            }
        }
    }
    if !changes.is_empty() {
        store.commit_later(changes);
    }
    Ok(())
}
