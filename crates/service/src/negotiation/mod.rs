//! Answers SDP offers. `trestle_conference::negotiate` agrees on the media, and this adds the
//! transport: addresses, ports and SDES keys for a plain leg, ICE and DTLS for a WebRTC leg.
//!
//! It takes two steps, since a leg's worker is chosen in between: [`Negotiator::draft`] and
//! [`Negotiator::complete`].

mod plain;
mod webrtc;

use std::net::SocketAddr;

use trestle_conference::negotiate::{Agreement, Answerer, Ask, LegKind, Receivers, Rights};
use trestle_conference::{Settings, VideoCodecs};
use trestle_engine::{LegMedia, PortPool, Registry};
use trestle_transport::dtls::Identity;
use trestle_transport::webrtc::Transport;
use trestle_wire::sdp::{Description, Media};

pub(crate) use webrtc::IceSession;
pub use webrtc::ice_candidates;

use crate::config::Config;
use crate::error::Error;
use crate::random;
use plain::{PlainEndpoint, Previous, Routes};
use webrtc::WebRtcEndpoint;

/// An SDP offer.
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
    pub(crate) latch: bool,
}

/// An answer that has no transport yet, and holds no ports.
pub(crate) struct Draft {
    agreement: Agreement,
    asks: Vec<Ask>,
    routes: Routes,
    latch: bool,
}

impl Draft {
    pub(crate) fn kind(&self) -> LegKind {
        self.agreement.kind
    }

    /// Has it ask a plain sender only for video that the `others` can take.
    pub(crate) fn steer(&mut self, others: impl FnOnce() -> Receivers, settings: &Settings) {
        if self.agreement.can_be_steered() {
            self.asks = self.agreement.asks(&others(), settings);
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
    pub(crate) latch: bool,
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
        let (offer, latch) = (&offer.description, policy.latch);
        let agreed = previous.map(|previous| &previous.agreement);
        if LegKind::of(offer) == LegKind::WebRtc {
            let agreement = agree_on_media(offer, agreed, policy)?;
            return Ok(Draft { agreement, asks: Vec::new(), routes: Routes::default(), latch });
        }
        // Plain RTP goes wherever an offer says, with no check that anyone there wants it.
        if policy.by_participant {
            return Err(Error::Forbidden(
                "participants may offer only WebRTC; plain RTP legs are added on the admin port",
            ));
        }
        let mut offer = offer.clone();
        let (routes, mut reasons) = self.plain.route(&mut offer, Previous::of(agreed), latch)?;
        match agree_on_media(&offer, agreed, policy) {
            Ok(mut agreement) => {
                agreement.declined.append(&mut reasons);
                Ok(Draft { agreement, asks: Vec::new(), routes, latch })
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
        let (Draft { mut agreement, asks, routes, latch }, offer) = (draft, &offer.description);
        let (ice, lines) = match agreement.kind {
            LegKind::Plain => {
                let previous = Previous::of(previous.map(|previous| &previous.agreement));
                (None, self.plain.assign(offer, &mut agreement.answer, routes, previous, latch)?)
            }
            LegKind::WebRtc => {
                let previous = previous.and_then(|previous| previous.ice.as_ref());
                let ice = IceSession::new(offer, previous, worker)?;
                self.webrtc.describe(&ice, &mut agreement.answer)?;
                (Some(ice), Vec::new())
            }
        };
        let media = LegMedia::new(agreement.terms.clone(), lines);
        Ok(Answered { negotiated: Negotiated { agreement, asks, ice, latch }, media })
    }

    /// Completes the answer to a stored plain offer, on the `ports` that its m-lines had.
    pub(crate) fn restore(
        &self,
        offer: &Description,
        mut agreement: Agreement,
        asks: Vec<Ask>,
        ports: &[Option<u16>],
        latch: bool,
    ) -> Result<Answered, Error> {
        agreement.ask_for(&asks);
        let (answer, previous) = (&mut agreement.answer, Previous::Stored(ports));
        let lines = self.plain.assign(offer, answer, Routes::default(), previous, latch)?;
        let media = LegMedia::new(agreement.terms.clone(), lines);
        Ok(Answered { negotiated: Negotiated { agreement, asks, ice: None, latch }, media })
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
    Policy { rights, codecs, .. }: Policy,
) -> Result<Agreement, Error> {
    let rng = &mut fastrand::Rng::with_seed(random::seed());
    let agreement = Answerer::new(rights, codecs)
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
