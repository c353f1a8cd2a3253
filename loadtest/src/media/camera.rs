//! A video source that obeys feedback, as far as a recording can.

use std::time::Instant;

use trestle_wire::rtcp::{Feedback, Packet, TmmbEntry, TradeOff};
use trestle_wire::{Bitrate, NtpTime, Ssrc};

use super::Outgoing;
use super::clip::Clip;
use super::track::Track;

/// The names of simulcast encodings, smallest first.
pub(crate) const RIDS: [&str; 3] = ["q", "h", "f"];

/// The captures have three layers.
const TOP_LAYER: u8 = 2;

struct Encoding {
    track: Track,
    last_fir: Option<u8>,
}

pub(crate) struct Camera {
    encodings: Vec<Encoding>,
    /// On all encodings together.
    limit: Option<TmmbEntry>,
    /// The highest layer that the trade-off in force allows.
    smoothness: u8,
}

/// What a feedback message calls for at once.
#[derive(Default)]
pub(crate) struct Reaction {
    pub(crate) resends: Vec<Outgoing>,
    pub(crate) notification: Option<Packet>,
}

/// The SSRCs of an encoding and of its resends.
pub(crate) fn ssrcs(first: Ssrc, encoding: usize) -> (Ssrc, Ssrc) {
    let own = first.0.wrapping_add(2 * encoding as u32);
    (Ssrc(own), Ssrc(own.wrapping_add(1)))
}

impl Camera {
    pub(crate) fn new(clips: &'static [Clip], first: Ssrc, start: Instant) -> Self {
        let encoding = |(index, clip)| {
            let ((ssrc, resend_ssrc), rid) =
                (ssrcs(first, index), (clips.len() > 1).then(|| RIDS[index]));
            Encoding { track: Track::new(clip, ssrc, resend_ssrc, rid, start), last_fir: None }
        };
        let encodings = clips.iter().enumerate().map(encoding).collect();
        Self { encodings, limit: None, smoothness: TOP_LAYER }
    }

    pub(crate) fn due(&self) -> Option<Instant> {
        self.encodings.iter().map(|encoding| encoding.track.due()).min()
    }

    /// The next packet that is due by `now`, and when it was.
    pub(crate) fn poll(&mut self, now: Instant) -> Option<(Instant, Outgoing)> {
        loop {
            let tracks = self.encodings.iter_mut().map(|encoding| &mut encoding.track);
            let track =
                tracks.min_by_key(|track| track.due()).filter(|track| track.due() <= now)?;
            let due = track.due();
            if let Some(outgoing) = track.step() {
                return Some((due, outgoing));
            }
        }
    }

    pub(crate) fn reports(&self, now: Instant, ntp: NtpTime) -> impl Iterator<Item = Packet> {
        self.encodings.iter().map(move |Encoding { track, .. }| Packet::Report {
            ssrc: track.ssrc,
            sender_info: Some(track.sender_info(now, ntp)),
            blocks: Vec::new(),
        })
    }

    /// `None` if the message is not a request to this camera.
    pub(crate) fn obey(&mut self, from: Ssrc, message: &Feedback) -> Option<Reaction> {
        let (mut resends, mut answer) = (Vec::new(), None);
        match *message {
            Feedback::Pli { media } => self.encoding(media)?.track.key_frame_wanted = true,
            Feedback::Fir(fir) => {
                let encoding = self.encoding(fir.ssrc)?;
                let repeat = encoding.last_fir.replace(fir.number) == Some(fir.number);
                encoding.track.key_frame_wanted |= !repeat;
            }
            Feedback::Nack { media, ref lost } => {
                let track = &mut self.encoding(media)?.track;
                resends.extend(lost.iter().filter_map(|number| track.resend(*number)));
            }
            // Every layer has a Y frame within eight frames, so the layer only has to be let through.
            Feedback::Lrr(lrr) => {
                self.encoding(lrr.ssrc)?;
                self.smoothness = self.smoothness.max(lrr.target.temporal).min(TOP_LAYER);
            }
            Feedback::Tstr(request) => {
                self.encoding(request.ssrc)?;
                self.smoothness = request.index * (TOP_LAYER + 1) / (TradeOff::SMOOTHEST + 1);
                answer = Some((request.ssrc, Feedback::Tstn(TradeOff { ssrc: from, ..request })));
            }
            Feedback::Tmmbr(entry) => {
                self.encoding(entry.ssrc)?;
                self.limit = Some(entry);
                answer =
                    Some((entry.ssrc, Feedback::Tmmbn(vec![TmmbEntry { ssrc: from, ..entry }])));
            }
            _ => return None,
        }
        if matches!(message, Feedback::Lrr(_) | Feedback::Tstr(_) | Feedback::Tmmbr(_)) {
            self.choose_layers();
        }
        let notification = answer.map(|(sender, message)| Packet::Feedback { sender, message });
        Some(Reaction { resends, notification })
    }

    fn encoding(&mut self, ssrc: Ssrc) -> Option<&mut Encoding> {
        self.encodings.iter_mut().find(|encoding| encoding.track.ssrc == ssrc)
    }

    /// Fills the limit from the smallest encoding up. Only a limit of zero stops the smallest.
    fn choose_layers(&mut self) {
        let (mut left, overhead) =
            self.limit.map_or((Bitrate::MAX, 0), |limit| (limit.bitrate(), limit.overhead()));
        for (index, Encoding { track, .. }) in self.encodings.iter_mut().enumerate() {
            let rate = |top: u8| track.clip.bitrate(top, overhead);
            let least = (index == 0 && left > Bitrate::ZERO).then_some(0);
            track.wanted = (0..=self.smoothness).rev().find(|top| rate(*top) <= left).or(least);
            left = left - rate(self.smoothness);
        }
    }
}
