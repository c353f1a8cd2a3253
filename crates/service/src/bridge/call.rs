//! The media of one SIP call, from its first offer to its end.
//!
//! A call is answered, and holds its ports, before it is a leg. Until it enters, no worker has it: nothing is
//! sent to it, nobody is told of it, and nothing of it is stored.

use std::net::{IpAddr, UdpSocket};
use std::sync::Arc;

use serde_json::Value;
use tokio::sync::mpsc;
use trestle_conference::view::SipView;
use trestle_conference::{Bookmark, Exit, LineTerms};
use trestle_engine::PortLease;
use trestle_transport::plain::PlainSession;
use trestle_wire::payload::Kind;
use trestle_wire::sdp::Description;

use super::Bridge;
use super::offers::Turn;
use crate::capacity::answer_bytes;
use crate::directory::{Conference, ConferenceState};
use crate::error::Error;
use crate::negotiation::{Answered, Offer, OfferOptions, OwnOffer};
use crate::persistence::SavedLeg;

use crate::roster::{Admission, Applicant};
use crate::signalling::{CallLink, Signal};
use crate::store::records;
use crate::waiting_room::Verdict;

/// A SIP call's hold on a conference.
#[non_exhaustive]
pub struct Call {
    bridge: Arc<Bridge>,
    conference: Arc<Conference>,
    id: String,
    /// `None` once it is a leg.
    outside: Option<Box<Outside>>,
}

struct Outside {
    applicant: Applicant,
    /// What the peer last said, and what came of it.
    settled: Option<(Offer, Answered)>,
    own_offer: Option<Box<OwnOffer>>,
}

/// The audio m-line of a call that has yet to enter.
#[non_exhaustive]
pub struct AudioPort {
    /// The index of the m-line.
    pub line: usize,
    /// What was agreed for it.
    pub terms: Arc<LineTerms>,
    /// Its RTP socket. It must be dropped before the call enters.
    pub socket: UdpSocket,
    /// Its addresses and keys.
    pub session: PlainSession,
}

/// What a call brings with it as it enters.
#[derive(Default)]
#[non_exhaustive]
pub struct Entry {
    /// Its far end.
    pub party: SipView,
    /// What would take the call up after a restart. Without it, the leg is not stored.
    pub dialog: Option<Value>,
    /// Where the numbers stand of the audio that it has been sent. With this, what it has sent so far is dropped.
    pub waited: Option<Bookmark>,
}

/// A call that was stored by an earlier run, and whose leg is back.
#[non_exhaustive]
pub struct RestoredCall {
    /// The call.
    pub call: Call,
    /// As it was last saved.
    pub dialog: Value,
    /// What it is to act on.
    pub signals: mpsc::Receiver<Signal>,
}

impl Call {
    /// `id` is the one that its leg will have. Fails if the bridge would not take a leg of this applicant.
    pub async fn new(
        bridge: Arc<Bridge>,
        conference: &str,
        id: String,
        applicant: Applicant,
    ) -> Result<Self, Error> {
        // While Redis is away, the next check says so.
        _ = bridge.follow(&[conference], false).await;
        bridge.check_admits(conference, &applicant).await?;
        let outside = Some(Outside { applicant, settled: None, own_offer: None }.into());
        Ok(Self { conference: bridge.conference(conference)?, bridge, id, outside })
    }

    /// Takes up the calls whose legs were restored.
    pub async fn restored(bridge: &Arc<Bridge>) -> Vec<RestoredCall> {
        let mut all = Vec::new();
        for conference in bridge.conferences() {
            let Ok(mut state) = conference.lock().await else { continue };
            all.extend(state.roster.legs_mut().filter_map(|leg| {
                let (dialog, id) = (leg.saved()?.dialog()?.clone(), leg.id().to_owned());
                let call = Self {
                    bridge: bridge.clone(),
                    conference: conference.clone(),
                    id,
                    outside: None,
                };
                Some(RestoredCall { call, dialog, signals: leg.open_signals()? })
            }));
        }
        all
    }

    /// The id that its leg has, or will have.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Its conference.
    pub fn conference(&self) -> &Arc<Conference> {
        &self.conference
    }

    /// Answers an offer of the peer's. One of the bridge's that is pending is withdrawn.
    pub async fn answer(&mut self, offer: &Offer) -> Result<Description, Error> {
        self.take(Turn::Offer(offer, None)).await
    }

    /// Takes the peer's answer to the last [`Self::offer`].
    pub async fn take_answer(&mut self, answer: &Offer) -> Result<(), Error> {
        self.take(Turn::Answer(answer)).await.map(drop)
    }

    async fn take(&mut self, turn: Turn<'_>) -> Result<Description, Error> {
        let (state, negotiator) = (&mut *self.conference.lock().await?, &self.bridge.negotiator);
        let Some(outside) = self.outside.as_deref_mut() else {
            if matches!(turn, Turn::Offer(..)) {
                state.roster.limit_changes(Some(&self.id), &self.id)?;
            }
            return self.bridge.take_turn(state, &self.id, turn).await;
        };
        let settings = state.definition.settings();
        let previous = outside.settled.as_ref().map(|(_, answered)| &answered.negotiated);
        let policy = outside.applicant.policy(settings.video_codecs);
        let (said, mut draft) = match turn {
            Turn::Offer(offer, _) => (offer.clone(), negotiator.draft(offer, previous, policy)?),
            Turn::Answer(answer) => {
                negotiator.draft_for_answer(&mut outside.own_offer, answer, previous, policy)?
            }
        };
        draft.steer(|| state.roster.receivers(None), &settings);
        let mut answered = negotiator.complete(draft, &said, previous, 0)?;
        outside.settled.take().into_iter().for_each(|(_, old)| answered.media.inherit(old.media));
        let answer = answered.negotiated.agreement.answer.clone();
        (outside.settled, outside.own_offer) = (Some((said, answered)), None);
        Ok(answer)
    }

    /// Makes the peer an offer.
    pub async fn offer(&mut self, options: OfferOptions) -> Result<Description, Error> {
        let state = &mut *self.conference.lock().await?;
        let Some(outside) = self.outside.as_deref_mut() else {
            return self.bridge.make_offer(state, &self.id, options);
        };
        let settings = state.definition.settings();
        let previous = outside.settled.as_mut().map(|(_, answered)| &mut answered.negotiated);
        let policy = outside.applicant.policy(settings.video_codecs);
        let offer = self.bridge.negotiator.offer(previous, options, policy, |draft| {
            draft.steer(|| state.roster.receivers(None), &settings);
        })?;
        Ok(outside.own_offer.insert(offer.into()).description().clone())
    }

    /// `None` unless it has audio and has yet to enter.
    pub fn audio_port(&self) -> Option<AudioPort> {
        let (_, Answered { negotiated, media }) = self.outside.as_ref()?.settled.as_ref()?;
        let mut lines = negotiated.agreement.terms.accepted();
        let (line, terms) = lines.find(|(_, terms)| terms.kind == Kind::Audio)?;
        let (socket, session) = media.line(line)?.borrow()?;
        Some(AudioPort { line, terms: terms.clone(), socket, session })
    }

    /// A port for its floor control with `peer`, and the address to bind it on.
    pub fn lease_port(
        &self,
        peer: IpAddr,
        stored: Option<u16>,
    ) -> Result<(IpAddr, PortLease), Error> {
        self.bridge.negotiator.lease(peer, stored)
    }

    /// If the conference is locked to this `party`, has it wait for a host.
    pub async fn wait_if_locked(&self, party: &SipView) -> Result<Option<Verdict>, Error> {
        let state = &mut *self.conference.lock().await?;
        let is_locked = state.definition.settings().house_rules.locked && !party.dialled;
        match self.outside.as_ref().filter(|_| is_locked && !state.waiting.take_remembered(party)) {
            Some(outside) => Ok(Some(self.bridge.enter_waiting_room(state, &outside.applicant)?.1)),
            None => Ok(None),
        }
    }

    /// Makes it a leg. No offer may be pending. After an error the call is over.
    pub async fn enter(&mut self, entry: Entry) -> Result<mpsc::Receiver<Signal>, Error> {
        let (bridge, state) = (&self.bridge, &mut *self.conference.lock().await?);
        let Some(Outside { applicant, settled: Some((said, answered)), .. }) =
            self.outside.take().map(|it| *it)
        else {
            return Err(Error::Conflict("the call has no media yet".into()));
        };
        let (Entry { party, dialog, waited }, negotiated) = (entry, &answered.negotiated);
        let bytes =
            answer_bytes(negotiated.agreement.answer.media.iter().map(|it| it.formats.len()));
        let worker = bridge.count_refusal(bridge.place_leg(state, &applicant))?;
        let holding = bridge.capacity.claim(&state.places, &applicant.claimant(state.id()), bytes);
        let (holding, order) = (bridge.count_refusal(holding)?, state.roster.next_order());

        let stored = dialog.zip(negotiated.reach.caller).filter(|_| bridge.store.is_enabled());
        let saved = stored.map(|(dialog, caller)| {
            let call = Some(records::Call::new(caller, party.clone(), dialog));
            let leg = records::Leg { order, name: applicant.name.clone(), call, ..<_>::default() };
            let record =
                SavedLeg::record(leg, &said, negotiated, state.definition.settings().video_codecs);
            SavedLeg::new(state.id(), &self.id, record, <_>::default())
        });
        if waited.is_some() {
            answered.media.discard_received();
        }
        let mut link = CallLink::new(party);
        let signals = link.open();
        let admission = Admission {
            id: self.id.clone(),
            order,
            worker,
            applicant,
            answered,
            holding,
            locks: <_>::default(),
            transport: None,
            saved,
            restored: false,
            call: Some(link),
            bookmark: waited,
        };
        bridge.admit(state, admission).await?;
        Ok(signals)
    }

    /// Stores what would now take it up after a restart, if its leg is stored.
    pub async fn save(&self, dialog: Value) -> Result<(), Error> {
        let mut state = self.conference.lock().await?;
        match state.roster.leg_mut(&self.id)?.saved_mut() {
            Some(saved) => Ok(saved.save_dialog(&self.bridge.store, dialog).await?),
            None => Ok(()),
        }
    }

    /// Asks the senders of all the video that it is sent for a key frame, through their limiters.
    pub async fn refresh_pictures(&self) -> Result<(), Error> {
        let leg = self.conference.lock().await?.roster.leg(&self.id)?.reference();
        let asked = self
            .bridge
            .engine
            .with_leg(leg, |conference, leg, io| conference.refresh_pictures(leg, io.now));
        Ok(asked.await.map(drop)?)
    }

    /// Mutes its sound, or unmutes it unless that is locked.
    pub async fn toggle_mute(&self) -> Result<(), Error> {
        self.conference.lock().await?.roster.limit_changes(Some(&self.id), &self.id)?;
        let sources = self.bridge.leg(self.conference.id(), &self.id).await?.sources;
        match sources.iter().find(|source| source.kind == Kind::Audio.name()) {
            Some(voice) => self.set_muted(voice.index, !voice.muted).await,
            None => Ok(()),
        }
    }

    /// Mutes or unmutes the source on m-line `line`, as a participant does its own.
    pub async fn set_muted(&self, line: usize, muted: bool) -> Result<(), Error> {
        self.bridge.set_muted(self.conference.id(), &self.id, line, muted).await.map(drop)
    }

    /// Ends its leg, if it has one, and frees its ports.
    pub async fn end(&mut self, exit: Exit) {
        if self.outside.take().is_none()
            && let Ok(mut state) = self.conference.lock().await
        {
            let state: &mut ConferenceState = &mut state;
            // It fails if the leg has ended already.
            _ = self.bridge.end_legs(state, std::slice::from_ref(&self.id), exit).await;
        }
    }
}
