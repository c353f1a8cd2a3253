//! Why a leg has no picture of a live source, and what to do about it.

use std::time::{Duration, Instant};

use trestle_wire::payload::{Kind, Mismatch};

use crate::conference::{Conference, LegKey};
use crate::feedback::Listening;
use crate::forward::Slot;
use crate::host::Io;
use crate::ingress::Source;
use crate::leg::Leg;
use crate::view::Restraint;

/// A leg that has only just joined, or a key frame that has only just been asked for, is not yet late.
const PATIENCE: Duration = Duration::from_secs(2);

crate::labels! {
    /// Why a leg has no picture of a live source. Of the first six, a later one comes nearer to a picture.
    #[derive(PartialOrd, Ord)]
    #[non_exhaustive]
    NoPicture {
        Codec = "codec",
        PacketizationMode = "packetization_mode",
        Profile = "profile",
        FrameSize = "frame_size",
        MacroblockRate = "macroblock_rate",
        /// They are forwarded, but a browser cannot play them.
        BFrames = "b_frames",
        /// The bridge has no address for the leg.
        Unreachable = "unreachable",
        /// The leg's host refuses the packets.
        NotListening = "not_listening",
        NoKeyFrame = "no_key_frame",
        Bitrate = "bitrate",
        Congestion = "congestion",
        Overload = "overload",
    }
}

impl From<Mismatch> for NoPicture {
    fn from(mismatch: Mismatch) -> Self {
        match mismatch {
            Mismatch::Codec => Self::Codec,
            Mismatch::PacketizationMode => Self::PacketizationMode,
            Mismatch::Profile => Self::Profile,
        }
    }
}

const B_FRAMES_REMEDY: &str =
    "have the encoder make none (x264 and x265: bframes=0; ffmpeg: -bf 0; OBS: B-frames 0)";

impl NoPicture {
    pub(crate) fn label(self) -> &'static str {
        Self::LABELS[self as usize]
    }

    /// The cause and the remedy, for a `leg` that should be seeing `source`.
    pub(crate) fn explain(self, leg: &Leg, source: &Source) -> String {
        let codec = source.format().codec.name();
        let smallest = source.ladder.0.first();
        let size = smallest.and_then(|rung| rung.resolution);
        let size = size.map(|size| format!("{}x{}", size.width, size.height)).unwrap_or_default();
        match self {
            Self::Codec => match &leg.declined_video {
                Some(why) => format!("this leg has no video, since its {why}; have it make an offer with {codec}"),
                None => format!("it sends {codec}, which this leg did not agree to; put a codec that both have first in video_codecs, and have the sender join again"),
            },
            Self::PacketizationMode => format!("it sends {codec} in packetization mode 1, and this leg takes only mode 0; have the sender use mode 0"),
            Self::Profile => format!("its {codec} uses tools outside the profiles that this leg offered; have the sender use a lower profile"),
            Self::FrameSize => format!("its {size} is over this leg's level or max-fs; have the sender send a smaller picture"),
            Self::MacroblockRate => format!("its {size} at {:.0} frames a second is over this leg's level or max-mbps; have the sender send a smaller picture or fewer frames", smallest.map_or(0.0, |rung| rung.load.pace)),
            Self::BFrames => format!("its {codec} has B-frames, which browsers cannot play; {B_FRAMES_REMEDY}"),
            Self::Unreachable if leg.supervised => "ICE and DTLS have not connected; check public_ip, and that the media port is open".into(),
            Self::Unreachable => "the bridge has no address for this leg; have it offer one, or with latching send a packet first".into(),
            Self::NotListening => "nothing listens on the port that this leg offered; start the receiver, and it will be sent a key frame".into(),
            Self::NoKeyFrame if source.format().takes_key_frame_requests() => "the sender has been asked for a key frame and has made none; check that RTCP reaches it, or have it make key frames at intervals".into(),
            Self::NoKeyFrame => "the sender cannot be asked for a key frame, and its next has not come; have it offer ccm fir or nack pli, or make key frames more often (ffmpeg: -g 30)".into(),
            Self::Bitrate => "even its lowest layer is over this leg's TMMBR, REMB, b= line or max_bitrate; raise that, or lower the sender's rate".into(),
            Self::Congestion => "the link to this leg cannot carry even its lowest layer; free the link, or have the sender send simulcast or a lower rate".into(),
            Self::Overload => "the bridge has more to forward than it has time for; give it more workers or fewer legs".into(),
        }
    }
}

impl Slot {
    /// What keeps its receiver from ever showing `source` as that now is.
    fn obstacle_to(&self, source: &Source) -> Option<NoPicture> {
        let terms = self.terms();
        let mismatches =
            source.may_send().map(|sent| terms.taking(sent).err().map(NoPicture::from));
        if let Some(mismatch) = nearest(mismatches) {
            return Some(mismatch);
        }
        let (format, rungs) = (terms.format_for(source).ok()?, &source.ladder.0);
        nearest(rungs.iter().map(|rung| {
            match () {
                () if !format.takes_size_of(rung) => Some(NoPicture::FrameSize),
                () if !format.takes_pace_of(rung) => Some(NoPicture::MacroblockRate),
                () => (terms.webrtc && source.streams().any(|stream| stream.has_b_frames()))
                    .then_some(NoPicture::BFrames),
            }
        }))
    }
}

/// The obstacle that comes nearest to a picture, unless one of the ways has none.
fn nearest(obstacles: impl Iterator<Item = Option<NoPicture>>) -> Option<NoPicture> {
    obstacles.reduce(|a, b| a.zip(b).map(|(a, b)| a.max(b))).flatten()
}

impl Conference {
    /// The video of others that none of a leg's slots can show.
    pub(crate) fn unseen(&self, key: LegKey) -> impl Iterator<Item = (&Source, NoPicture)> {
        let leg = &self.legs[key];
        let others = self
            .sources
            .values()
            .filter(move |source| source.leg != key && source.terms.kind == Kind::Video);
        others.filter_map(|source| {
            let declined = leg.declined_video.as_ref().map(|_| NoPicture::Codec);
            Some((
                source,
                declined.or_else(|| {
                    nearest(leg.video_slots().map(|(_, slot)| slot.obstacle_to(source)))
                })?,
            ))
        })
    }

    /// The live source that one of a leg's video slots should be showing and is not, and why.
    pub(crate) fn missing_picture(
        &self,
        key: LegKey,
        slot: &Slot,
        now: Instant,
    ) -> Option<(&Source, NoPicture)> {
        let leg = Some(&self.legs[key]).filter(|leg| !leg.is_on_hold())?;
        let Some(source) =
            slot.source.and_then(|key| self.sources.get(key)).filter(|source| source.is_live())
        else {
            let live = self
                .pictures
                .iter()
                .map(|key| &self.sources[*key])
                .filter(|source| source.is_live() && source.leg != key);
            return live
                .filter(|source| source.terms.slides || !slot.terms().slides)
                .filter(|source| {
                    leg.video_slots().all(|(_, slot)| !self.can_carry(key, slot, source))
                })
                .find_map(|source| Some((source, slot.obstacle_to(source)?)));
        };
        let session = leg.session(slot.terms().session)?;
        let is_late = |since: Instant| now >= since + PATIENCE;
        let lacks_key_frame = match session.listening {
            _ if slot.showing() != slot.source => slot.waiting_since().is_some_and(is_late),
            Listening::Since(at) => is_late(at) && slot.outlet.last_key_frame < Some(at),
            Listening::Presumed | Listening::Refused => false,
        };
        let paused = slot.fit.restraint.filter(|_| slot.state() == crate::view::SlotState::Paused);
        let reason = match paused {
            _ if !session.reachable => is_late(leg.offered()).then_some(NoPicture::Unreachable),
            _ if session.listening == Listening::Refused => Some(NoPicture::NotListening),
            Some(Restraint::Bitrate) if slot.fit.congested => Some(NoPicture::Congestion),
            Some(Restraint::Bitrate) => Some(NoPicture::Bitrate),
            Some(Restraint::Overload) => Some(NoPicture::Overload),
            None if lacks_key_frame => Some(NoPicture::NoKeyFrame),
            None if !source.streams().any(|stream| stream.has_b_frames()) => None,
            _ => slot.obstacle_to(source),
        };
        Some((source, reason?))
    }

    /// Counts the last `span` for each of a leg's slots that has no picture.
    pub(crate) fn count_missing_pictures(&self, key: LegKey, span: Duration, io: &mut Io<'_>) {
        let leg = &self.legs[key];
        if leg.declined_video.is_some() && self.unseen(key).any(|(source, _)| source.is_live()) {
            io.host.record_no_picture(NoPicture::Codec, span);
        }
        // Several empty slots that wait for one source are one picture that is missing.
        let mut counted = Vec::new();
        for (_, slot) in leg.video_slots() {
            let Some((source, reason)) = self.missing_picture(key, slot, io.now) else { continue };
            if !counted.contains(&&source.id) {
                counted.push(&source.id);
                io.host.record_no_picture(reason, span);
            }
            if reason == NoPicture::BFrames
                && source.streams().any(|stream| !stream.warned_of_reordering.replace(true))
            {
                tracing::warn!(
                    source = source.id,
                    "a sender's video has B-frames, which browsers cannot play; {B_FRAMES_REMEDY}"
                );
            }
        }
    }
}
