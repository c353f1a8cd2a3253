//! How long an audio payload plays, and what silence looks like.

use std::time::Duration;

use super::Codec;

/// G.711 and G.722 both take a byte for this long.
const BYTE_TIME: Duration = Duration::from_micros(125);

impl Codec {
    /// How long an audio payload plays. `None` for video, and for a payload that does not say.
    #[inline]
    pub fn duration(self, payload: &[u8]) -> Option<Duration> {
        match self {
            Self::G722 | Self::Pcmu | Self::Pcma => Some(BYTE_TIME * payload.len() as u32),
            Self::Opus => opus_duration(payload),
            _ => None,
        }
    }

    /// An audio payload of 20 ms of silence, or of 10 ms if it is to be `short`.
    pub fn silence(self, short: bool) -> Option<Vec<u8>> {
        let bytes = if short { 80 } else { 160 };
        match self {
            Self::Pcmu => Some(vec![0xFF; bytes]),
            Self::Pcma => Some(vec![0xD5; bytes]),
            // The smallest step in both bands.
            Self::G722 => Some(vec![0xFD; bytes]),
            // One full-band CELT frame with its silence flag set.
            Self::Opus => Some(vec![if short { 0xF0 } else { 0xF8 }, 0xFF, 0xFE]),
            _ => None,
        }
    }
}

/// By the table of contents (RFC 6716 section 3.1).
fn opus_duration(payload: &[u8]) -> Option<Duration> {
    let (&contents, rest) = payload.split_first()?;
    let configuration = usize::from(contents >> 3);
    let micros = match configuration {
        ..12 => [10_000, 20_000, 40_000, 60_000][configuration % 4],
        12..16 => [10_000, 20_000][configuration % 2],
        16.. => [2500, 5000, 10_000, 20_000][configuration % 4],
    };
    let frames = match contents & 3 {
        0 => 1,
        1 | 2 => 2,
        _ => rest.first()? & 0x3F,
    };
    Some(Duration::from_micros(micros) * frames.into())
}
