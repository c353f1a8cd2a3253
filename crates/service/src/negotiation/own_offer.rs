//! Offers from the bridge to a plain leg, and the answers to them.

use std::net::IpAddr;

use trestle_conference::negotiate::{Ask, Exchange, LegKind, Offering, fit_answer};
use trestle_engine::LegMedia;
use trestle_transport::sdes;
use trestle_transport::srtp::{MasterKey, Profile};
use trestle_wire::sdp::{Description, Direction, Host};

use super::{Answered, Draft, Negotiated, Negotiator, Offer, Policy};
use crate::error::Error;

/// What the bridge is to offer.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct OfferOptions {
    /// The peer's address, by which the bridge chooses among its own.
    pub peer: Option<IpAddr>,
    /// SRTP with SDES keys. A later offer stays as the call is.
    pub srtp: bool,
    /// Media that the peer has declined is offered again.
    pub afresh: bool,
}

/// An offer that awaits its answer.
pub(crate) struct OwnOffer {
    description: Description,
    asks: Vec<Ask>,
    /// Holds the ports of the m-lines that are new in it.
    media: LegMedia,
}

impl OwnOffer {
    pub(crate) fn description(&self) -> &Description {
        &self.description
    }

    pub(super) fn asks(&self) -> &[Ask] {
        &self.asks
    }

    pub(super) fn into_parts(self) -> (Description, LegMedia) {
        (self.description, self.media)
    }
}

impl Offer {
    fn of(description: Description) -> Self {
        Self { text: description.to_string(), description }
    }
}

impl Negotiator {
    fn ideal_peer(
        &self,
        previous: Option<&Negotiated>,
        options: OfferOptions,
        policy: Policy,
    ) -> Result<Description, Error> {
        let last = previous.and_then(|it| {
            Some((it.own_offer().unwrap_or(&it.agreement.answer), it.remote.as_deref()?))
        });
        let mut peer_lines = last.iter().flat_map(|(_, peer)| &peer.media);
        let stated = peer_lines.find_map(|line| match line.address {
            Some(Host::Ip(ip)) if !ip.is_unspecified() => Some(ip),
            _ => None,
        });
        let caller = policy.reach.caller.map(|caller| caller.host);
        let host = caller.or(options.peer).or(stated).or_else(|| self.webrtc.default_ip());
        let host = host
            .ok_or_else(|| Error::Exhausted("the machine has no address; set public_ip".into()))?;

        let is_secure =
            |(own, _): (&Description, _)| own.media.iter().any(|it| !it.crypto.is_empty());
        // The one suite that every SDES device has (RFC 4568 section 6.2).
        let key = || sdes::write(1, &MasterKey::random(Profile::Aes128CmSha1_80));
        let mut offering = Offering::new(host, policy.codecs);
        offering.crypto = last.map_or(options.srtp, is_secure).then(key);
        (offering.content, offering.afresh) = (caller.is_some(), options.afresh);
        Ok(offering.ideal_peer(last.map(|(own, peer)| Exchange::new(own, peer))))
    }

    /// What a leg joins with that is to be made an offer. Nothing flows under it.
    pub(crate) fn placeholder(
        &self,
        options: OfferOptions,
        policy: Policy,
    ) -> Result<Offer, Error> {
        let mut peer = self.ideal_peer(None, options, policy)?;
        peer.media.iter_mut().for_each(|line| line.direction = Direction::Inactive);
        Ok(Offer::of(peer))
    }

    /// Makes an offer, which `steer` fits to the other legs. It takes the next version of the leg's session,
    /// whether or not it is ever answered.
    pub(crate) fn offer(
        &self,
        previous: Option<&mut Negotiated>,
        options: OfferOptions,
        policy: Policy,
        steer: impl FnOnce(&mut Draft),
    ) -> Result<OwnOffer, Error> {
        let last = previous.as_deref();
        if last.is_some_and(|last| last.agreement.kind == LegKind::WebRtc) {
            return Err(Error::Conflict("the bridge makes offers only to plain RTP legs".into()));
        }
        let peer = Offer::of(self.ideal_peer(last, options, policy)?);
        let mut draft = self.draft(&peer, last, policy)?;
        steer(&mut draft);
        let Answered { negotiated, media } = self.complete(draft, &peer, last, 0)?;
        let mut description = negotiated.agreement.answer;
        // Which SSRCs can be kept depends on who answers.
        for line in &mut description.media {
            (line.ssrcs, line.resend_groups) = <_>::default();
        }
        if let Some(previous) = previous {
            previous.agreement.answer.version = description.version;
        }
        Ok(OwnOffer { description, asks: negotiated.asks, media })
    }

    /// Reads the `answer` to the offer in `pending` as the peer's next offer, and returns it in that form.
    /// The offer stays pending if that fails.
    pub(crate) fn draft_for_answer(
        &self,
        pending: &mut Option<Box<OwnOffer>>,
        answer: &Offer,
        previous: Option<&Negotiated>,
        policy: Policy,
    ) -> Result<(Offer, Draft), Error> {
        let why = "no offer of the bridge's awaits an answer; ask for one first";
        let own = pending.as_ref().ok_or_else(|| Error::Conflict(why.into()))?;
        let fitted = Offer::of(fit_answer(&answer.description, &own.description));
        if fitted.description.media.iter().all(|line| line.kind().is_none() || line.is_rejected()) {
            return Err(Error::Refused(
                "the answer accepts no audio or video as it was offered".into(),
            ));
        }
        let draft = self.draft(&fitted, previous, policy)?;
        Ok((fitted, Draft { follows: pending.take(), ..draft }))
    }
}
