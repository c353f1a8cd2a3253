//! What a format says that its decoder can take (RFC 6184 section 8.1, RFC 7741 section 6.1, RFC 7798
//! section 7.1).

use super::profile::profile_level;
use super::{Codec, Resolution};
use crate::sdp::Format;

/// Of H.264 (table A-1): `level_idc`, macroblocks a second, macroblocks a frame, and kbit/s. Level 1b is 9.
pub(super) const H264_LEVELS: [(u32, [u32; 3]); 20] = [
    (9, [1485, 99, 128]),
    (10, [1485, 99, 64]),
    (11, [3000, 396, 192]),
    (12, [6000, 396, 384]),
    (13, [11_880, 396, 768]),
    (20, [11_880, 396, 2000]),
    (21, [19_800, 792, 4000]),
    (22, [20_250, 1620, 4000]),
    (30, [40_500, 1620, 10_000]),
    (31, [108_000, 3600, 14_000]),
    (32, [216_000, 5120, 20_000]),
    (40, [245_760, 8192, 20_000]),
    (41, [245_760, 8192, 50_000]),
    (42, [522_240, 8704, 50_000]),
    (50, [589_824, 22_080, 135_000]),
    (51, [983_040, 36_864, 240_000]),
    (52, [2_073_600, 36_864, 240_000]),
    (60, [4_177_920, 139_264, 240_000]),
    (61, [8_355_840, 139_264, 480_000]),
    (62, [16_711_680, 139_264, 800_000]),
];
/// Of H.265's main tier (tables A.8 and A.9): `level-id`, luma samples a second and a picture, and kbit/s.
pub(super) const H265_LEVELS: [(u32, [u32; 3]); 13] = [
    (30, [552_960, 36_864, 128]),
    (60, [3_686_400, 122_880, 1500]),
    (63, [7_372_800, 245_760, 3000]),
    (90, [16_588_800, 552_960, 6000]),
    (93, [33_177_600, 983_040, 10_000]),
    (120, [66_846_720, 2_228_224, 12_000]),
    (123, [133_693_440, 2_228_224, 20_000]),
    (150, [267_386_880, 8_912_896, 25_000]),
    (153, [534_773_760, 8_912_896, 40_000]),
    (156, [1_069_547_520, 8_912_896, 60_000]),
    (180, [1_069_547_520, 35_651_584, 60_000]),
    (183, [2_139_095_040, 35_651_584, 120_000]),
    (186, [4_278_190_080, 35_651_584, 240_000]),
];
pub(super) const SAMPLES_IN_MACROBLOCK: u32 = 256;

/// The sizes of H.261 and H.263, in the order of [`Resolution::of_cif_family`].
pub(super) const CIF_FAMILY: [&str; 5] = ["SQCIF", "QCIF", "CIF", "CIF4", "CIF16"];

/// Each is `None` where the format sets no limit.
#[derive(
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    serde::Serialize,
    serde::Deserialize,
)]
#[non_exhaustive]
pub struct DecoderLimits {
    /// Macroblocks in a frame.
    pub macroblocks: Option<u32>,
    /// Macroblocks a second.
    pub macroblock_rate: Option<u32>,
    /// Frames a second.
    pub frame_rate: Option<u32>,
    /// Kbit/s of payload.
    pub kilobits: Option<u32>,
}

fn number(format: &Format, name: &str) -> Option<u32> {
    format.parameter(name)?.parse().ok().filter(|value| *value > 0)
}

impl DecoderLimits {
    /// Those of the format's level or list of sizes, as far as its other parameters do not raise them.
    pub fn of(format: &Format) -> Self {
        let (stated, level) = (Self::apart_from_level(format), Self::by_level(format));
        Self {
            macroblocks: stated.macroblocks.max(level.macroblocks),
            macroblock_rate: stated.macroblock_rate.max(level.macroblock_rate),
            frame_rate: stated.frame_rate,
            kilobits: stated.kilobits.max(level.kilobits),
        }
    }

    /// The frame size and macroblock rate of an H.264 `level_idc`, such as 31 for level 3.1.
    pub fn of_h264_level(level: u8) -> Option<Self> {
        let (_, [rate, size, _]) = H264_LEVELS.into_iter().find(|(own, _)| *own == level.into())?;
        Some(Self { macroblocks: Some(size), macroblock_rate: Some(rate), ..Self::default() })
    }

    /// The tighter of each.
    #[must_use]
    pub fn and(self, other: Self) -> Self {
        let least = |a: Option<u32>, b: Option<u32>| a.into_iter().chain(b).min();
        Self {
            macroblocks: least(self.macroblocks, other.macroblocks),
            macroblock_rate: least(self.macroblock_rate, other.macroblock_rate),
            frame_rate: least(self.frame_rate, other.frame_rate),
            kilobits: least(self.kilobits, other.kilobits),
        }
    }

    /// Orders decoders by how large and then how fast a picture they take.
    pub fn room(self) -> [u32; 2] {
        [self.macroblocks, self.macroblock_rate].map(|most| most.unwrap_or(u32::MAX))
    }

    /// Only those that have parameters of their own, such as `max-fs`.
    pub fn apart_from_level(format: &Format) -> Self {
        let in_macroblocks = |name| number(format, name).map(|n| n.div_ceil(SAMPLES_IN_MACROBLOCK));
        // It counts frames in 100 s, though some devices count them in one.
        let max_fps = number(format, "max-fps").map(|n| if n < 100 { n } else { n.div_ceil(100) });
        Self {
            macroblocks: number(format, "max-fs").or(in_macroblocks("max-lps")),
            macroblock_rate: number(format, "max-mbps").or(in_macroblocks("max-lsr")),
            frame_rate: number(format, "max-fr").or(max_fps),
            kilobits: number(format, "max-br").map(|rate| with_nal_overhead(format, rate, false)),
        }
    }

    pub(super) fn by_level(format: &Format) -> Self {
        let row = |table: &[(u32, [u32; 3])], level: u32| {
            table.iter().find(|(own, _)| *own >= level).map(|(_, row)| *row)
        };
        let h264 = h264_level(format).and_then(|level| row(&H264_LEVELS, level));
        let h265 = h265_level(format).and_then(|level| row(&H265_LEVELS, level));
        let h265 = h265.map(|[rate, size, kilobits]| {
            [rate / SAMPLES_IN_MACROBLOCK, size / SAMPLES_IN_MACROBLOCK, kilobits]
        });
        let high_tier = format.parameter("tier-flag") == Some("1");
        match h264.or(h265) {
            Some([rate, size, kilobits]) => Self {
                macroblocks: Some(size),
                macroblock_rate: Some(rate),
                frame_rate: None,
                kilobits: (!high_tier).then(|| with_nal_overhead(format, kilobits, true)),
            },
            None => Self { macroblocks: largest_listed_size(format), ..Self::default() },
        }
    }
}

/// The tables and `max-br` count slice data. Whole NAL units may take a fifth more. H.264's high profiles
/// scale the rate `of_level` further, but not `max-br` (RFC 6184 section 8.1).
fn with_nal_overhead(format: &Format, kilobits: u32, of_level: bool) -> u32 {
    let tenths = match profile_level(format) {
        Some([100, ..]) if of_level => 15,
        Some([110, ..]) if of_level => 36,
        Some([44 | 122 | 244, ..]) if of_level => 48,
        Some(_) => 12,
        None => 11,
    };
    kilobits.saturating_mul(tenths) / 10
}

fn h264_level(format: &Format) -> Option<u32> {
    let [profile, flags, level] = profile_level(format)?;
    let is_1b = level == 11 && flags & 0x10 != 0 && matches!(profile, 66 | 77 | 88);
    let highest =
        format.parameter("max-recv-level").and_then(|text| u16::from_str_radix(text, 16).ok());
    let highest = highest.map_or(0, |both| both.to_be_bytes()[1]);
    Some(highest.max(if is_1b { 9 } else { level }).into())
}

/// Tools leave the level out whatever they can decode, so its default is not applied.
fn h265_level(format: &Format) -> Option<u32> {
    let level = number(format, "level-id").max(number(format, "max-recv-level-id"));
    level.filter(|_| format.codec() == Some(Codec::H265))
}

/// Of H.261 and H.263.
fn largest_listed_size(format: &Format) -> Option<u32> {
    let names = CIF_FAMILY.into_iter().zip(1..);
    let listed =
        names.filter(|(name, _)| format.parameter(name).is_some_and(|interval| interval != "0"));
    let size = listed.last().and_then(|(_, index)| Resolution::of_cif_family(index));
    size.filter(|_| format.parameter("CUSTOM").is_none()).map(Resolution::macroblocks)
}

/// The macroblocks in the largest picture that a format's level or list of sizes allows.
pub fn max_macroblocks(format: &Format) -> Option<u32> {
    DecoderLimits::by_level(format).macroblocks
}
