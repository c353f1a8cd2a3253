//! Keeps the sound free of gaps and overlaps.
//!
//! Many players, and `ffmpeg -i x.webm x.wav`, play one packet after another whatever their times. So
//! each packet here starts where the last ended, and packets are added or left out to stay on time.

use trestle_wire::payload::Codec;

/// How far the sound may be from its true time, in seconds. It is over half of a 20 ms packet, so that
/// one correction does not call for the opposite one.
const TOLERANCE: f64 = 0.015;

/// The two lengths of a filler.
const LONG: f64 = 0.02;
const SHORT: f64 = 0.01;

/// So much of a gap is left to the decoder's loss concealment, which fades out by itself.
const CONCEALED: f64 = 0.06;

/// A packet may not play longer, nor a frame in it be larger (RFC 6716 section 3.4).
const MAX_DURATION: f64 = 0.12;
const MAX_FRAME_LEN: usize = 1275;

fn duration(packet: &[u8]) -> f64 {
    Codec::Opus.duration(packet).unwrap_or_default().as_secs_f64()
}

/// Whether a decoder will make as much sound of the packet as its first bytes say.
pub(crate) fn is_opus(packet: &[u8]) -> bool {
    let Some((contents, frames)) = packet.split_first() else { return false };
    let framed = match contents & 3 {
        0 => frames.len() <= MAX_FRAME_LEN,
        1 => frames.len() % 2 == 0 && frames.len() <= 2 * MAX_FRAME_LEN,
        _ => !frames.is_empty(),
    };
    framed && (f64::MIN_POSITIVE..=MAX_DURATION).contains(&duration(packet))
}

/// The sound of one part. Times are seconds from its start.
#[derive(Debug)]
pub(crate) struct Sound {
    end: f64,
    /// How much has been filled in since the last real packet.
    filled: f64,
}

impl Sound {
    pub(crate) fn new() -> Self {
        Self { end: 0.0, filled: CONCEALED }
    }

    /// Where the next packet starts.
    pub(crate) fn end(&self) -> f64 {
        self.end
    }

    /// The next filler, where it is only known that nothing came up to `time`.
    pub(crate) fn fill_until(&mut self, time: f64) -> Option<Vec<u8>> {
        (time - self.end >= LONG + TOLERANCE).then(|| self.filler(LONG))?
    }

    /// The next filler before a packet that belongs at `time`. A gap is a chance to get closer than the
    /// tolerance, so drift is not heard in a stream with pauses.
    pub(crate) fn fill_before(&mut self, time: f64) -> Option<Vec<u8>> {
        match time - self.end {
            gap if gap >= TOLERANCE => self.filler(LONG),
            gap if gap > SHORT / 2.0 && self.filled > 0.0 => self.filler(SHORT),
            _ => None,
        }
    }

    /// Adds a packet that belongs at `time`, unless that has passed.
    pub(crate) fn take(&mut self, packet: &[u8], time: f64) -> bool {
        let on_time = self.end - time <= TOLERANCE;
        if on_time {
            (self.end, self.filled) = (self.end + duration(packet), 0.0);
        }
        on_time
    }

    fn filler(&mut self, length: f64) -> Option<Vec<u8>> {
        let mut packet = Codec::Opus.silence(length == SHORT)?;
        if self.filled < CONCEALED {
            // A frame of no bytes stands for a lost one (RFC 6716 section 3.2.1).
            packet.truncate(1);
        }
        self.end += length;
        self.filled += length;
        Some(packet)
    }
}
