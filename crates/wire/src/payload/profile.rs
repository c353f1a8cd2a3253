//! Whether a receiver's format takes a sender's stream.

use super::Codec;
use crate::sdp::Format;

/// The coding tools that a stream may use, or that a decoder has. Profiles are sets of them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Tools(u8);

const SLICE_GROUPS: u8 = 1;
const CABAC: u8 = 2;
const B_SLICES: u8 = 4;
const LARGE_TRANSFORM: u8 = 8;
const TEN_BITS: u8 = 16;
const CHROMA_422: u8 = 32;
const CHROMA_444: u8 = 64;
const PARTITIONS: u8 = 128;

const MAIN: u8 = CABAC | B_SLICES;
const HIGH: u8 = MAIN | LARGE_TRANSFORM;
const EXTENDED: u8 = SLICE_GROUPS | B_SLICES | PARTITIONS;

impl Tools {
    /// Of a decoder that states no profile.
    pub const ALL: Self = Self(u8::MAX);

    /// By `profile_idc` and the constraint flags (RFC 6184 table 5, and annex A of H.264).
    pub(super) fn of_h264(profile: u8, constraints: u8) -> Self {
        let tools = match profile {
            66 => SLICE_GROUPS,
            77 => MAIN,
            88 => EXTENDED,
            // The base layer of the scalable profiles.
            83 => 0,
            86 | 100 => HIGH,
            110 => HIGH | TEN_BITS,
            122 => HIGH | TEN_BITS | CHROMA_422,
            244 => HIGH | TEN_BITS | CHROMA_422 | CHROMA_444,
            _ => u8::MAX,
        };
        let limits = [(0x80, SLICE_GROUPS), (0x40, MAIN), (0x20, EXTENDED), (0x04, !B_SLICES)];
        Self(
            limits
                .iter()
                .filter(|(flag, _)| constraints & flag != 0)
                .fold(tools, |tools, (_, most)| tools & most),
        )
    }

    /// What is left if no picture parameter set uses what only the baseline profile has.
    pub(super) fn without_slice_groups(self) -> Self {
        Self(self.0 & !SLICE_GROUPS)
    }

    pub(super) fn of_h265(profile: u8) -> Self {
        Self(match profile {
            1 | 3 => MAIN,
            2 => MAIN | TEN_BITS,
            _ => MAIN | TEN_BITS | CHROMA_422 | CHROMA_444,
        })
    }
}

/// What a format allows, or what a stream uses.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Profile {
    /// NAL units may be aggregated and fragmented, as in H.264's packetization mode 1.
    pub fragments: bool,
    /// The coding tools.
    pub tools: Tools,
}

/// Why a receiver's format does not take a stream. The later ones come closer to doing so.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs)]
pub enum Mismatch {
    Codec,
    PacketizationMode,
    Profile,
}

/// The profile, constraint flags and level of an H.264 format.
pub(super) fn profile_level(format: &Format) -> Option<[u8; 3]> {
    let text = format.parameter("profile-level-id").filter(|text| text.len() == 6)?;
    let [_, bytes @ ..] = u32::from_str_radix(text, 16).ok()?.to_be_bytes();
    matches!(format.codec()?, Codec::H264 | Codec::H264Svc).then_some(bytes)
}

impl Profile {
    /// What a format allows; `None` if its packets may be out of decoding order, or in several streams.
    /// One that states no profile is taken to decode any, since tools leave it out.
    pub fn of(format: &Format) -> Option<Self> {
        let is_set = |name| format.parameter(name).is_some_and(|value| value != "0");
        let (fragments, tools) = match format.codec()? {
            Codec::H264 | Codec::H264Svc => {
                let mode = format.parameter("packetization-mode").unwrap_or("0");
                (matches!(mode, "0" | "1") && !is_set("mst-mode")).then_some(())?;
                (
                    mode == "1",
                    profile_level(format).map(|[profile, flags, _]| Tools::of_h264(profile, flags)),
                )
            }
            Codec::H265 => {
                (!is_set("sprop-max-don-diff")
                    && format.parameter("tx-mode").is_none_or(|mode| mode == "SRST"))
                .then_some(())?;
                (
                    true,
                    format
                        .parameter("profile-id")
                        .and_then(|id| id.parse().ok())
                        .map(Tools::of_h265),
                )
            }
            _ => (true, None),
        };
        Some(Self { fragments, tools: tools.unwrap_or(Tools::ALL) })
    }

    /// The lower, the more receivers take a stream that keeps to it.
    pub fn demands(self) -> (bool, u32) {
        (self.fragments, self.tools.0.count_ones())
    }

    /// Whether a receiver of `codec` with this profile takes a stream, given as its codec and what it uses.
    pub fn takes(self, codec: Codec, stream: (Codec, Self)) -> Result<(), Mismatch> {
        let (sent, used) = stream;
        use Codec::{H263Plus, H263PlusPlus, H264, H264Svc};
        let related = matches!(
            (sent, codec),
            (H264, H264Svc) | (H263Plus, H263PlusPlus) | (H263PlusPlus, H263Plus)
        );
        match () {
            () if sent != codec && !related => Err(Mismatch::Codec),
            () if used.fragments && !self.fragments => Err(Mismatch::PacketizationMode),
            () if used.tools.0 & !self.tools.0 != 0 => Err(Mismatch::Profile),
            () => Ok(()),
        }
    }
}
