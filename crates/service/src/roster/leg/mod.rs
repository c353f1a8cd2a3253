//! What the control plane keeps of a leg on this node, and the changes that must reach both its
//! worker and the store.

mod offers;

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde_json::json;
use tokio::sync::mpsc;
use trestle_conference::events::{Advice, EncoderTarget, Seat, SourceState};
use trestle_conference::negotiate::{Capabilities, Misfit, Receivers, Rights};
use trestle_conference::view::{LegView, SipView, SlotState};
use trestle_conference::{CallRecord, Exit, Settings};
use trestle_engine::{Engine, LegRef, Stopped};

use super::applicant::{Applicant, Bearer};
use super::mute;
use crate::capacity::Holding;
use crate::clock::since_epoch;
use crate::cluster::LegEntry;
use crate::error::Error;
use crate::events::{Event, LegSeat, Member, Presence, Sight};
use crate::negotiation::{Negotiated, OwnOffer};
use crate::persistence::{SavedLeg, enforce_controls};
use crate::shares::network_of;
use crate::signalling::{CallLink, Signal};
use crate::store::Store;
use crate::tokens::{Claims, MuteLocks, Proof, Role};

/// A leg that has just been put on its worker.
pub(super) struct Started {
    pub(super) id: String,
    pub(super) order: u64,
    pub(super) reference: LegRef,
    pub(super) negotiated: Negotiated,
    pub(super) holding: Holding,
    pub(super) locks: MuteLocks,
    pub(super) saved: Option<SavedLeg>,
    pub(super) call: Option<CallLink>,
}

pub(crate) struct Leg {
    reference: LegRef,
    order: u64,
    rights: Rights,
    bearer: Option<Bearer>,
    /// The name in its ticket.
    person: Option<String>,
    replaces: bool,
    /// Where its join came from.
    network: Option<IpAddr>,
    /// Those of its person's standing that its worker has been told.
    locks: MuteLocks,
    negotiated: Negotiated,
    holding: Holding,
    /// As last published, to start a new listener's stream with.
    member: Member,
    seats: BTreeMap<usize, Seat>,
    targets: BTreeMap<usize, EncoderTarget>,
    /// `None` for a leg that has no say in what senders are asked.
    capabilities: Option<Capabilities>,
    misfit: Option<Misfit>,
    /// When it last became the dominant speaker, in microseconds since 1970.
    spoke_at: Option<u64>,
    saved: Option<Box<SavedLeg>>,
    /// An offer of the bridge's that awaits its answer.
    own_offer: Option<Box<OwnOffer>>,
    call: Option<Box<CallLink>>,
}

impl Leg {
    pub(super) fn new(started: Started, applicant: Applicant) -> Self {
        let Started { id, order, reference, negotiated, holding, locks, saved, call } = started;
        let role = applicant.claims().map(|claims| claims.role).unwrap_or_default();
        let capabilities = Capabilities::of(&negotiated.agreement.terms, None);
        Self {
            capabilities: capabilities.filter(|_| role != Role::Audience),
            misfit: None,
            targets: BTreeMap::new(),
            reference,
            order,
            rights: applicant.rights,
            person: applicant.person().map(str::to_owned),
            replaces: applicant.replaces(),
            network: applicant.address.map(network_of),
            bearer: applicant.bearer,
            locks,
            negotiated,
            holding,
            member: Member {
                leg: id,
                name: applicant.name,
                sources: Vec::new(),
                role,
                cannot_see: Vec::new(),
                sip: call.is_some(),
                hand: None,
            },
            seats: BTreeMap::new(),
            spoke_at: None,
            saved: saved.map(Box::new),
            own_offer: None,
            call: call.map(Box::new),
        }
    }

    pub(crate) fn id(&self) -> &str {
        &self.member.leg
    }

    pub(crate) fn reference(&self) -> LegRef {
        self.reference
    }

    pub(crate) fn order(&self) -> u64 {
        self.order
    }

    pub(crate) fn member(&self) -> &Member {
        &self.member
    }

    /// `None` for a leg that an admin added.
    pub(crate) fn proof(&self) -> Option<&Proof> {
        self.bearer.as_ref().map(|bearer| &bearer.proof)
    }

    /// Those of the token that it joined with.
    pub(crate) fn claims(&self) -> Option<&Claims> {
        self.bearer.as_ref()?.claims.as_ref()
    }

    pub(crate) fn token_id(&self) -> Option<&str> {
        self.claims().map(|claims| claims.id.as_str())
    }

    pub(crate) fn person(&self) -> Option<&str> {
        self.person.as_deref()
    }

    pub(super) fn network(&self) -> Option<IpAddr> {
        self.network
    }

    pub(crate) fn presence(&self) -> Presence {
        match self.member.role {
            Role::Audience => Presence::Audience,
            _ if self.rights.publish => Presence::Sender,
            _ => Presence::Receiver,
        }
    }

    pub(crate) fn sight(&self) -> Sight {
        match self.member.role {
            _ if !self.rights.subscribe => Sight::Nobody,
            Role::Audience => Sight::Senders,
            _ => Sight::Listed,
        }
    }

    pub(crate) fn holding(&self) -> &Holding {
        &self.holding
    }

    pub(crate) fn holding_mut(&mut self) -> &mut Holding {
        &mut self.holding
    }

    pub(super) fn spoke_at(&self) -> Option<u64> {
        self.spoke_at
    }

    pub(super) fn take_floor(&mut self) {
        self.spoke_at = Some(since_epoch().as_micros() as u64);
    }

    /// `None` unless the leg is in the store.
    pub(crate) fn saved(&self) -> Option<&SavedLeg> {
        self.saved.as_deref()
    }

    pub(crate) fn saved_mut(&mut self) -> Option<&mut SavedLeg> {
        self.saved.as_deref_mut()
    }

    /// Notes that the store no longer has the leg.
    pub(crate) fn mark_unsaved(&mut self) {
        self.saved = None;
    }

    /// The far end of its SIP call, if it has one.
    pub(crate) fn sip(&self) -> Option<&SipView> {
        self.call.as_deref().map(CallLink::view)
    }

    /// For whoever takes up its restored call. The signals begin with those that it has missed.
    pub(crate) fn open_signals(&mut self) -> Option<mpsc::Receiver<Signal>> {
        let signals = self.call.as_mut()?.open();
        if self.misfit.is_some() || self.negotiated.agreement.terms.needs_offer {
            self.signal(Signal::Reoffer);
        }
        self.signal_slides();
        Some(signals)
    }

    fn signal(&self, signal: Signal) {
        self.call.iter().for_each(|call| call.send(signal));
    }

    fn is_for_slides(&self, seat: &Seat) -> bool {
        let line = self.negotiated.agreement.terms.lines.get(seat.index);
        line.and_then(Option::as_ref).is_some_and(|line| line.slides)
    }

    fn signal_slides(&self) {
        // A source that sends nothing may have the seat too.
        let is_live = |seat: &Seat| !matches!(seat.state, SlotState::Empty | SlotState::Waiting);
        let is_shown = |seat: &Seat| self.is_for_slides(seat) && is_live(seat);
        self.signal(Signal::Slides(self.seats.values().any(is_shown)));
    }

    /// The leg as other nodes know it.
    pub(crate) fn entry(&self, conference: &str) -> LegEntry {
        LegEntry {
            conference: conference.to_owned(),
            order: self.order,
            member: json!(self.member),
            presence: self.presence(),
            token: self.token_id().map(str::to_owned),
            person: self.person.clone(),
            replaces: self.replaces,
            spoke_at: self.spoke_at,
            capabilities: self.capabilities.clone(),
        }
    }

    pub(super) fn seats(&self) -> Vec<LegSeat> {
        let seat = |seat: &Seat| LegSeat { leg: self.id().to_owned(), seat: seat.clone() };
        self.seats.values().map(seat).collect()
    }

    pub(super) fn set_seat(&mut self, seat: Seat) -> Event {
        self.seats.insert(seat.index, seat.clone());
        if self.is_for_slides(&seat) {
            self.signal_slides();
        }
        Event::Slot(LegSeat { leg: self.id().to_owned(), seat })
    }

    pub(super) fn targets(&self) -> Vec<EncoderTarget> {
        self.targets.values().cloned().collect()
    }

    /// Returns the event to publish.
    pub(crate) fn take_advice(&mut self, advice: Advice) -> Option<Event> {
        match advice {
            Advice::Encode { target, .. } => {
                self.targets.insert(target.index, target.clone());
                self.targets.retain(|_, target| target.active);
                Some(Event::Encode { leg: self.id().to_owned(), target })
            }
            Advice::CannotSee { sources, .. } => {
                self.member.cannot_see = sources;
                Some(Event::Changed(self.member.clone()))
            }
            Advice::Key { key, .. } => {
                self.signal(Signal::Key(key));
                None
            }
            Advice::KeyFrame { .. } => {
                self.signal(Signal::KeyFrame);
                None
            }
            _ => None,
        }
    }

    pub(crate) fn capabilities(&self) -> Option<&Capabilities> {
        self.capabilities.as_ref()
    }

    /// How its answer no longer suits the others.
    pub(crate) fn misfit(&self) -> Option<Misfit> {
        self.misfit
    }

    /// Whether its answer was made to suit the others.
    pub(super) fn is_steered(&self) -> bool {
        !self.negotiated.asks.is_empty()
    }

    /// Checks its answer against `all` the legs, itself among them. Returns an event if it is a misfit anew.
    pub(super) fn review_answer(
        &mut self,
        all: &mut Receivers,
        settings: &Settings,
    ) -> Option<Event> {
        self.capabilities.iter().for_each(|own| all.remove(own));
        let misfit = self.negotiated.agreement.misfit(&self.negotiated.asks, all, settings);
        self.capabilities.iter().for_each(|own| all.add(own));
        let before = std::mem::replace(&mut self.misfit, misfit);
        let reason = Misfit::LABELS[misfit.filter(|_| misfit != before)? as usize];
        self.signal(Signal::Reoffer);
        Some(Event::Reoffer { leg: self.id().to_owned(), reason })
    }

    pub(super) fn set_sources(&mut self, sources: Vec<SourceState>) -> Vec<Event> {
        let before = std::mem::replace(&mut self.member.sources, sources);
        let was_muted = |new: &SourceState| before.iter().any(|old| old.id == new.id && old.muted);
        let toggled = self.member.sources.iter().filter(|new| new.muted != was_muted(new));
        let mutes = toggled.map(|new| {
            let (leg, source) = (self.id().to_owned(), new.id.clone());
            if new.muted { Event::Muted { leg, source } } else { Event::Unmuted { leg, source } }
        });
        mutes.chain([Event::Changed(self.member.clone())]).collect()
    }

    /// Returns the event to publish, if that changes anything.
    pub(crate) fn set_hand(&mut self, raised: bool) -> Option<Event> {
        (raised != self.member.hand.is_some()).then(|| {
            self.member.hand = raised.then(|| since_epoch().as_millis() as u64);
            Event::Changed(self.member.clone())
        })
    }

    pub(crate) fn locks(&self) -> MuteLocks {
        self.locks
    }

    /// Tells its worker of its person's locks, if they have changed.
    pub(crate) async fn lock_mutes(
        &mut self,
        locks: MuteLocks,
        engine: &Engine,
    ) -> Result<(), Stopped> {
        if std::mem::replace(&mut self.locks, locks) != locks {
            let enforced = engine.with_leg(self.reference, move |conference, leg, io| {
                mute::enforce(locks, conference, leg, io);
            });
            enforced.await?;
        }
        Ok(())
    }

    /// Ends the leg on its worker.
    pub(crate) async fn stop(
        &self,
        exit: Exit,
        engine: &Engine,
    ) -> Result<Option<CallRecord>, Stopped> {
        let stopped = engine.with_leg(self.reference, move |conference, leg, io| {
            let record = conference.call_record(leg, io.now);
            conference.leave(leg, exit, io);
            record
        });
        Ok(stopped.await?.flatten())
    }

    /// Stores a change that the worker has made, or else has the worker undo it.
    pub(crate) async fn save_change(
        &mut self,
        before: &LegView,
        after: &LegView,
        store: &Store,
        engine: &Engine,
    ) -> Result<(), Error> {
        let Some(saved) = &mut self.saved else { return Ok(()) };
        let [old, new] = [before, after].map(|view| saved.controls_for(view));
        if new != old
            && let Err(error) = saved.save_controls(store, new).await
        {
            enforce_controls(engine, self.reference, old).await?;
            return Err(error.into());
        }
        Ok(())
    }

    /// Applies the stored caps, pins and mutes, if the leg is in the store.
    pub(crate) async fn enforce_saved_controls(&self, engine: &Engine) -> Result<(), Stopped> {
        let Some(saved) = &self.saved else { return Ok(()) };
        enforce_controls(engine, self.reference, saved.controls()).await
    }
}
