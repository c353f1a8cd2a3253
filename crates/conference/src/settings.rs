//! What an operator or a participant can choose.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use trestle_wire::Bitrate;
use utoipa::ToSchema;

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
    /// What senders are asked.
    pub rate_policy: RatePolicy,
    /// No video sender is asked below this; the leg that would need it pauses instead.
    /// `None` is the policy's own default.
    pub min_sender_bitrate: Option<Bitrate>,
    /// A leg that was heard from ends after this much silence.
    pub leg_timeout: Duration,
    /// A leg that is of no use until it is heard from ends if that takes this long.
    pub connect_timeout: Duration,
    /// The largest IP packet that a leg's path carries whole.
    pub mtu: usize,
}

/// About the least at which a camera picture is still worth watching.
const LAYERED_FLOOR: Bitrate = Bitrate::kbps(100);

impl Settings {
    /// The floor in force. Whoever chooses `slowest` wants the slowest leg served, so it has none.
    pub fn floor(&self) -> Bitrate {
        self.min_sender_bitrate.unwrap_or(match self.rate_policy {
            RatePolicy::Layered => LAYERED_FLOOR,
            RatePolicy::Slowest => Bitrate::ZERO,
        })
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            rate_policy: RatePolicy::default(),
            min_sender_bitrate: None,
            leg_timeout: Duration::from_secs(120),
            // Long enough for a person to type the command that starts a sender.
            connect_timeout: Duration::from_secs(300),
            mtu: 1500,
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

/// What is asked of one slot.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct SlotWishes {
    /// The id of the source to show for as long as it exists.
    pub pin: Option<String>,
    /// The tallest picture that is of use. The smallest encoding is sent even if it is taller.
    pub max_height: Option<u16>,
    /// Bounds on this slot alone.
    pub caps: Caps,
}
