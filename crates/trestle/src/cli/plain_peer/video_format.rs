//! The video formats that ffmpeg and GStreamer both have, and which one a tool is to use.
//!
//! A tool gets just one, since ffmpeg reads one payload type of an m-line. To offer the bridge more
//! than that would have it send what the player drops, and report nothing amiss.

use anyhow::{Context, Result};
use serde_json::Value;
use trestle_wire::payload::Codec;
use trestle_wire::sdp::Format;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct VideoFormat {
    codec: Codec,
    payload_type: u8,
    /// H.264 and H.265 name no profile, so that a player is sent any, at any size.
    parameters: &'static str,
    /// The size of the test card. The oldest formats have only a few.
    pub(super) size: &'static str,
    /// How ffmpeg makes it, with no B-frames and in a profile that browsers and phones decode.
    pub(super) encoder: &'static str,
}

const VP8: VideoFormat = VideoFormat {
    codec: Codec::Vp8,
    payload_type: 96,
    parameters: "",
    size: "640x360",
    encoder: "-c:v libvpx -threads 1 -deadline realtime -cpu-used 8",
};

const CIF: &str = "352x288";

const ALL: [VideoFormat; 8] = [
    VP8,
    VideoFormat {
        codec: Codec::H264,
        parameters: "packetization-mode=1",
        encoder: "-c:v libx264 -preset veryfast -tune zerolatency -profile:v baseline -pix_fmt yuv420p",
        ..VP8
    },
    VideoFormat {
        codec: Codec::H265,
        encoder: "-c:v libx265 -preset ultrafast -tune zerolatency -x265-params open-gop=0",
        ..VP8
    },
    VideoFormat { codec: Codec::H263PlusPlus, size: CIF, encoder: "-c:v h263p", ..VP8 },
    VideoFormat { codec: Codec::H263Plus, size: CIF, encoder: "-c:v h263p", ..VP8 },
    VideoFormat {
        codec: Codec::H263,
        payload_type: 34,
        size: CIF,
        encoder: "-c:v h263 -mb_info 1180 -rtpflags rfc2190",
        ..VP8
    },
    VideoFormat { codec: Codec::Mpeg4, encoder: "-c:v mpeg4", ..VP8 },
    VideoFormat {
        codec: Codec::H261,
        payload_type: 31,
        size: CIF,
        encoder: "-c:v h261 -f_strict experimental",
        ..VP8
    },
];

impl VideoFormat {
    /// By its name in SDP, in any case, and with or without the dot of `H.264`.
    pub(super) fn named(name: &str) -> Result<Self, String> {
        let codec = Codec::from_name(&name.replace('.', ""));
        let found = ALL.into_iter().find(|format| Some(format.codec) == codec);
        found.ok_or_else(|| format!("expected one of {}", ALL.map(Self::name).join(", ")))
    }

    pub(super) fn name(self) -> &'static str {
        self.codec.name()
    }

    pub(super) fn to_sdp(self) -> Format {
        Format { parameters: self.parameters.into(), ..Format::new(self.codec, self.payload_type) }
    }

    /// Those that a conference answers, best first.
    pub(super) fn carried_by(conference: &Value) -> Vec<Self> {
        items(&conference["video_codecs"]).filter_map(Self::in_json).collect()
    }

    /// The one to use where nothing speaks for another.
    pub(super) fn usual(carried: &[Self]) -> Result<Self> {
        let usual = carried.iter().find(|format| **format == VP8).or(carried.first());
        usual.copied().context("ffmpeg has none of this conference's video_codecs; add VP8 to them")
    }

    /// Those that some legs send, the one that is most worth watching first. A source that is yet
    /// to start counts, but after any that is live.
    pub(super) fn sent_by(legs: &Value) -> Vec<Self> {
        let sources = || items(legs).flat_map(|leg| items(&leg["sources"]));
        let worth = |format: &Self| {
            let own =
                || sources().filter(|source| Self::in_json(&source["codec"]) == Some(*format));
            let unmuted = || own().filter(|source| source["muted"] != true);
            [
                unmuted().filter(|source| source["live"] == true).count(),
                unmuted().count(),
                own().count(),
            ]
        };
        let mut sent: Vec<Self> =
            ALL.into_iter().filter(|format| worth(format) != [0; 3]).collect();
        sent.sort_by_cached_key(|format| std::cmp::Reverse(worth(format)));
        sent
    }

    fn in_json(name: &Value) -> Option<Self> {
        Self::named(name.as_str()?).ok()
    }
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}
