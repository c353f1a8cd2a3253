//! The stored offer and answer of a plain leg. SDES keys are never stored.

use anyhow::{Context, Result};
use trestle_conference::VideoCodecs;
use trestle_conference::negotiate::{Answerer, Choices, Rights};
use trestle_transport::sdes;
use trestle_transport::srtp::{MasterKey, Profile};
use trestle_wire::Ssrc;
use trestle_wire::sdp::{Description, Direction};

use crate::negotiation::{Answered, Negotiated, Negotiator, Reach, Stored};
use crate::store::records::{Answer, Call, Leg, Line};

/// The port of an offer that has nowhere to receive.
const DISCARD_PORT: u16 = 9;

pub(super) fn without_keys(offer: &str) -> String {
    let is_key = |line: &&str| line.to_ascii_lowercase().contains("crypto:");
    offer.split_inclusive(['\r', '\n']).filter(|line| !is_key(line)).collect()
}

pub(super) fn answer_record(negotiated: &Negotiated, codecs: VideoCodecs) -> Answer {
    let Negotiated { agreement, asks, .. } = negotiated;
    let choices = agreement.choices();
    let lines = choices.ssrcs.iter().zip(&agreement.answer.media).map(|(ssrcs, media)| {
        ssrcs.map(|[own, rtx]| Line { port: media.port, ssrc: own.0, resend_ssrc: rtx.0 })
    });
    Answer {
        video_codecs: codecs,
        lines: lines.collect(),
        asks: asks.clone(),
        own_offer: negotiated.own_offer().map(|offer| without_keys(&offer.to_string())),
        cname: choices.cname,
        session_id: choices.session_id,
        version: choices.version,
        unused_ssrc: choices.unused_ssrc,
    }
}

/// Gives a stored offer the answer that it had, and binds its ports again.
pub(super) fn answer_again(leg: &Leg, negotiator: &Negotiator) -> Result<Answered> {
    let mut offer: Description = leg.offer.parse().context("its offer")?;
    let needs_offer = suspend_sdes(&mut offer, &leg.answer);
    let Answer { video_codecs, cname, session_id, version, unused_ssrc, lines, asks, own_offer } =
        leg.answer.clone();
    let ssrcs = lines.iter().map(|line| line.map(|line| [line.ssrc, line.resend_ssrc].map(Ssrc)));
    let choices = Choices { cname, session_id, version, unused_ssrc, ssrcs: ssrcs.collect() };
    let reach = Reach { latch: leg.latch, caller: leg.call.as_ref().map(Call::caller) };
    let answerer = Answerer::new(Rights::ALL, video_codecs).with_floor_control(leg.call.is_some());
    let mut agreement = answerer.answer_again(&offer, choices)?;
    agreement.terms.needs_offer = needs_offer;
    let ports = lines.iter().map(|line| line.map(|line| line.port)).collect();
    let own_offer = own_offer.map(|text| text.parse()).transpose().context("the bridge's offer")?;
    Ok(negotiator.restore(&offer, Stored { agreement, asks, ports, reach, own_offer })?)
}

/// Makes the SDES m-lines inactive until the next offer, and returns whether there are any.
///
/// Their SRTP packet indices are lost with the process, so neither key can be used again: the bridge's
/// would repeat an index, and the peer's would let old packets be replayed. They keep their ports, under
/// keys that nobody knows. The suite is the one that every device has, since the bridge may make that
/// offer itself. Rejected m-lines stay rejected, whatever a later release could carry.
fn suspend_sdes(offer: &mut Description, answer: &Answer) -> bool {
    let mut suspended = false;
    for (media, line) in offer.media.iter_mut().zip(&answer.lines) {
        if line.is_none() {
            media.port = 0;
        } else if sdes::is_secure(media) {
            media.crypto = vec![sdes::write(1, &MasterKey::random(Profile::Aes128CmSha1_80))];
            (media.port, media.rtcp, media.direction) = (DISCARD_PORT, None, Direction::Inactive);
            suspended = true;
        }
    }
    suspended
}
