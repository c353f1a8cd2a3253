//! Answers an offer (RFC 3264), as far as media goes. Addresses and keys are the transport's part.

mod alternatives;
mod asks;
mod capabilities;
mod choices;
mod fallbacks;
mod formats;
mod inbound;
mod line;
mod own_offer;
mod ssrcs;

use std::sync::Arc;

use trestle_wire::payload::Kind;
use trestle_wire::sdp::{Description, Media};

use crate::codecs::VideoCodecs;
use crate::terms::{LegTerms, LineTerms};
pub use asks::{Ask, Misfit};
pub use capabilities::{Capabilities, Receivers};
pub use choices::Choices;
pub use own_offer::{Exchange, Offering, fit_answer};
use ssrcs::{SdesPeer, Unused};

/// Why an offer cannot be answered.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(pub String);

/// What a leg may do. An m-line that offers more is answered with less.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Rights {
    pub publish: bool,
    pub subscribe: bool,
}

impl Rights {
    /// Both.
    pub const ALL: Self = Self { publish: true, subscribe: true };
}

/// How a leg's packets travel. The offer decides.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LegKind {
    /// RTP or SDES-keyed SRTP, with two ports for each m-line.
    Plain,
    /// ICE and DTLS, with all m-lines in one bundle.
    WebRtc,
}

impl LegKind {
    /// The kind of an offer's first audio or video m-line. DTLS without ICE cannot be carried, and so
    /// gives way to any plain m-line.
    pub fn of(offer: &Description) -> Self {
        let mut wanted =
            offer.media.iter().filter(|media| media.kind().is_some() && !media.is_rejected());
        let workable = wanted
            .clone()
            .find(|media| Self::of_line(media) == Self::Plain || !media.ice.ufrag.is_empty());
        workable.or(wanted.next()).map_or(Self::Plain, Self::of_line)
    }

    /// Older stacks write RTP/SAVPF for DTLS too.
    fn of_line(media: &Media) -> Self {
        let protocol = media.protocol.to_ascii_uppercase();
        let keyed_by_dtls =
            protocol.contains("SAVP") && media.crypto.is_empty() && !media.fingerprints.is_empty();
        if protocol.contains("TLS/") || keyed_by_dtls { Self::WebRtc } else { Self::Plain }
    }
}

/// An answer and the terms that it makes.
#[derive(Debug, Clone)]
pub struct Agreement {
    /// The kind of leg.
    pub kind: LegKind,
    /// The answer. Its accepted m-lines still lack their addresses, ports and keys.
    pub answer: Description,
    /// What the conference works from.
    pub terms: LegTerms,
    /// Why each audio or video m-line that was offered in earnest got port 0.
    pub declined: Vec<String>,
    unused: Unused,
    /// Indexed as the m-lines are.
    sdes_peers: Vec<Option<SdesPeer>>,
}

/// Answers `offer`. A later offer on the same leg passes the `previous` agreement, whose SSRCs stay
/// unless an SDES peer starts a new SRTP context.
///
/// An m-line that the bridge cannot carry gets port 0. The offer is refused if that leaves none, unless
/// it is a later one that gives up every m-line itself.
pub fn answer(
    offer: &Description,
    previous: Option<&Agreement>,
    rights: Rights,
    rng: &mut fastrand::Rng,
) -> Result<Agreement, Refusal> {
    Answerer::new(rights, VideoCodecs::default()).answer(offer, previous, rng)
}

#[doc(hidden)]
#[deprecated = "use `Answerer::answer`"]
pub fn answer_with(
    offer: &Description,
    previous: Option<&Agreement>,
    policy: (Rights, VideoCodecs),
    rng: &mut fastrand::Rng,
) -> Result<Agreement, Refusal> {
    Answerer::new(policy.0, policy.1).answer(offer, previous, rng)
}

#[doc(hidden)]
#[deprecated = "use `Answerer::answer_again`"]
pub fn answer_again(
    offer: &Description,
    choices: Choices,
    policy: (Rights, VideoCodecs),
) -> Result<Agreement, Refusal> {
    Answerer::new(policy.0, policy.1).answer_again(offer, choices)
}

/// Answers the offers of a leg with these rights, in a conference with these video codecs.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Answerer {
    rights: Rights,
    codecs: VideoCodecs,
    floor_control: bool,
}

impl Answerer {
    /// For one leg in one conference.
    pub fn new(rights: Rights, codecs: VideoCodecs) -> Self {
        Self { rights, codecs, floor_control: false }
    }

    /// Says whether the host answers BFCP m-lines itself, so that the slides under them can be accepted.
    #[must_use]
    pub fn with_floor_control(self, floor_control: bool) -> Self {
        Self { floor_control, ..self }
    }

    /// As [`answer`].
    pub fn answer(
        self,
        offer: &Description,
        previous: Option<&Agreement>,
        rng: &mut fastrand::Rng,
    ) -> Result<Agreement, Refusal> {
        check_shape(offer, LegKind::of(offer), previous).map_err(Refusal)?;
        let choices =
            previous.map_or_else(|| Choices::new(rng), |previous| previous.choices_for(offer));
        self.answer_again(offer, choices)
    }

    /// Answers an offer that was answered before, with what was chosen then.
    pub fn answer_again(self, offer: &Description, choices: Choices) -> Result<Agreement, Refusal> {
        agree(offer, choices, self)
    }
}

fn agree(
    offer: &Description,
    Choices { cname, session_id, version, unused_ssrc, ssrcs: kept }: Choices,
    Answerer { rights, codecs, floor_control }: Answerer,
) -> Result<Agreement, Refusal> {
    let (kind, mut unused) = (LegKind::of(offer), Unused { first: unused_ssrc });
    let sdes_peer = |offered| SdesPeer::of(offered).filter(|_| kind == LegKind::Plain);
    let sdes_peers: Vec<_> = offer.media.iter().map(sdes_peer).collect();
    let kept = |index: usize| kept.get(index).copied().flatten();
    let verdicts = offer.media.iter().enumerate().map(|(index, offered)| {
        let media_kind = offered.kind().filter(|_| !offered.is_rejected())?;
        if kept(index).is_none() && alternatives::needs_floor(offer, offered, floor_control) {
            let why = "is for slides under BFCP, which needs the built-in SIP, and UDP or TCP";
            return Some(Err(why.into()));
        }
        Some(line::accept(offered, media_kind, line::LineRules { index, kind, rights, codecs }))
    });
    let mut verdicts: Vec<Option<Result<LineTerms, String>>> = verdicts.collect();
    let accepted = verdicts.iter_mut().map(|verdict| verdict.as_mut()?.as_mut().ok());
    fallbacks::mark(offer, &mut Vec::from_iter(accepted));
    let usable: Vec<_> = verdicts.iter().map(|verdict| verdict.as_ref()?.as_ref().ok()).collect();
    let twins: Vec<_> = (0..usable.len())
        .map(|index| alternatives::preferred_twin(offer, &usable, index))
        .collect();

    let (mut media, mut declined, mut declined_video) = (Vec::new(), Vec::new(), None);
    let mut lines: Vec<Option<Arc<LineTerms>>> = Vec::new();
    for (index, (offered, verdict)) in offer.media.iter().zip(verdicts).enumerate() {
        let twin =
            twins[index].map(|twin| Err(format!("is the stream of m-line {} again", twin + 1)));
        let why = |reason| {
            declined.push(format!(
                "{} m-line {} {reason}",
                offered.media.to_ascii_lowercase(),
                index + 1
            ));
            if offered.kind() == Some(Kind::Video)
                && offered.direction.receives()
                && rights.subscribe
            {
                declined_video = declined_video.take().or(declined.last().cloned());
            }
        };
        let mut line = twin.or(verdict).and_then(|verdict| verdict.map_err(why).ok());
        if let Some(line) = &mut line {
            let exhausted = || Refusal("the leg has used up its SSRCs; add a new leg".into());
            ([line.ssrc, line.resend_ssrc], unused) = kept(index)
                .map(|ssrcs| (ssrcs, unused))
                .or(unused.split())
                .ok_or_else(exhausted)?;
        }
        media.push(match &line {
            Some(line) => line::answer(offered, line, &cname, msid(kind, line, &lines)),
            None => line::reject(offered),
        });
        lines.push(line.map(Arc::new));
    }
    let is_parked = version > 1 && offer.media.iter().all(Media::is_rejected);
    if lines.iter().all(Option::is_none) && !is_parked {
        let nothing = "the offer has no audio or video m-line with a port";
        return Err(Refusal(if declined.is_empty() {
            nothing.into()
        } else {
            declined.join("; ")
        }));
    }
    declined_video.take_if(|_| lines.iter().flatten().any(|line| line.kind == Kind::Video));
    let webrtc = kind == LegKind::WebRtc;
    let is_bundled =
        |mid: &&String| webrtc && lines.iter().flatten().any(|line| line.mid.as_ref() == Some(mid));
    let bundle = offer.bundle.iter().filter(is_bundled).cloned().collect();
    Ok(Agreement {
        kind,
        answer: Description { session_id, version, bundle, media, ..Description::default() },
        terms: LegTerms {
            lines,
            max_bitrate: offer.bandwidth.application.filter(|rate| rate.0 > 0),
            max_payload_bitrate: offer.bandwidth.payload.filter(|rate| rate.0 > 0),
            declined_video,
            cname,
            supervised: webrtc,
            needs_offer: false,
            signalled: false,
        },
        declined,
        unused,
        sdes_peers,
    })
}

fn check_shape(
    offer: &Description,
    kind: LegKind,
    previous: Option<&Agreement>,
) -> Result<(), String> {
    let (count, before) = (offer.media.len(), previous.map_or(0, |p| p.terms.lines.len()));
    let wanted =
        || offer.media.iter().filter(|media| media.kind().is_some() && !media.is_rejected());
    let unbundled =
        |media: &Media| media.mid.as_ref().is_none_or(|mid| !offer.bundle.contains(mid));
    if count == 0 {
        Err("the offer has no m-line".into())
    } else if count < before {
        Err(format!(
            "the new offer has {count} m-lines and the last had {before}; \
             keep every m-line, and give port 0 to those that are no longer wanted"
        ))
    } else if previous.is_some_and(|previous| previous.kind != kind) {
        Err("a leg cannot change between WebRTC and plain RTP; add a new leg".into())
    } else if kind == LegKind::WebRtc && wanted().count() > 1 && wanted().any(unbundled) {
        Err("the m-lines are not all in one a=group:BUNDLE; set the bundle policy to max-bundle \
             (GStreamer: webrtcbin bundle-policy=max-bundle)"
            .into())
    } else {
        Ok(())
    }
}

/// A browser keeps the tracks of one stream in step, so the n-th audio slot and the n-th video slot
/// share one. `earlier` are the m-lines before this one.
fn msid(kind: LegKind, line: &LineTerms, earlier: &[Option<Arc<LineTerms>>]) -> Option<String> {
    let is_slot = |other: &LineTerms, kind: Kind| other.kind == kind && other.direction.receives();
    let place = earlier.iter().flatten().filter(|other| is_slot(other, line.kind)).count();
    let named = kind == LegKind::WebRtc && line.direction.receives();
    named.then(|| format!("slot-{place} slot-{place}-{}", line.kind.name()))
}
