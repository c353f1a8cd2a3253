//! What an operator or a participant can choose.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use trestle_congestion::ReportEstimator;
use trestle_wire::Bitrate;
use trestle_wire::payload::DecoderLimits;
use utoipa::ToSchema;

use crate::codecs::VideoCodecs;
use crate::dial_in::DialIn;
use crate::house_rules::HouseRules;

/// What a sender is asked when some of its receivers are slow.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum RatePolicy {
    /// Slow legs are served by thinning. The sender is asked down only as far as its lowest layer
    /// needs to fit the bounding set.
    #[default]
    Layered,
    /// The whole stream must fit the bounding set (RFC 5104 section 3.5.4.3).
    Slowest,
}

/// The settings of one conference.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Settings {
    /// What offers are answered with. It does not bind the legs that were answered before.
    pub video_codecs: VideoCodecs,
    /// What senders are asked.
    pub rate_policy: RatePolicy,
    /// No video sender is asked below this; the leg that would need it pauses instead.
    /// `None` is the policy's own default.
    pub min_sender_bitrate: Option<Bitrate>,
    /// The same for the macroblocks in a frame.
    pub min_sender_frame_size: Option<u32>,
    /// No plain sender is answered with more than this, whoever is there.
    pub sender_limits: SenderLimits,
    /// How the rate of a leg that gives only receiver reports is found.
    pub report_estimator: ReportEstimator,
    /// The least that it comes to.
    pub min_estimate: Bitrate,
    /// The most that it comes to.
    pub max_estimate: Option<Bitrate>,
    /// How much later than the rest of its frame a packet may reach a receiver, and still be played.
    pub playout_delay: Duration,
    /// Whether a leg that reports loss and can ask for nothing gets key frames at intervals.
    pub adaptive_key_frames: bool,
    /// A leg that was heard from ends after this much silence.
    pub leg_timeout: Duration,
    /// The same for a leg that is on hold.
    pub hold_timeout: Duration,
    /// A leg that is of no use until it is heard from ends if that takes this long.
    pub connect_timeout: Duration,
    /// The largest IP packet that a leg's path carries whole.
    pub mtu: usize,
    /// The RTP packets a second that a leg may send.
    pub max_packet_rate: u32,
    /// The bytes of RTCP a second that a leg may send.
    pub max_feedback_rate: u32,
    /// Its host ends it when it has had no legs for this long.
    pub empty_timeout: Option<Duration>,
    /// Which SIP calls its host lets in.
    pub dial_in: DialIn,
    /// Whether it is locked, and who may chat.
    pub house_rules: HouseRules,
}

/// What a conference's plain receivers are expected to take, stated before they have joined.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SenderLimits {
    /// An H.264 `level_idc`. Its frame size and macroblock rate bind every codec.
    pub level: Option<u8>,
    /// Macroblocks in a frame.
    pub frame_size: Option<u32>,
    /// Macroblocks a second.
    pub macroblock_rate: Option<u32>,
    /// Of one video stream, with headers down to IP.
    pub bitrate: Option<Bitrate>,
}

impl SenderLimits {
    pub(crate) fn decoder(&self) -> DecoderLimits {
        let mut stated = DecoderLimits::default();
        (stated.macroblocks, stated.macroblock_rate) = (self.frame_size, self.macroblock_rate);
        stated.and(self.level.and_then(DecoderLimits::of_h264_level).unwrap_or_default())
    }
}

/// About the least at which a camera picture is still worth watching: CIF, at this rate.
const LAYERED_FLOOR: Bitrate = Bitrate::kbps(100);
const LAYERED_FRAME_SIZE_FLOOR: u32 = 396;

impl Settings {
    /// The floor in force. Whoever chooses `slowest` wants the slowest leg served, so it has none.
    pub fn floor(&self) -> Bitrate {
        self.min_sender_bitrate.unwrap_or(match self.rate_policy {
            RatePolicy::Layered => LAYERED_FLOOR,
            RatePolicy::Slowest => Bitrate::ZERO,
        })
    }

    /// The same for the macroblocks in a frame.
    pub fn frame_size_floor(&self) -> u32 {
        self.min_sender_frame_size.unwrap_or(match self.rate_policy {
            RatePolicy::Layered => LAYERED_FRAME_SIZE_FLOOR,
            RatePolicy::Slowest => 0,
        })
    }

    pub(crate) fn congestion(&self) -> trestle_congestion::Config {
        let mut config = trestle_congestion::Config::default();
        (config.report_estimator, config.playout_delay) =
            (self.report_estimator, self.playout_delay);
        (config.min_estimate, config.max_estimate) = (self.min_estimate, self.max_estimate);
        config
    }
}

impl Default for Settings {
    fn default() -> Self {
        let congestion = trestle_congestion::Config::default();
        Self {
            video_codecs: VideoCodecs::default(),
            rate_policy: RatePolicy::default(),
            min_sender_bitrate: None,
            min_sender_frame_size: None,
            sender_limits: SenderLimits::default(),
            report_estimator: congestion.report_estimator,
            min_estimate: congestion.min_estimate,
            max_estimate: congestion.max_estimate,
            playout_delay: congestion.playout_delay,
            adaptive_key_frames: true,
            leg_timeout: Duration::from_secs(120),
            // A phone on hold may send nothing at all, and people are left there for a long time.
            hold_timeout: Duration::from_secs(3600),
            // Long enough for a person to type the command that starts a sender.
            connect_timeout: Duration::from_secs(300),
            mtu: 1500,
            // About 100 Mbit/s.
            max_packet_rate: 10_000,
            // A browser with 25 slots on a bad link sends a fifth of this.
            max_feedback_rate: 64_000,
            empty_timeout: None,
            dial_in: DialIn::default(),
            house_rules: HouseRules::default(),
        }
    }
}

/// Upper bounds on what a leg, or one of its slots, receives.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Caps {
    /// The highest temporal layer.
    pub max_temporal_layer: Option<u8>,
    /// The highest rate, headers down to IP included.
    pub max_bitrate: Option<Bitrate>,
}

/// What an operator or a participant has chosen for one slot.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct SlotPreferences {
    /// The id of the source to show for as long as it exists.
    pub pin: Option<String>,
    /// The tallest picture that is of use. The smallest encoding is sent even if it is taller.
    pub max_height: Option<u16>,
    /// Bounds on this slot alone.
    pub caps: Caps,
}
