//! A leg's later offers and answers, from either side, and its ICE restarts.

use trestle_conference::Exit;
use trestle_wire::sdp::{Description, IceCredentials};

use super::Bridge;
use crate::directory::ConferenceState;
use crate::error::Error;
use crate::events::Event;
use crate::log;
use crate::negotiation::{Offer, OfferOptions};
use crate::roster::Applicant;

/// What a peer has said.
pub(super) enum Turn<'a> {
    /// With whether the leg is to latch, unless that stays as it is.
    Offer(&'a Offer, Option<bool>),
    Answer(&'a Offer),
}

/// An offer or an answer from anyone else would leave the device behind.
fn check_is_no_call(state: &ConferenceState, leg: &str) -> Result<(), Error> {
    match state.roster.leg(leg)?.sip() {
        Some(_) => Err(Error::Conflict("the leg is a SIP call, whose offers go by SIP".into())),
        None => Ok(()),
    }
}

impl Bridge {
    /// Answers a leg's new offer. Without `latch`, the leg latches if it did before.
    pub async fn renegotiate(
        &self,
        conference: &str,
        leg: &str,
        offer: &Offer,
        latch: Option<bool>,
    ) -> Result<Description, Error> {
        let conference = self.conference(conference)?;
        let state = &mut *conference.lock().await?;
        check_is_no_call(state, leg)?;
        self.take_turn(state, leg, Turn::Offer(offer, latch)).await
    }

    /// Adds a plain leg for a peer that makes no offer. Returns its id, and the bridge's offer. Nothing flows
    /// until [`Self::take_answer`].
    pub async fn join_by_offering(
        &self,
        conference: &str,
        applicant: Applicant,
        options: OfferOptions,
    ) -> Result<(String, Description), Error> {
        let codecs = self.conference(conference)?.summary().await?.settings.video_codecs;
        let placeholder = self.negotiator.placeholder(options, applicant.policy(codecs))?;
        let (leg, _) = self.join(conference, &placeholder, applicant).await?;
        let conference = self.conference(conference)?;
        let state = &mut *conference.lock().await?;
        match self.make_offer(state, &leg, options) {
            Ok(offer) => Ok((leg, offer)),
            Err(error) => self.end_legs(state, &[leg], Exit::Deleted).await.and(Err(error)),
        }
    }

    /// Makes a plain leg a new offer. Its media goes on as it is until [`Self::take_answer`].
    pub async fn offer(
        &self,
        conference: &str,
        leg: &str,
        options: OfferOptions,
    ) -> Result<Description, Error> {
        let conference = self.conference(conference)?;
        let state = &mut *conference.lock().await?;
        check_is_no_call(state, leg)?;
        self.make_offer(state, leg, options)
    }

    /// Takes a leg's answer to the bridge's last offer.
    pub async fn take_answer(
        &self,
        conference: &str,
        leg: &str,
        answer: &Offer,
    ) -> Result<(), Error> {
        let conference = self.conference(conference)?;
        let state = &mut *conference.lock().await?;
        check_is_no_call(state, leg)?;
        self.take_turn(state, leg, Turn::Answer(answer)).await.map(drop)
    }

    pub(super) fn make_offer(
        &self,
        state: &mut ConferenceState,
        leg: &str,
        options: OfferOptions,
    ) -> Result<Description, Error> {
        let (others, settings) = (state.roster.receivers(Some(leg)), state.definition.settings());
        let own = state.roster.leg_mut(leg)?;
        own.make_offer(options, settings.video_codecs, &self.negotiator, |draft| {
            draft.steer(|| others, &settings)
        })
    }

    /// Puts it in force. Returns the bridge's answer, which is of use only after an offer.
    pub(super) async fn take_turn(
        &self,
        state: &mut ConferenceState,
        leg: &str,
        turn: Turn<'_>,
    ) -> Result<Description, Error> {
        let ConferenceState { definition, roster, listeners, .. } = state;
        let (Self { negotiator, store, engine, .. }, settings) = (self, definition.settings());
        let (codecs, own, fitted) = (settings.video_codecs, roster.leg_mut(leg)?, &mut None);
        let took = own.capabilities().cloned();
        let (said, mut draft) = match turn {
            Turn::Offer(offer, latch) => (offer, own.draft(offer, codecs, latch, negotiator)?),
            Turn::Answer(answer) => {
                let (said, draft) = own.draft_for_answer(answer, codecs, negotiator)?;
                (&*fitted.insert(said), draft)
            }
        };
        draft.steer(|| roster.receivers(Some(leg)), &settings);
        let (own, conference) = (roster.leg_mut(leg)?, definition.id());
        let answer = own.renegotiate(said, draft, codecs, negotiator, store, engine).await?;
        // Other nodes learn of it with an event.
        if self.cluster.is_some() && own.capabilities() != took.as_ref() {
            let changed = Event::Changed(own.member().clone());
            self.publisher.publish_about(own, conference, listeners, &changed);
        }
        tracing::info!(target: log::OFFERS, conference, leg, "leg renegotiated");
        Ok(answer)
    }

    /// Takes the ICE credentials in a WHIP client's PATCH. It fails with [`Error::Stale`] unless
    /// `is_current` holds of the bridge's ufrag. If they restart ICE, returns the answer as it now is.
    pub async fn update_ice(
        &self,
        conference: &str,
        leg: &str,
        credentials: Option<IceCredentials>,
        is_current: impl FnOnce(&str) -> bool,
    ) -> Result<Option<Description>, Error> {
        let conference = self.conference(conference)?;
        let mut state = conference.lock().await?;
        let leg = state.roster.leg_mut(leg)?;
        leg.update_ice(credentials, is_current, &self.negotiator, &self.engine).await
    }
}
