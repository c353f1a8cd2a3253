//! Answers the offers of new legs and of old ones.

use std::collections::BTreeMap;

use trestle_conference::negotiate::{self, Agreement, LegKind, Rights};
use trestle_conference::{Exit, VideoCodecs};
use trestle_wire::sdp::{Description, IceCredentials};

use super::conferences::{Conference, State};
use super::events::{Event, Member};
use super::legs::LegRecord;
use super::plain::Earlier;
use super::saving::{self, Saved};
use super::tokens::{Proof, since_epoch};
use super::webrtc::Ends;
use super::{Bridge, Error};
use crate::random;
use crate::store::{Change, records};
use crate::worker::{Handshake, NewLeg, Offer};

/// Who makes a new leg, and on what footing.
pub(crate) struct Applicant {
    pub(crate) name: Option<String>,
    pub(crate) rights: Rights,
    pub(crate) latch: bool,
    /// For a participant, what it will show to act on the leg. `None` for an admin.
    pub(crate) proof: Option<Proof>,
    /// Refuse the offer rather than reject some of its audio or video.
    pub(crate) all_or_nothing: bool,
}

/// An offer, and how it was written.
pub(crate) struct OfferText {
    pub(crate) description: Description,
    pub(crate) text: String,
}

/// A leg that has been answered, and is yet to be put on its worker.
pub(super) struct Admission {
    pub(super) id: String,
    pub(super) order: u64,
    pub(super) worker: usize,
    pub(super) applicant: Applicant,
    pub(super) offer: Offer,
    pub(super) agreement: Agreement,
    pub(super) ends: Option<Ends>,
    pub(super) saved: Option<Saved>,
    /// It is in the store already, and nobody is told of it again.
    pub(super) restored: bool,
}

/// What an answer depends on, besides the offers.
#[derive(Clone, Copy)]
struct Footing {
    rights: Rights,
    codecs: VideoCodecs,
    by_participant: bool,
    latch: bool,
}

impl Bridge {
    /// Answers an offer with a new leg. Returns its id and the answer.
    pub(crate) async fn join(
        &self,
        conference: &str,
        offer: &OfferText,
        applicant: Applicant,
    ) -> Result<(String, Description), Error> {
        let joined = self.try_join(conference, offer, applicant).await;
        self.metrics.joins_refused.inc_by(matches!(joined, Err(Error::Exhausted(_))).into());
        joined
    }

    async fn try_join(
        &self,
        conference: &str,
        OfferText { description, text }: &OfferText,
        applicant: Applicant,
    ) -> Result<(String, Description), Error> {
        let conference = self.conference(conference)?;
        let codecs = conference.summary().await?.settings.video_codecs;
        let by_participant = applicant.proof.is_some();
        let footing =
            Footing { rights: applicant.rights, codecs, by_participant, latch: applicant.latch };
        let agreement = self.agree(description, None, footing)?;
        if applicant.all_or_nothing && !agreement.declined.is_empty() {
            return Err(Error::Refused(agreement.declined.join("; ")));
        }
        let state = &mut *conference.lock().await?;
        applicant.proof.iter().try_for_each(|proof| conference.keys().still_admit(proof))?;
        let (worker, latch) = (self.place(state, agreement.kind)?, applicant.latch);
        let (agreement, ends, offer) =
            self.complete(worker, description, agreement, None, latch)?;
        let (id, answer, order) = (
            random::hex::<8>(),
            agreement.answer.clone(),
            (state.joins + 1).max(since_epoch().as_micros() as u64),
        );
        let saved = (self.store.is_kept() && agreement.kind == LegKind::Plain).then(|| {
            let (offer, answer) = (saving::without_keys(text), saving::answer(&agreement, codecs));
            let leg = records::Leg {
                order,
                name: applicant.name.clone(),
                latch,
                offer,
                answer,
                ..<_>::default()
            };
            Saved { leg, ..Saved::default() }
        });
        let admission = Admission {
            id: id.clone(),
            order,
            worker,
            applicant,
            offer,
            agreement,
            ends,
            saved,
            restored: false,
        };
        self.admit(&conference, state, admission).await?;
        Ok((id, answer))
    }

    pub(super) async fn admit(
        &self,
        conference: &Conference,
        state: &mut State,
        admission: Admission,
    ) -> Result<(), Error> {
        let Admission { id, order, worker, applicant, offer, agreement, ends, mut saved, restored } =
            admission;
        let Applicant { name, rights, latch, proof, .. } = applicant;
        let transport = ends
            .as_ref()
            .map(|ends| (self.transport(ends), Handshake::begin(&self.metrics.handshakes)));
        let new = NewLeg { id: id.clone(), name: name.clone(), offer, transport };
        let (room, earlier) = (self.room_on(conference, state, worker).await?, saved.clone());
        let joined = self.workers[worker].call(move |w| {
            let Some(leg) = w.join(room, new)? else { return Ok(None) };
            Ok(Some((leg, earlier.map(|earlier| earlier.resume(w, leg)))))
        });
        let (leg, position) = joined
            .await?
            .map_err(cannot_watch)?
            .ok_or_else(|| Error::NoConference(conference.id.clone()))?;
        if let Some((saved, position)) = saved.as_mut().zip(position) {
            saved.position = position;
            let position = Change::position(&conference.id, &id, &saved.position);
            if restored {
                self.store.commit_later([position]);
            } else if let Err(error) =
                self.store.commit([Change::leg(&conference.id, &id, &saved.leg), position]).await
            {
                self.workers[worker]
                    .call(move |w| w.with(room, |c, io| c.leave(leg.key, Exit::Deleted, io)))
                    .await?;
                return self.shrink(conference, state).await.and(Err(error.into()));
            }
        }
        let member = Member { leg: id.clone(), name, sources: Vec::new() };
        let joined = Event::Joined(member.clone());
        let (seats, saved) = (BTreeMap::new(), saved.map(Box::new));
        let record = LegRecord {
            worker,
            leg,
            order,
            agreement,
            ends,
            latch,
            rights,
            proof,
            member,
            seats,
            saved,
            paid_off: std::time::Instant::now(),
        };
        state.legs.insert(id.clone(), record);
        if !restored {
            self.announce(conference, state, &joined);
        }
        state.joins = order;
        state.count_legs(worker, 1);
        self.workers[worker].add_weight();
        self.metrics.legs.inc();
        self.metrics.legs_joined.inc();
        tracing::info!(conference = conference.id, leg = id, worker, restored, "leg joined");
        self.cascade(conference, state).await
    }

    /// Answers a leg's new offer. Without `latch`, the leg latches if it did before.
    pub(crate) async fn renegotiate(
        &self,
        conference: &str,
        id: &str,
        OfferText { description: offer, text }: &OfferText,
        latch: Option<bool>,
    ) -> Result<Description, Error> {
        let conference = self.conference(conference)?;
        let mut state = conference.lock().await?;
        let codecs = state.settings.video_codecs;
        let record = state.leg_mut(id)?;
        let (leg, latch) = (record.leg, latch.unwrap_or(record.latch));
        let by_participant = record.proof.is_some();
        let footing = Footing { rights: record.rights, codecs, by_participant, latch };
        let agreement = self.agree(offer, Some(&record.agreement), footing)?;
        let (agreement, ends, offer) =
            self.complete(record.worker, offer, agreement, Some(record), latch)?;
        let mut controls = None;
        if let Some(saved) = &mut record.saved {
            let (offer, answer) = (saving::without_keys(text), saving::answer(&agreement, codecs));
            let mut leg = records::Leg { latch, offer, answer, ..saved.leg.clone() };
            if record.agreement.terms.needs_offer {
                controls = Some(leg.controls.clone());
            } else {
                leg.controls.keep_for(&record.agreement, &agreement);
            }
            self.store.commit([Change::leg(&conference.id, id, &leg)]).await?;
            saved.leg = leg;
        }
        let found =
            self.workers[record.worker].call(move |worker| worker.renegotiate(leg, offer)).await?;
        found.map_err(cannot_watch)?.then_some(()).ok_or_else(|| Error::NoLeg(id.to_owned()))?;
        if let Some(ends) = ends {
            self.set_ends(record, ends).await?;
        }
        if let Some(controls) = controls {
            self.enforce(record, controls).await?;
        }
        let has_slot = |index: &usize| {
            agreement.terms.lines[*index].as_ref().is_some_and(|line| line.direction.receives())
        };
        record.seats.retain(|index, _| has_slot(index));
        (record.agreement, record.latch) = (agreement, latch);
        tracing::info!(conference = conference.id, leg = id, "leg renegotiated");
        Ok(record.agreement.answer.clone())
    }

    /// Takes the credentials of a WHIP client's PATCH, if `is_current` holds of the bridge's ufrag.
    /// If they restart ICE, returns the answer as it now is.
    pub(crate) async fn patch_ice(
        &self,
        (conference, id): (&str, &str),
        credentials: Option<IceCredentials>,
        is_current: impl FnOnce(&str) -> bool,
    ) -> Result<Option<Description>, Error> {
        let conference = self.conference(conference)?;
        let mut state = conference.lock().await?;
        let record = state.leg_mut(id)?;
        let ends = record
            .ends
            .as_ref()
            .filter(|ends| is_current(&ends.local.ufrag))
            .ok_or(Error::Stale)?;
        let Some(credentials) = credentials.filter(|new| *new != ends.remote.ice) else {
            return Ok(None);
        };
        let ends = ends.with_peer(credentials, record.worker);
        self.describe_transport(&ends, &mut record.agreement.answer)?;
        self.set_ends(record, ends).await?;
        Ok(Some(record.agreement.answer.clone()))
    }

    async fn set_ends(&self, record: &mut LegRecord, ends: Ends) -> Result<(), Error> {
        let (leg, local) = (record.leg, ends.local.clone());
        let restarts = record.ends.replace(ends).is_some_and(|old| old.local != local);
        if restarts
            && !self.workers[record.worker]
                .call(move |worker| worker.restart_ice(leg, local))
                .await?
        {
            return Err(Error::NoLeg(record.member.leg.clone()));
        }
        Ok(())
    }

    /// Answers as far as media goes, for the m-lines that the bridge can reach.
    fn agree(
        &self,
        offer: &Description,
        previous: Option<&Agreement>,
        footing: Footing,
    ) -> Result<Agreement, Error> {
        if LegKind::of(offer) == LegKind::WebRtc {
            return agree_on_media(offer, previous, footing);
        }
        // Plain RTP goes wherever an offer says, with no check that anyone there wants it.
        if footing.by_participant {
            return Err(Error::Forbidden(
                "participants may offer only WebRTC; plain RTP legs are added on the admin port",
            ));
        }
        let earlier = previous.map(|previous| &previous.answer);
        let (offer, mut reasons) =
            self.network.without_unreachable(offer, earlier, footing.latch)?;
        match agree_on_media(&offer, previous, footing) {
            Ok(mut agreement) => {
                agreement.declined.append(&mut reasons);
                Ok(agreement)
            }
            Err(Error::Refused(why)) => {
                reasons.push(why);
                Err(Error::Refused(reasons.join("; ")))
            }
            Err(other) => Err(other),
        }
    }

    /// Adds the transport's part to an answer.
    fn complete(
        &self,
        worker: usize,
        offer: &Description,
        mut agreement: Agreement,
        previous: Option<&LegRecord>,
        latch: bool,
    ) -> Result<(Agreement, Option<Ends>, Offer), Error> {
        let (mut ends, mut lines) = (None, Vec::new());
        match agreement.kind {
            LegKind::Plain => {
                let previous = previous.map_or(Earlier::Nowhere, |previous| {
                    Earlier::Answer(&previous.agreement.answer)
                });
                lines = self.network.address(offer, &mut agreement.answer, previous, latch)?;
            }
            LegKind::WebRtc => {
                let new =
                    Ends::new(offer, previous.and_then(|previous| previous.ends.as_ref()), worker)?;
                self.describe_transport(ends.insert(new), &mut agreement.answer)?;
            }
        }
        let offer = Offer { terms: agreement.terms.clone(), lines };
        Ok((agreement, ends, offer))
    }
}

fn agree_on_media(
    offer: &Description,
    previous: Option<&Agreement>,
    Footing { rights, codecs, .. }: Footing,
) -> Result<Agreement, Error> {
    let rng = &mut fastrand::Rng::with_seed(random::seed());
    let agreement = negotiate::answer_with(offer, previous, (rights, codecs), rng)
        .map_err(|refusal| Error::Refused(refusal.0))?;
    let flows = |media: &trestle_wire::sdp::Media| {
        media.port != 0 && (media.direction.sends() || media.direction.receives())
    };
    if previous.is_none() && rights != Rights::ALL && !agreement.answer.media.iter().any(flows) {
        return Err(Error::Forbidden(match rights.publish {
            true => "the offer sends nothing, and receiving is not allowed here",
            false => "the offer receives nothing, and sending is not allowed here",
        }));
    }
    Ok(agreement)
}

fn cannot_watch(error: std::io::Error) -> Error {
    Error::Exhausted(format!("cannot watch more sockets: {error}"))
}
