//! A conference's limits on what its senders are asked, as the API reads and shows them.

use std::num::{NonZeroU32, NonZeroU64};

use trestle_conference::Settings;
use trestle_wire::Bitrate;
use trestle_wire::payload::DecoderLimits;

use super::extract::patch;

/// An H.264 level, which is written as `"3.1"` or `3.1`.
#[derive(Debug, Clone, Copy, serde::Deserialize)]
#[serde(try_from = "serde_json::Value")]
pub(super) struct Level(u8);

impl Level {
    pub(super) fn name(level_idc: u8) -> String {
        format!("{}.{}", level_idc / 10, level_idc % 10)
    }
}

impl TryFrom<serde_json::Value> for Level {
    type Error = &'static str;

    fn try_from(value: serde_json::Value) -> Result<Self, Self::Error> {
        let number = value.as_f64().or_else(|| value.as_str()?.trim().parse().ok());
        let is_it = |idc: &u8| number.is_some_and(|it| (it * 10.0 - f64::from(*idc)).abs() < 1e-6);
        let known = (10..=u8::MAX).filter(|idc| DecoderLimits::of_h264_level(*idc).is_some());
        let mut found = known.filter(is_it).map(Self);
        found.next().ok_or("expected an H.264 level from 1.0 to 6.2, such as \"3.1\"")
    }
}

/// For each, `Some(None)` goes back to the default.
pub(super) struct Changes {
    pub(super) min_frame_size: Option<Option<u32>>,
    pub(super) level: Option<Option<Level>>,
    pub(super) frame_size: Option<Option<NonZeroU32>>,
    pub(super) macroblock_rate: Option<Option<NonZeroU32>>,
    pub(super) bitrate: Option<Option<NonZeroU64>>,
}

impl Changes {
    pub(super) fn apply(self, settings: &mut Settings) {
        let limits = &mut settings.sender_limits;
        patch(&mut limits.level, self.level, |level| level.0);
        patch(&mut limits.frame_size, self.frame_size, NonZeroU32::get);
        patch(&mut limits.macroblock_rate, self.macroblock_rate, NonZeroU32::get);
        patch(&mut limits.bitrate, self.bitrate, |rate| Bitrate(rate.get()));
        patch(&mut settings.min_sender_frame_size, self.min_frame_size, |size| size);
    }
}
