//! A tap: a leg within the host's own process that only receives, as for a recording.
//!
//! It has one audio slot, which is always Opus, and one video slot that takes every codec and size. It sends
//! no feedback, so it limits no sender and gets the best encoding of each.

use std::sync::Arc;

use trestle_wire::Ssrc;
use trestle_wire::payload::{Codec, FormatTerms, Kind};
use trestle_wire::rtcp::SenderInfo;
use trestle_wire::sdp::Direction;

use crate::terms::{LegTerms, LineTerms};

/// A tap's payload types are this and up, in the order of [`Codec::ALL`].
const FIRST_PAYLOAD_TYPE: u8 = 96;

/// What a tap receives.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Tap {
    /// The mix of all voices, and the picture of a shared screen or else of the dominant speaker.
    Meeting,
    /// The sources with these ids, whenever they are there, and never another.
    #[allow(missing_docs)]
    Sources { audio: Option<String>, video: Option<String> },
}

impl Tap {
    /// What each of its m-lines carries. Each is an RTP session of its own.
    pub const LINES: [Kind; 2] = [Kind::Audio, Kind::Video];

    /// The codec of a packet that a tap was sent.
    pub fn codec(payload_type: u8) -> Option<Codec> {
        Codec::ALL.get(usize::from(payload_type.checked_sub(FIRST_PAYLOAD_TYPE)?)).copied()
    }

    /// For each m-line.
    pub(crate) fn pins(&self) -> [Option<String>; 2] {
        match self {
            Self::Meeting => [None, None],
            Self::Sources { audio, video } => [audio.clone(), video.clone()],
        }
    }

    pub(crate) fn terms() -> LegTerms {
        let lines = (0..).zip(Self::LINES).map(|(index, kind)| Some(Arc::new(line(index, kind))));
        LegTerms { lines: lines.collect(), supervised: true, ..LegTerms::default() }
    }
}

/// How late the voice of the speaker on show is in the meeting's mix, in seconds. It has waited in a jitter
/// buffer, and the picture has not.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct MixLag(f64);

impl MixLag {
    /// Of each frame, so that it settles in a fifth of a second.
    const WEIGHT: f64 = 0.1;

    /// More than the mixer waits. Its sender's timestamps are wrong.
    const IMPLAUSIBLE: f64 = 0.7;

    pub(crate) fn observe(&mut self, lag: f64) {
        if lag.abs() < Self::IMPLAUSIBLE {
            self.0 += (lag - self.0) * Self::WEIGHT;
        }
    }

    /// Delays the picture by as much, in a sender report for it. Moving the sound instead could be heard.
    pub(crate) fn delay_picture(self, info: SenderInfo) -> SenderInfo {
        SenderInfo { ntp: info.ntp.shifted(self.0), ..info }
    }
}

fn line(index: u8, kind: Kind) -> LineTerms {
    let formats = Codec::ALL.into_iter().zip(FIRST_PAYLOAD_TYPE..);
    let formats = formats.filter(|(codec, _)| match kind {
        Kind::Audio => *codec == Codec::Opus,
        Kind::Video => codec.kind() == Kind::Video,
    });
    LineTerms {
        kind,
        mid: None,
        session: index,
        direction: Direction::RecvOnly,
        formats: formats.map(|(codec, number)| FormatTerms::new(codec, number)).collect(),
        contexts: Vec::new(),
        fec: None,
        extensions: Default::default(),
        ssrc: Ssrc(u32::from(index) + 1),
        resend_ssrc: Ssrc::default(),
        encodings: vec![Default::default()],
        slides: false,
        // For a sender report every second.
        early_feedback: true,
        reduced_size: false,
        receiver_rtt: false,
        bandwidth: Default::default(),
        overhead: 0,
        // Like a browser, it is ready from the start, and needs neither keep-alives nor a fallback.
        webrtc: true,
        address: None,
        max_packet_time: None,
        event_types: Vec::new(),
        fallback_for: None,
        inbound: None,
    }
}
