//! A call's offers and answers: the bridge agrees on the RTP, and `content` on the BFCP.

use trestle_service::{Applicant, Call, Error, Offer, OfferOptions};
use trestle_transport::plain::Caller;
use trestle_wire::sdp::{self, Description};

use crate::content::Content;
use crate::context::{Claim, Context};
use crate::transport::{Flow, Transport};

/// Audio, camera, BFCP and slides.
const OFFERED_PAIRS: usize = 4;

/// Who is to have which leg.
pub(crate) struct Seat<'a> {
    pub(crate) conference: &'a str,
    pub(crate) id: String,
    pub(crate) name: Option<String>,
    pub(crate) caller: Caller,
}

pub(crate) struct Media {
    pub(super) call: Call,
    pub(super) content: Content,
    /// `None` until it is let in, and for a restored call that found no room, which keeps its ports all the same.
    pub(super) ports: Option<Claim>,
    /// How many port pairs the bridge's last description has.
    pub(super) pairs: usize,
    /// SDES keys are offered only where nobody can read them on the way.
    offers_srtp: bool,
    /// How many m-lines the session has had.
    pub(super) lines: usize,
    /// The peer's offer and its answer, if they were the last exchange.
    last: Option<(String, Vec<u8>)>,
}

fn port_pairs(description: &Description) -> usize {
    description.media.iter().filter(|line| line.port != 0).count()
}

/// At most, for a call that begins with the peer's `offer`, or else with the bridge's.
pub(crate) fn pairs_for(offer: Option<&Offer>) -> usize {
    offer.map_or(OFFERED_PAIRS, |offer| port_pairs(offer.description()).min(2 * OFFERED_PAIRS))
}

fn out_of_ports() -> Error {
    Error::Exhausted("SIP calls hold all the ports that they may; widen rtp_ports".into())
}

/// A device that has left m-lines out of an answer leaves them out of its later offers too.
fn with_lines(offer: &Offer, count: usize) -> Offer {
    let (mut description, mut text) =
        (offer.description().clone(), offer.text().trim_end().to_owned());
    while description.media.len() < count {
        let (media, protocol) = ("video".into(), "RTP/AVP".into());
        description.media.push(sdp::Media { media, protocol, ..<_>::default() });
        text += "\r\nm=video 0 RTP/AVP 96";
    }
    Offer::new(description, text)
}

impl Media {
    /// For a call by `flow` that is going to need so many port `pairs`.
    pub(crate) async fn open(
        context: &Context,
        seat: Seat<'_>,
        flow: &Flow,
        pairs: usize,
    ) -> Result<Self, Error> {
        let Seat { conference, id, name, caller } = seat;
        let call =
            Call::new(context.bridge.clone(), conference, id, Applicant::caller(name, caller))
                .await?;
        if !context.may_claim_ports(conference, caller.host, pairs) {
            return Err(out_of_ports());
        }
        let (content, offers_srtp) = (Content::new(caller), flow.transport() == Transport::Tls);
        Ok(Self { call, content, ports: None, pairs, offers_srtp, lines: 0, last: None })
    }

    /// Counts its ports among those of the calls that are in, one of which may have to give way.
    pub(crate) fn claim_ports(&mut self, context: &Context) -> Result<(), Error> {
        if self.ports.is_none() {
            let (conference, host) = (self.conference().id(), self.content.caller().host);
            self.ports =
                Some(context.claim_ports(conference, host, self.pairs).ok_or_else(out_of_ports)?);
        }
        Ok(())
    }

    pub(super) fn restored(
        call: Call,
        content: Content,
        ports: Option<Claim>,
        lines: usize,
    ) -> Self {
        Self { call, content, ports, pairs: 1, offers_srtp: false, lines, last: None }
    }

    pub(crate) fn conference(&self) -> &std::sync::Arc<trestle_service::Conference> {
        self.call.conference()
    }

    fn written(&mut self, own: &Description) -> Vec<u8> {
        self.pairs = port_pairs(own);
        self.ports.iter().for_each(|(share, _)| share.grow_to(self.pairs));
        own.to_string().into_bytes()
    }

    /// An offer that only refreshes the session gets the same answer again (RFC 4028 section 7.4).
    pub(crate) async fn answer(&mut self, offer: &Offer) -> Result<Vec<u8>, Error> {
        if let Some((_, answer)) = self.last.as_ref().filter(|(last, _)| last == offer.text()) {
            return Ok(answer.clone());
        }
        let mut answer = self.call.answer(&with_lines(offer, self.lines)).await?;
        self.lines = answer.media.len();
        answer.media.truncate(offer.description().media.len());
        self.content.answer(offer.description(), &mut answer, &self.call);
        let answer = self.written(&answer);
        self.last = Some((offer.text().to_owned(), answer.clone()));
        Ok(answer)
    }

    /// With `afresh`, media that the peer has declined is offered again.
    pub(crate) async fn offer(&mut self, afresh: bool) -> Result<Vec<u8>, Error> {
        let mut options = OfferOptions::default();
        (options.srtp, options.afresh) = (self.offers_srtp, afresh);
        let mut offer = self.call.offer(options).await?;
        self.content.offer(&mut offer, &self.call);
        (self.lines, self.last) = (offer.media.len(), None);
        Ok(self.written(&offer))
    }

    pub(crate) async fn take_answer(&mut self, answer: Option<Offer>) -> Result<(), Error> {
        let answer = answer.ok_or_else(|| Error::Refused("the offer got no SDP answer".into()))?;
        self.call.take_answer(&answer).await?;
        self.content.take_answer(answer.description());
        Ok(())
    }
}
