//! The video that a leg can be sent, by its offer, and the same for all the legs of a conference.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use trestle_wire::payload::{Codec, DecoderLimits, Kind};
use trestle_wire::sdp::Bandwidth;
use trestle_wire::{Gross, Net};

use crate::ceiling::Ceiling;
use crate::terms::{LegTerms, LineTerms};

/// What G.711 or G.722 takes of a session's `b=` line, headers included.
const AUDIO: Gross = Gross::kbps(88);

/// Most levels allow far more than an encoder makes of a call. One that allows this much needs no `b=` line.
const AMPLE: Gross = Gross::kbps(6000);

/// The bytes of RTP header in a forwarded packet, with its CSRC.
pub(super) const RTP_HEADER: u16 = 16;

/// What one video slot takes.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Intake {
    /// By encoding name, so that a node can read what a later release writes.
    codecs: BTreeMap<String, DecoderLimits>,
    /// With headers down to IP.
    bitrate: Option<u64>,
}

impl Intake {
    /// A browser's limits are left out: a stranger with a link must not shrink everyone's picture.
    fn of(line: &LineTerms, share: Option<Gross>) -> Self {
        let limits = |codec| if line.webrtc { <_>::default() } else { line.roomiest(codec) };
        let codecs = line.formats.iter().map(|it| (it.codec.name().to_owned(), limits(it.codec)));
        let own = Ceiling::offered(line.bandwidth).gross_for_video(line.overhead + RTP_HEADER);
        let bitrate = own.into_iter().chain(share).min().filter(|_| !line.webrtc);
        Self { codecs: codecs.collect(), bitrate: bitrate.map(|rate| rate.0) }
    }

    /// `None` if it does not take the codec.
    pub(super) fn decoder(&self, codec: Codec) -> Option<DecoderLimits> {
        self.codecs.get(codec.name()).copied()
    }

    /// By its `b=` lines and its level.
    pub(super) fn bitrate(&self, codec: Codec) -> Option<Gross> {
        let level = self.decoder(codec)?.kilobits.map(|rate| Net::kbps(rate.into()).safe_gross());
        let level = level.filter(|rate| *rate < AMPLE);
        level.into_iter().chain(self.bitrate.map(Gross::bps)).min()
    }
}

/// The video that a leg can be sent.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Capabilities {
    camera: Option<Intake>,
    /// Without this, slides are shown in place of a camera.
    slides: Option<Intake>,
}

impl Capabilities {
    /// `None` if it receives no video. A leg on hold counts as it will when it resumes.
    pub fn of(terms: &LegTerms, before: Option<&Self>) -> Option<Self> {
        let lines = || terms.accepted().map(|(_, line)| line);
        let video = || lines().filter(|line| line.kind == Kind::Video);
        let slots =
            |slides| video().filter(move |it| it.direction.receives() && it.slides == slides);
        let (application, payload) = (terms.max_bitrate, terms.max_payload_bitrate);
        let session = Ceiling::offered(Bandwidth { application, payload, ..<_>::default() });
        let audio = if lines().any(|line| line.kind == Kind::Audio) { AUDIO } else { Gross::ZERO };
        let intake = |slides| {
            let line = slots(slides).next()?;
            let all = session.gross_for_video(line.overhead + RTP_HEADER);
            let share = all.map(|all| Gross::bps((all - audio).0 / slots(slides).count() as u64));
            Some(Intake::of(line, share))
        };
        match [intake(false), intake(true)] {
            [None, None] => video().next().and(before).cloned(),
            [camera, slides] => Some(Self { camera, slides }),
        }
    }

    fn intake(&self, slides: bool) -> Option<&Intake> {
        self.slides.as_ref().filter(|_| slides).or(self.camera.as_ref())
    }
}

/// The capabilities of a conference's legs, with like ones counted together.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Receivers(BTreeMap<Capabilities, usize>);

impl Receivers {
    /// Counts a leg.
    pub fn add(&mut self, leg: &Capabilities) {
        match self.0.get_mut(leg) {
            Some(count) => *count += 1,
            None => _ = self.0.insert(leg.clone(), 1),
        }
    }

    /// Stops counting one.
    pub fn remove(&mut self, leg: &Capabilities) {
        match self.0.get_mut(leg) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = self.0.remove(leg),
        }
    }

    /// The slots that would show a camera or `slides`, each with how many there are.
    pub(super) fn intakes(&self, slides: bool) -> impl Iterator<Item = (&Intake, usize)> + Clone {
        self.0.iter().filter_map(move |(leg, count)| Some((leg.intake(slides)?, *count)))
    }
}

impl<'a> FromIterator<&'a Capabilities> for Receivers {
    fn from_iter<I: IntoIterator<Item = &'a Capabilities>>(legs: I) -> Self {
        let mut all = Self::default();
        legs.into_iter().for_each(|leg| all.add(leg));
        all
    }
}
