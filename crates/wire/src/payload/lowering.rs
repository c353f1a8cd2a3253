//! Rewrites a format's parameters so that they ask its sender for no more than a decoder can take.

use super::limits::{CIF_FAMILY, H264_LEVELS, H265_LEVELS, SAMPLES_IN_MACROBLOCK};
use super::profile::profile_level;
use super::{Codec, DecoderLimits, Resolution};
use crate::sdp::Format;

/// They raise the picture size and rate that a level allows.
const H264_EXTENSIONS: [&str; 4] = ["max-recv-level", "max-fs", "max-mbps", "max-smbps"];
const H265_EXTENSIONS: [&str; 3] = ["max-recv-level-id", "max-lps", "max-lsr"];

/// What no `profile-level-id` means, and no `level-id`. An answer may not raise a level.
const H264_DEFAULT: [u8; 3] = [66, 0, 10];
const H265_DEFAULT: u32 = 93;

/// The kbit/s for `max-br` where the offer has no level to take them from: those of level 3.1.
const AMPLE_KILOBITS: u32 = 14_000;

/// With `level_idc` 11, this constraint flag turns level 1.1 into level 1b.
const LEVEL_1B: u8 = 0x10;

impl DecoderLimits {
    /// Lowers the frame size, macroblock rate and frame rate that `format` allows to these. What is
    /// already within them stays as it is written.
    pub fn impose_on(self, format: &mut Format) {
        let own = Self::of(format);
        let both = own.and(self);
        match format.codec() {
            Some(Codec::Vp8) => {
                set(format, "max-fr", both.frame_rate);
                set(format, "max-fs", both.macroblocks);
            }
            _ if both.room() == own.room() => {}
            Some(Codec::H264 | Codec::H264Svc) => both.write_h264(format),
            Some(Codec::H265) => both.write_h265(format),
            Some(_) => both.remove_larger_sizes(format),
            None => {}
        }
    }

    fn write_h264(self, format: &mut Format) {
        let stated = profile_level(format);
        let [profile, mut flags, highest] = stated.unwrap_or(H264_DEFAULT);
        // Level 1b is left out, since profiles write it in different ways.
        let (level, [rate, size]) = self.level(&H264_LEVELS[1..], highest.into(), 1);
        if matches!(profile, 66 | 77 | 88) {
            flags &= !LEVEL_1B;
        }
        remove(format, &H264_EXTENSIONS);
        set(format, "profile-level-id", Some(format!("{profile:02x}{flags:02x}{level:02x}")));
        set(format, "max-fs", self.macroblocks.filter(|most| *most > size));
        set(format, "max-mbps", self.macroblock_rate.filter(|most| *most > rate));
        // A picture that is larger than its level's would starve on that level's bit rate.
        let is_lowered = stated.is_none() || level < highest.into();
        if is_lowered && self.room() != [size, rate] && format.parameter("max-br").is_none() {
            let offered =
                H264_LEVELS.iter().find(|(own, _)| stated.is_some() && *own >= highest.into());
            set(format, "max-br", Some(offered.map_or(AMPLE_KILOBITS, |(_, [.., most])| *most)));
        }
    }

    fn write_h265(self, format: &mut Format) {
        let highest = format.parameter("level-id").and_then(|level| level.parse().ok());
        let (level, [rate, size]) =
            self.level(&H265_LEVELS, highest.unwrap_or(H265_DEFAULT), SAMPLES_IN_MACROBLOCK);
        let samples = |macroblocks: u32| macroblocks.saturating_mul(SAMPLES_IN_MACROBLOCK);
        remove(format, &H265_EXTENSIONS);
        set(format, "level-id", Some(level));
        set(format, "max-lps", self.macroblocks.filter(|most| *most > size).map(samples));
        set(format, "max-lsr", self.macroblock_rate.filter(|most| *most > rate).map(samples));
    }

    /// The best level of a table up to `highest` that is within these limits, or else its lowest, with
    /// its macroblock rate and frame size. The table counts `unit` to a macroblock.
    fn level(self, table: &[(u32, [u32; 3])], highest: u32, unit: u32) -> (u32, [u32; 2]) {
        let [most_size, most_rate] = self.room();
        let row = |&(level, [rate, size, _]): &(u32, [u32; 3])| (level, [rate / unit, size / unit]);
        let fits = |(level, [rate, size]): &(u32, [u32; 2])| {
            *level <= highest && *rate <= most_rate && *size <= most_size
        };
        table.iter().map(row).rfind(fits).unwrap_or(row(&table[0]))
    }

    /// Of H.261 and H.263. Every decoder of these takes QCIF.
    fn remove_larger_sizes(self, format: &mut Format) {
        for (name, index) in CIF_FAMILY.into_iter().zip(1..).skip(2) {
            if Resolution::of_cif_family(index).is_some_and(|it| it.macroblocks() > self.room()[0])
            {
                remove(format, &[name, "CUSTOM"]);
            }
        }
    }
}

fn remove(format: &mut Format, names: &[&str]) {
    let stays = |parameter: &&str| {
        let own = parameter.split('=').next().unwrap_or_default().trim();
        !own.is_empty() && !names.iter().any(|name| own.eq_ignore_ascii_case(name))
    };
    format.parameters = Vec::from_iter(format.parameters.split(';').filter(stays)).join(";");
}

/// With no `value`, nothing changes.
fn set(format: &mut Format, name: &str, value: Option<impl std::fmt::Display>) {
    if let Some(value) = value {
        remove(format, &[name]);
        let separator = if format.parameters.is_empty() { "" } else { ";" };
        format.parameters += &format!("{separator}{name}={value}");
    }
}
