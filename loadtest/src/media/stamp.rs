//! The last bytes of each frame say when it was sent. They lie behind VP8's last partition or in
//! Opus's padding, where no decoder looks, and they pass through any bridge unchanged.
//!
//! ```text
//! |      microseconds since 1970 (48 bits)        | frame number  |
//! ```

use std::time::{Duration, SystemTime};

pub(crate) const LEN: usize = 8;

/// What follows the first byte of an Opus packet of code 3 with one frame and a stamp for padding
/// (RFC 6716 section 3.2.5).
const ONE_PADDED_FRAME: [u8; 2] = [0x41, LEN as u8];

/// An Opus packet of one frame, with room for a stamp.
pub(crate) fn padded(toc: u8, frame: &[u8]) -> Vec<u8> {
    [&[toc | 3][..], &ONE_PADDED_FRAME, frame, &[0; LEN]].concat()
}

pub(crate) fn is_padded(opus: &[u8]) -> bool {
    opus.split_first()
        .is_some_and(|(toc, rest)| toc & 3 == 3 && rest.starts_with(&ONE_PADDED_FRAME))
}

/// The clock of the kernel's receive timestamps.
pub(crate) fn wall_clock() -> Duration {
    SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Stamp(u64);

impl Stamp {
    pub(crate) fn new(sent: Duration, frame: u16) -> Self {
        Self((sent.as_micros() as u64) << 16 | u64::from(frame))
    }

    pub(crate) fn read(payload: &[u8]) -> Option<Self> {
        payload.last_chunk().copied().map(u64::from_be_bytes).map(Self)
    }

    pub(crate) fn write(self, payload: &mut [u8]) {
        if let Some(room) = payload.last_chunk_mut() {
            *room = self.0.to_be_bytes();
        }
    }

    /// Counts the frames that the sender sent on this stream.
    pub(crate) fn frame(self) -> u16 {
        self.0 as u16
    }

    /// Zero if the clock was set back in between.
    pub(crate) fn age(self, arrived: Duration) -> Duration {
        let shifted = Self::new(arrived, 0).0.wrapping_sub(self.0 & !0xFFFF) as i64;
        Duration::from_micros((shifted >> 16).max(0) as u64)
    }
}
