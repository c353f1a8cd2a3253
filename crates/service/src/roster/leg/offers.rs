//! A leg's later offers and answers, and its ICE restarts.

use trestle_conference::VideoCodecs;
use trestle_conference::negotiate::Capabilities;
use trestle_engine::Engine;
use trestle_wire::sdp::{Description, IceCredentials};

use super::Leg;
use crate::capacity::answer_bytes;
use crate::error::Error;
use crate::negotiation::{
    Answered, Draft, IceSession, Negotiator, Offer, OfferOptions, Policy, Reach,
};
use crate::store::Store;
use crate::tokens::Role;

impl Leg {
    /// Drafts the answer to a new offer. Without `latch`, the leg latches if it did before.
    pub(crate) fn draft(
        &self,
        offer: &Offer,
        codecs: VideoCodecs,
        latch: Option<bool>,
        negotiator: &Negotiator,
    ) -> Result<Draft, Error> {
        let policy = self.policy(codecs);
        let reach = Reach { latch: latch.unwrap_or(policy.reach.latch), ..policy.reach };
        negotiator.draft(offer, Some(&self.negotiated), Policy { reach, ..policy })
    }

    fn policy(&self, codecs: VideoCodecs) -> Policy {
        let (reach, by_participant) = (self.negotiated.reach, self.bearer.is_some());
        Policy { rights: self.rights, codecs, by_participant, reach }
    }

    /// Makes it an offer, which `steer` fits to the other legs.
    pub(crate) fn make_offer(
        &mut self,
        options: OfferOptions,
        codecs: VideoCodecs,
        negotiator: &Negotiator,
        steer: impl FnOnce(&mut Draft),
    ) -> Result<Description, Error> {
        let policy = self.policy(codecs);
        let offer = negotiator.offer(Some(&mut self.negotiated), options, policy, steer)?;
        Ok(self.own_offer.insert(offer.into()).description().clone())
    }

    /// Returns the answer to that offer in the form of an offer, and the draft of what follows from it.
    pub(crate) fn draft_for_answer(
        &mut self,
        answer: &Offer,
        codecs: VideoCodecs,
        negotiator: &Negotiator,
    ) -> Result<(Offer, Draft), Error> {
        let policy = self.policy(codecs);
        negotiator.draft_for_answer(&mut self.own_offer, answer, Some(&self.negotiated), policy)
    }

    /// Completes that answer, and puts it in force.
    pub(crate) async fn renegotiate(
        &mut self,
        offer: &Offer,
        draft: Draft,
        codecs: VideoCodecs,
        negotiator: &Negotiator,
        store: &Store,
        engine: &Engine,
    ) -> Result<Description, Error> {
        let (leg, old) = (self.reference, &self.negotiated);
        let bytes = answer_bytes(draft.formats_by_line());
        let Answered { negotiated: mut new, media } =
            negotiator.complete(draft, offer, Some(old), leg.worker())?;
        if let Some(saved) = &mut self.saved {
            saved.save_offer(store, offer, old, &new, codecs).await?;
        }
        let is_there = engine.call(leg.worker(), move |worker| worker.renegotiate(leg, media));
        if !is_there.await?.map_err(Error::cannot_poll)? {
            return Err(Error::no_leg(self.id()));
        }
        self.holding.count_answer(bytes);
        if let Some(ice) = new.ice.take() {
            self.set_ice(ice, engine).await?;
        }
        // A restored SDES leg had no sources or slots to apply them to until now.
        if self.negotiated.agreement.terms.needs_offer {
            self.enforce_saved_controls(engine).await?;
        }
        let lines = &new.agreement.terms.lines;
        self.seats
            .retain(|index, _| lines[*index].as_ref().is_some_and(|it| it.direction.receives()));
        let capabilities = Capabilities::of(&new.agreement.terms, self.capabilities.as_ref());
        self.capabilities = capabilities.filter(|_| self.member.role != Role::Audience);
        new.ice = self.negotiated.ice.take();
        (self.negotiated, self.misfit, self.own_offer) = (new, None, None);
        self.signal_slides();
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
