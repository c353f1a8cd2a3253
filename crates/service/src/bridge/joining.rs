//! New legs, and restored ones.

use std::collections::BTreeMap;

use trestle_conference::Exit;
use trestle_conference::negotiate::LegKind;
use trestle_wire::sdp::Description;

use super::Bridge;
use crate::capacity::answer_bytes;
use crate::directory::ConferenceState;
use crate::error::Error;
use crate::events::{Event, Reason};
use crate::negotiation::Offer;
use crate::persistence::SavedLeg;
use crate::roster::{Admission, Applicant};
use crate::signalling::CallLink;
use crate::store::{Change, records};
use crate::tokens::MuteLocks;
use crate::{log, random};

impl Bridge {
    /// Fails if the bridge would refuse any offer of this applicant, so that it need not be read. A crowd
    /// that is turned away then costs those who are in little.
    pub async fn check_admits(&self, conference: &str, applicant: &Applicant) -> Result<(), Error> {
        let found = self.conference(conference)?;
        let state = found.lock().await?;
        let (claimant, least) = (applicant.claimant(conference), answer_bytes([].into_iter()));
        let checked = self.place_leg(&state, applicant);
        self.count_refusal(
            checked.and_then(|_| self.capacity.check(&state.places, &claimant, least)),
        )
    }

    pub(super) fn count_refusal<T>(&self, result: Result<T, Error>) -> Result<T, Error> {
        self.metrics.joins_refused.inc_by(matches!(result, Err(Error::Exhausted(_))).into());
        result
    }

    /// Answers an offer with a new leg. Returns its id and the answer.
    pub async fn join(
        &self,
        conference: &str,
        offer: &Offer,
        applicant: Applicant,
    ) -> Result<(String, Description), Error> {
        let limited = applicant.claims().filter(|claims| claims.max_legs.is_some()).cloned();
        let person = applicant.person().map(str::to_owned);
        let (leg, answer) =
            self.count_refusal(self.try_join(conference, offer, applicant).await)?;
        // Another node may have admitted a leg of the token at the same time. Whichever was published
        // later sees the other.
        if let Some((cluster, claims)) = self.cluster().zip(limited) {
            let (heard, found) = (cluster.catch_up().await, self.conference(conference)?);
            let state = &mut *found.lock().await?;
            if let Err(error) =
                heard.and_then(|()| state.roster.check_max_legs(&claims, person.as_deref()))
            {
                self.end_legs(state, &[leg], Reason::Displaced).await?;
                return Err(error);
            }
        }
        Ok((leg, answer))
    }

    async fn try_join(
        &self,
        conference: &str,
        offer: &Offer,
        mut applicant: Applicant,
    ) -> Result<(String, Description), Error> {
        let conference = self.conference(conference)?;
        let codecs = conference.summary().await?.settings.video_codecs;
        let mut draft = self.negotiator.draft(offer, None, applicant.policy(codecs))?;
        if applicant.all_or_nothing {
            draft.check_accepts_all()?;
        }
        let state = &mut *conference.lock().await?;
        // The token may have been revoked while its offer was on the way.
        applicant.proof().map(|proof| conference.keys().verify(proof.token())).transpose()?;
        let (kind, worker) = (draft.kind(), self.place_leg(state, &applicant)?);
        let (claimant, bytes) =
            (applicant.claimant(conference.id()), answer_bytes(draft.formats_by_line()));
        self.capacity.check(&state.places, &claimant, bytes)?;
        let begin = || self.handshakes.begin(applicant.holder(conference.id()), &draft);
        let (handshake, eviction) = (kind == LegKind::WebRtc).then(begin).transpose()?.unzip();
        draft.steer(|| state.roster.receivers(None), &state.definition.settings());
        let answered = self.negotiator.complete(draft, offer, None, worker)?;

        applicant.is_sole_leg = state.definition.settings().house_rules.locked;
        if let Some(person) = applicant.person().filter(|_| applicant.replaces()) {
            let earlier = state.roster.ids(|leg| leg.person() == Some(person));
            self.end_legs(state, &earlier, Reason::Replaced).await?;
        }
        // Last, so that nobody gives way to an offer that is then refused.
        let holding = self.capacity.claim(&state.places, &claimant, bytes)?;
        let locks = state.definition.standing(applicant.person()).unwrap_or_default().locks;

        let (id, order, negotiated) =
            (random::hex::<8>(), state.roster.next_order(), &answered.negotiated);
        let answer = negotiated.agreement.answer.clone();
        let saved = (self.store.is_enabled() && kind == LegKind::Plain).then(|| {
            let leg = records::Leg { order, name: applicant.name.clone(), ..<_>::default() };
            let record = SavedLeg::record(leg, offer, negotiated, codecs);
            SavedLeg::new(conference.id(), &id, record, <_>::default())
        });
        let ice = negotiated.ice.as_ref();
        let transport = ice.map(|ice| self.negotiator.transport(ice)).zip(handshake);
        let admission = Admission {
            id: id.clone(),
            order,
            worker,
            applicant,
            answered,
            holding,
            locks,
            transport,
            saved,
            restored: false,
            call: None,
            bookmark: None,
        };
        self.admit(state, admission).await?;
        if let Some(eviction) = eviction {
            self.handshakes.watch(state.roster.leg(&id)?.reference(), eviction);
        }
        Ok((id, answer))
    }

    /// The worker for a new leg, or why the bridge cannot take one.
    pub(super) fn place_leg(
        &self,
        state: &ConferenceState,
        applicant: &Applicant,
    ) -> Result<usize, Error> {
        if state.definition.standing(applicant.person()).is_some_and(|standing| standing.removed) {
            return Err(Error::Forbidden(
                "a host or an operator has removed you from the conference",
            ));
        }
        if state.definition.settings().house_rules.locked && applicant.is_newcomer() {
            return Err(Error::Locked);
        }
        self.cluster.as_ref().map_or(Ok(()), |cluster| cluster.check_online())?;
        if let Some(claims) = applicant.claims() {
            state.roster.check_max_legs(claims, applicant.person())?;
        }
        let why = if self.drain.is_active() {
            "the bridge is draining; try another, or try again later".into()
        } else if let Some(worker) = self.placement.worker_for_leg(&state.shards) {
            return Ok(worker);
        } else {
            "the bridge is past its capacity; try again later".into()
        };
        Err(Error::Exhausted(why))
    }

    pub(super) async fn admit(
        &self,
        state: &mut ConferenceState,
        admission: Admission,
    ) -> Result<(), Error> {
        let Admission { worker, restored, .. } = admission;
        let shard = self.shard_on(state, worker).await?;
        let leg = admission.start(shard, &self.engine).await?;
        let mut leg = leg.ok_or_else(|| Error::no_conference(state.id()))?;
        if let Some(saved) = leg.saved() {
            if restored {
                self.store.commit_later([saved.position_change()]);
            } else if let Err(error) = saved.insert(&self.store).await {
                leg.stop(Exit::Deleted, &self.engine).await?;
                return self.close_empty_shards(state).await.and(Err(error.into()));
            }
        }
        let member = leg.member().clone();
        self.capacity.watch(leg.reference(), leg.holding_mut());
        if !restored {
            let (conference, joined) = (state.definition.id(), Event::Joined(member.clone()));
            self.publisher.publish_about(&leg, conference, &mut state.listeners, &joined);
        }
        state.roster.insert(leg);
        state.shards.leg_joined(worker);
        self.metrics.legs.inc();
        self.metrics.legs_joined.inc();
        let (conference, leg) = (state.id(), member.leg);
        tracing::info!(target: log::OFFERS, conference, leg, worker, restored, "leg joined");
        self.warn_of_recording(state, &leg).await?;
        self.update_cascade(state).await
    }

    /// Brings back the stored legs of a conference. One that cannot come back is deleted.
    pub(super) async fn restore_legs(
        &self,
        state: &mut ConferenceState,
        legs: BTreeMap<String, records::Leg>,
        mut positions: BTreeMap<String, records::Position>,
    ) -> Result<(), Error> {
        let mut legs = Vec::from_iter(legs);
        legs.sort_by_key(|(_, record)| record.order);
        for (leg, record) in legs {
            let position = positions.remove(&leg).unwrap_or_default();
            if let Err(error) = self.restore_leg(state, leg.clone(), record, position).await {
                let conference = state.id();
                tracing::error!(
                    target: log::RESTORE,
                    conference,
                    leg,
                    "a stored leg is given up: {error:#}"
                );
                self.store.commit_later(Change::no_leg(conference, &leg));
            }
        }
        // Only now is every source there that a pin may name.
        for leg in state.roster.legs() {
            leg.enforce_saved_controls(&self.engine).await?;
        }
        Ok(())
    }

    async fn restore_leg(
        &self,
        state: &mut ConferenceState,
        id: String,
        record: records::Leg,
        position: records::Position,
    ) -> anyhow::Result<()> {
        let (order, applicant) =
            (record.order, Applicant::admin(record.name.clone(), record.latch));
        let call = record.call.as_ref().map(|call| CallLink::new(call.party.clone()));
        let saved = SavedLeg::new(state.id(), &id, record, position);
        let answered = saved.answer_again(&self.negotiator)?;
        let lines = answered.negotiated.agreement.answer.media.iter();
        let bytes = answer_bytes(lines.map(|media| media.formats.len()));
        let admission = Admission {
            id,
            order,
            applicant,
            answered,
            holding: self.capacity.reserve(&state.places, bytes),
            locks: MuteLocks::default(),
            worker: self.placement.worker_for_leg(&state.shards).unwrap_or(0),
            transport: None,
            saved: Some(saved),
            restored: true,
            call,
            bookmark: None,
        };
        Ok(self.admit(state, admission).await?)
    }
}
