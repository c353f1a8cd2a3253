//! Answers SDP offers. `trestle_conference::negotiate` agrees on the media, and this adds the
//! transport: addresses, ports and SDES keys for a plain leg, ICE and DTLS for a WebRTC leg.
//!
//! It takes two steps, since a leg's worker is chosen in between: [`Negotiator::draft`] and
//! [`Negotiator::complete`]. The answer to an offer of the bridge's takes the same two.

mod own_offer;
mod plain;
mod webrtc;

use std::net::{IpAddr, SocketAddr};

use trestle_conference::negotiate::{Agreement, Answerer, Ask, LegKind, Receivers, Rights};
use trestle_conference::{Settings, VideoCodecs};
use trestle_engine::{LegMedia, PortLease, PortPool, Registry};
use trestle_transport::dtls::Identity;
use trestle_transport::webrtc::Transport;
use trestle_wire::sdp::{Description, Media};

pub use own_offer::OfferOptions;
pub(crate) use own_offer::OwnOffer;
pub(crate) use plain::Reach;
pub(crate) use webrtc::IceSession;
pub use webrtc::ice_candidates;

use crate::config::Config;
use crate::error::Error;
use crate::random;
use plain::{PlainEndpoint, Previous, Routes};
use webrtc::WebRtcEndpoint;

/// An SDP offer, or the answer to one of the bridge's.
#[derive(Clone)]
#[non_exhaustive]
pub struct Offer {
    description: Description,
    text: String,
}

impl Offer {
    /// `description` is what `text` parses to.
    pub fn new(description: Description, text: String) -> Self {
        Self { description, text }
    }

    /// What it says.
    pub fn description(&self) -> &Description {
        &self.description
    }

    /// The offer as it was written.
    pub fn text(&self) -> &str {
        &self.text
    }
}

/// What an answer depends on, besides the offers.
#[derive(Clone, Copy)]
pub(crate) struct Policy {
    pub(crate) rights: Rights,
    pub(crate) codecs: VideoCodecs,
    pub(crate) by_participant: bool,
    pub(crate) reach: Reach,
}

/// An answer that has no transport yet, and holds no ports.
pub(crate) struct Draft {
    agreement: Agreement,
    asks: Vec<Ask>,
    routes: Routes,
    reach: Reach,
    /// The bridge's offer, if what this is drafted from is the peer's answer to one.
    follows: Option<Box<OwnOffer>>,
}

impl Draft {
    fn new(agreement: Agreement, routes: Routes, reach: Reach) -> Self {
        Self { agreement, asks: Vec::new(), routes, reach, follows: None }
    }

    pub(crate) fn kind(&self) -> LegKind {
        self.agreement.kind
    }

    /// Has it ask a plain sender only for video that the `others` can take.
    pub(crate) fn steer(&mut self, others: impl FnOnce() -> Receivers, settings: &Settings) {
        if self.agreement.can_be_steered() {
            self.asks = self.agreement.asks(&others(), settings);
            if let Some(offer) = &self.follows {
                self.asks.iter_mut().for_each(|ask| ask.keep_bitrate_of(offer.asks()));
            }
            self.agreement.ask_for(&self.asks);
        }
    }

    /// How many formats each m-line of the answer has.
    pub(crate) fn formats_by_line(&self) -> impl Iterator<Item = usize> {
        self.agreement.answer.media.iter().map(|media| media.formats.len())
    }

    /// Fails if it rejects any audio or video.
    pub(crate) fn check_accepts_all(&self) -> Result<(), Error> {
        match &self.agreement.declined[..] {
            [] => Ok(()),
            reasons => Err(Error::Refused(reasons.join("; "))),
        }
    }
}

/// The outcome of an offer and its answer, which the leg's next offer builds on.
pub(crate) struct Negotiated {
    pub(crate) agreement: Agreement,
    pub(crate) asks: Vec<Ask>,
    /// `None` for a plain leg.
    pub(crate) ice: Option<IceSession>,
    pub(crate) reach: Reach,
    /// What a plain peer last said.
    remote: Option<Box<Description>>,
    /// What that answered, unless it was an offer.
    own_offer: Option<Box<Description>>,
}

impl Negotiated {
    pub(crate) fn own_offer(&self) -> Option<&Description> {
        self.own_offer.as_deref()
    }

    fn of_plain_leg(
        mut agreement: Agreement,
        asks: Vec<Ask>,
        reach: Reach,
        remote: &Description,
        own_offer: Option<Description>,
    ) -> Self {
        own_offer.iter().for_each(|offer| agreement.receive_as_offered(offer));
        if reach.caller.is_some() {
            agreement.use_signalling();
        }
        let (remote, own_offer) = (Some(remote.clone().into()), own_offer.map(Box::new));
        Self { agreement, asks, ice: None, reach, remote, own_offer }
    }
}

/// What is stored of a plain leg's last exchange, besides the peer's description.
pub(crate) struct Stored {
    pub(crate) agreement: Agreement,
    pub(crate) asks: Vec<Ask>,
    pub(crate) ports: Vec<Option<u16>>,
    pub(crate) reach: Reach,
    pub(crate) own_offer: Option<Description>,
}

/// A complete answer, and what the leg's worker needs to act on it.
pub(crate) struct Answered {
    pub(crate) negotiated: Negotiated,
    pub(crate) media: LegMedia,
}

pub(crate) struct Negotiator {
    plain: PlainEndpoint,
    webrtc: WebRtcEndpoint,
}

impl Negotiator {
    /// `port` is the bound WebRTC port.
    pub(crate) fn new(
        config: &Config,
        port: SocketAddr,
        identity: Identity,
        registry: &Registry,
    ) -> Self {
        let ports = PortPool::new(config.rtp_ports, registry);
        Self {
            plain: PlainEndpoint::new(config.media.ip(), config.public_ips.clone(), ports),
            webrtc: WebRtcEndpoint::new(config, port, identity),
        }
    }

    /// Agrees on the media of those m-lines that the bridge can reach.
    pub(crate) fn draft(
        &self,
        offer: &Offer,
        previous: Option<&Negotiated>,
        policy: Policy,
    ) -> Result<Draft, Error> {
        let (offer, reach) = (&offer.description, policy.reach);
        let agreed = previous.map(|previous| &previous.agreement);
        if LegKind::of(offer) == LegKind::WebRtc {
            if reach.caller.is_some() {
                return Err(Error::Refused(
                    "a SIP call takes RTP, or SRTP with SDES keys, and not DTLS".into(),
                ));
            }
            return Ok(Draft::new(
                agree_on_media(offer, agreed, policy)?,
                Routes::default(),
                reach,
            ));
        }
        // Plain RTP goes wherever an offer says, with no check that anyone there wants it.
        if policy.by_participant {
            return Err(Error::Forbidden(
                "participants may offer only WebRTC; plain RTP legs are added on the admin port",
            ));
        }
        let mut offer = offer.clone();
        let (routes, mut reasons) = self.plain.route(&mut offer, Previous::of(agreed), reach)?;
        match agree_on_media(&offer, agreed, policy) {
            Ok(mut agreement) => {
                agreement.declined.append(&mut reasons);
                Ok(Draft::new(agreement, routes, reach))
            }
            Err(Error::Refused(why)) => {
                reasons.push(why);
                Err(Error::Refused(reasons.join("; ")))
            }
            Err(other) => Err(other),
        }
    }

    /// Adds the transport, for a leg on `worker`.
    pub(crate) fn complete(
        &self,
        draft: Draft,
        offer: &Offer,
        previous: Option<&Negotiated>,
        worker: usize,
    ) -> Result<Answered, Error> {
        let Draft { mut agreement, asks, routes, reach, follows } = draft;
        let offer = &offer.description;
        if agreement.kind == LegKind::WebRtc {
            let previous = previous.and_then(|previous| previous.ice.as_ref());
            let ice = IceSession::new(offer, previous, worker)?;
            self.webrtc.describe(&ice, &mut agreement.answer)?;
            let (media, ice) = (LegMedia::new(agreement.terms.clone(), Vec::new()), Some(ice));
            let negotiated =
                Negotiated { agreement, asks, ice, reach, remote: None, own_offer: None };
            return Ok(Answered { negotiated, media });
        }
        let (own_offer, opened) = follows.map(|offer| offer.into_parts()).unzip();
        let previous = match &own_offer {
            Some(own) => Previous::Answer(own),
            None => Previous::of(previous.map(|previous| &previous.agreement)),
        };
        let lines = self.plain.assign(offer, &mut agreement.answer, routes, previous, reach)?;
        let negotiated = Negotiated::of_plain_leg(agreement, asks, reach, offer, own_offer);
        let mut media = LegMedia::new(negotiated.agreement.terms.clone(), lines);
        opened.into_iter().for_each(|opened| media.inherit(opened));
        Ok(Answered { negotiated, media })
    }

    /// Completes the answer to a stored plain offer, on the ports that its m-lines had.
    pub(crate) fn restore(&self, offer: &Description, stored: Stored) -> Result<Answered, Error> {
        let Stored { mut agreement, asks, ports, reach, own_offer } = stored;
        agreement.ask_for(&asks);
        let (answer, previous) = (&mut agreement.answer, Previous::Stored(&ports));
        let lines = self.plain.assign(offer, answer, Routes::default(), previous, reach)?;
        let negotiated = Negotiated::of_plain_leg(agreement, asks, reach, offer, own_offer);
        Ok(Answered { media: LegMedia::new(negotiated.agreement.terms.clone(), lines), negotiated })
    }

    /// A port for a call's floor control, and the address to bind it on.
    pub(crate) fn lease(
        &self,
        peer: IpAddr,
        stored: Option<u16>,
    ) -> Result<(IpAddr, PortLease), Error> {
        self.plain.lease(peer, stored)
    }

    /// Rewrites the transport of a WebRTC answer, after an ICE restart.
    pub(crate) fn describe_ice(
        &self,
        ice: &IceSession,
        answer: &mut Description,
    ) -> Result<(), Error> {
        self.webrtc.describe(ice, answer)
    }

    pub(crate) fn transport(&self, ice: &IceSession) -> Transport {
        self.webrtc.transport(ice)
    }
}

fn agree_on_media(
    offer: &Description,
    previous: Option<&Agreement>,
    Policy { rights, codecs, reach, .. }: Policy,
) -> Result<Agreement, Error> {
    let rng = &mut fastrand::Rng::with_seed(random::seed());
    let agreement = Answerer::new(rights, codecs)
        .with_floor_control(reach.caller.is_some())
        .answer(offer, previous, rng)
        .map_err(|refusal| Error::Refused(refusal.0))?;
    let flows =
        |media: &Media| media.port != 0 && (media.direction.sends() || media.direction.receives());
    if previous.is_none() && rights != Rights::ALL && !agreement.answer.media.iter().any(flows) {
        return Err(Error::Forbidden(match rights.publish {
            true => "the offer sends nothing, and receiving is not allowed here",
            false => "the offer receives nothing, and sending is not allowed here",
        }));
    }
    Ok(agreement)
}
