//! What the control plane keeps of a leg on this node, and the changes that must reach both its
//! worker and the store.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use serde_json::json;
use trestle_conference::events::{Seat, SourceState};
use trestle_conference::negotiate::Rights;
use trestle_conference::view::LegView;
use trestle_conference::{Exit, VideoCodecs};
use trestle_engine::{Engine, LegRef, Stopped};
use trestle_wire::sdp::{Description, IceCredentials};

use crate::cluster::LegEntry;
use crate::error::Error;
use crate::events::{Event, LegSeat, Member};
use crate::negotiation::{Answered, IceSession, Negotiated, Negotiator, Offer, Policy};
use crate::persistence::{SavedLeg, enforce_controls};
use crate::shares::network_of;
use crate::store::Store;
use crate::tokens::Proof;

/// A participant's changes are limited to one in this time, on average.
const CHANGE_INTERVAL: Duration = Duration::from_millis(200);

/// How far a burst of changes may run ahead of that rate.
const CHANGE_BURST: Duration = Duration::from_secs(10);

/// Who asks for a new leg, and on what terms.
#[non_exhaustive]
pub struct Applicant {
    pub(crate) name: Option<String>,
    rights: Rights,
    latch: bool,
    proof: Option<Proof>,
    /// Where the request came from, if that is known.
    pub address: Option<IpAddr>,
    /// Refuse the offer rather than reject some of its audio or video.
    pub all_or_nothing: bool,
}

impl Applicant {
    /// An admin, who may also add plain RTP legs. With `latch`, the address of such a leg is learnt
    /// from its first valid packet.
    pub fn admin(name: Option<String>, latch: bool) -> Self {
        Self { name, rights: Rights::ALL, latch, proof: None, address: None, all_or_nothing: false }
    }

    /// The bearer of a join token, who will show `proof` to act on its leg.
    pub fn participant(name: Option<String>, rights: Rights, proof: Proof) -> Self {
        Self {
            name,
            rights,
            latch: false,
            proof: Some(proof),
            address: None,
            all_or_nothing: false,
        }
    }

    pub(crate) fn token_id(&self) -> Option<String> {
        self.proof.as_ref()?.token_id()
    }

    pub(crate) fn network(&self) -> Option<IpAddr> {
        self.address.map(network_of)
    }

    pub(crate) fn proof(&self) -> Option<&Proof> {
        self.proof.as_ref()
    }

    pub(crate) fn policy(&self, codecs: VideoCodecs) -> Policy {
        let (rights, latch) = (self.rights, self.latch);
        Policy { rights, codecs, by_participant: self.proof.is_some(), latch }
    }
}

pub(crate) struct Leg {
    reference: LegRef,
    order: u64,
    rights: Rights,
    proof: Option<Proof>,
    negotiated: Negotiated,
    /// As last published, to start a new listener's stream with.
    member: Member,
    seats: BTreeMap<usize, Seat>,
    saved: Option<Box<SavedLeg>>,
    /// When the participant's changes so far would have been made, at the allowed rate.
    changes_until: Instant,
}

impl Leg {
    pub(super) fn new(
        id: String,
        order: u64,
        reference: LegRef,
        applicant: Applicant,
        negotiated: Negotiated,
        saved: Option<SavedLeg>,
    ) -> Self {
        Self {
            reference,
            order,
            rights: applicant.rights,
            proof: applicant.proof,
            negotiated,
            member: Member { leg: id, name: applicant.name, sources: Vec::new() },
            seats: BTreeMap::new(),
            saved: saved.map(Box::new),
            changes_until: Instant::now(),
        }
    }

    pub(crate) fn id(&self) -> &str {
        &self.member.leg
    }

    pub(crate) fn reference(&self) -> LegRef {
        self.reference
    }

    pub(super) fn order(&self) -> u64 {
        self.order
    }

    pub(crate) fn member(&self) -> &Member {
        &self.member
    }

    /// `None` for a leg that an admin added.
    pub(crate) fn proof(&self) -> Option<&Proof> {
        self.proof.as_ref()
    }

    /// The id of the token that it joined with.
    pub(crate) fn token_id(&self) -> Option<String> {
        self.proof.as_ref()?.token_id()
    }

    pub(crate) fn sees_others(&self) -> bool {
        self.rights.subscribe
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

    /// The leg as other nodes know it.
    pub(crate) fn entry(&self, conference: &str) -> LegEntry {
        LegEntry {
            conference: conference.to_owned(),
            order: self.order,
            member: json!(self.member),
        }
    }

    pub(super) fn seats(&self) -> Vec<LegSeat> {
        let seat = |seat: &Seat| LegSeat { leg: self.id().to_owned(), seat: seat.clone() };
        self.seats.values().map(seat).collect()
    }

    pub(super) fn set_seat(&mut self, seat: Seat) -> Event {
        self.seats.insert(seat.index, seat.clone());
        Event::Slot(LegSeat { leg: self.id().to_owned(), seat })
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

    /// Counts a change against the participant's rate limit.
    pub(crate) fn limit_changes(&mut self, now: Instant) -> Result<(), Error> {
        if self.changes_until > now + CHANGE_BURST {
            return Err(Error::TooOften);
        }
        self.changes_until = now.max(self.changes_until) + CHANGE_INTERVAL;
        Ok(())
    }

    /// Ends the leg on its worker.
    pub(crate) async fn stop(&self, exit: Exit, engine: &Engine) -> Result<(), Stopped> {
        let reference = self.reference;
        engine
            .with_leg(reference, move |conference, leg, io| conference.leave(leg, exit, io))
            .await?;
        Ok(())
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

    /// Answers a new offer. Without `latch`, the leg latches if it did before.
    pub(crate) async fn renegotiate(
        &mut self,
        offer: &Offer,
        codecs: VideoCodecs,
        latch: Option<bool>,
        negotiator: &Negotiator,
        store: &Store,
        engine: &Engine,
    ) -> Result<Description, Error> {
        let (leg, old) = (self.reference, &self.negotiated);
        let (latch, by_participant) = (latch.unwrap_or(old.latch), self.proof.is_some());
        let policy = Policy { rights: self.rights, codecs, by_participant, latch };
        let draft = negotiator.draft(offer, Some(old), policy)?;
        let Answered { negotiated: new, media } =
            negotiator.complete(draft, offer, Some(old), leg.worker())?;
        if let Some(saved) = &mut self.saved {
            saved.save_offer(store, offer, old, &new, codecs).await?;
        }
        let is_there = engine.call(leg.worker(), move |worker| worker.renegotiate(leg, media));
        if !is_there.await?.map_err(Error::cannot_poll)? {
            return Err(Error::no_leg(self.id()));
        }
        if let Some(ice) = new.ice {
            self.set_ice(ice, engine).await?;
        }
        // A restored SDES leg had no sources or slots to apply them to until now.
        if self.negotiated.agreement.terms.needs_offer {
            self.enforce_saved_controls(engine).await?;
        }
        let lines = &new.agreement.terms.lines;
        self.seats
            .retain(|index, _| lines[*index].as_ref().is_some_and(|it| it.direction.receives()));
        (self.negotiated.agreement, self.negotiated.latch) = (new.agreement, latch);
        Ok(self.negotiated.agreement.answer.clone())
    }

    /// Restarts ICE if the peer's `credentials` are new, and then returns the answer as it now is.
    pub(crate) async fn update_ice(
        &mut self,
        credentials: Option<IceCredentials>,
        is_current: impl FnOnce(&str) -> bool,
        negotiator: &Negotiator,
        engine: &Engine,
    ) -> Result<Option<Description>, Error> {
        let current = self.negotiated.ice.as_ref().filter(|ice| is_current(&ice.local().ufrag));
        let (current, worker) = (current.ok_or(Error::Stale)?, self.reference.worker());
        let Some(ice) = credentials.and_then(|remote| current.restarted(remote, worker)) else {
            return Ok(None);
        };
        negotiator.describe_ice(&ice, &mut self.negotiated.agreement.answer)?;
        self.set_ice(ice, engine).await?;
        Ok(Some(self.negotiated.agreement.answer.clone()))
    }

    async fn set_ice(&mut self, ice: IceSession, engine: &Engine) -> Result<(), Error> {
        let (leg, local) = (self.reference, ice.local().clone());
        let restarts = self.negotiated.ice.replace(ice).is_some_and(|old| *old.local() != local);
        if restarts && !engine.call(leg.worker(), move |it| it.restart_ice(leg, local)).await? {
            return Err(Error::no_leg(self.id()));
        }
        Ok(())
    }
}
