//! A packet on its way into a stream, and what can become of it.

use std::time::Instant;

use trestle_wire::payload::{FormatTerms, Unit};
use trestle_wire::rtp::Header;

/// An RTP packet that has been read, and not yet stored.
#[derive(Debug)]
#[non_exhaustive]
pub struct Arrival<'a> {
    /// Its header.
    pub header: Header,
    /// What it holds, or why it is not media. Its sequence number counts either way.
    pub media: Result<Media, Refusal>,
    /// Empty if the stream is only measured here, and not forwarded.
    pub payload: &'a [u8],
    /// The length of its payload, even if that has been left out.
    pub size: usize,
    /// The value of the audio level extension (RFC 6464).
    pub audio_level: Option<u8>,
    /// Its bytes that were not payload, down to IP.
    pub overhead: u16,
    /// When it came.
    pub at: Instant,
    /// How it came.
    pub origin: Origin,
    /// Whether a route may forward it. If not, its payload may be left out of the cache.
    pub is_wanted: bool,
    /// Up to how many bytes of its stream are to be kept from the last key frame on, for a replay.
    pub keep: Option<usize>,
}

impl<'a> Arrival<'a> {
    /// A packet that has come straight from its sender.
    #[inline]
    pub fn new(
        header: Header,
        payload: &'a [u8],
        media: Result<Media, Refusal>,
        at: Instant,
    ) -> Self {
        let size = payload.len();
        Self {
            header,
            media,
            payload,
            size,
            audio_level: None,
            overhead: 0,
            at,
            origin: Origin::Sender,
            is_wanted: true,
            keep: None,
        }
    }

    /// Whether a route can start from it.
    #[inline]
    pub fn opens_key_frame(&self) -> bool {
        !self.payload.is_empty() && self.media.as_ref().is_ok_and(|media| media.unit.refresh_point)
    }
}

/// The format of a payload, and what it says of its frame.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
#[allow(missing_docs)]
pub struct Media {
    pub format: FormatTerms,
    pub unit: Unit,
}

impl Media {
    /// For a payload that was read elsewhere.
    pub fn new(format: FormatTerms, unit: Unit) -> Self {
        Self { format, unit }
    }
}

/// How a packet came, which decides what it may do if it does not fit the present stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Origin {
    /// Straight from the sender. If it is of another stream, that one goes on probation.
    Sender,
    /// As RTX or from FEC. It starts no stream, and receiver reports still count it as lost.
    Repair,
    /// Its stream has passed probation, here or in another receiver.
    Validated,
    /// It is known to start a new stream.
    NewStream,
}

/// Why a packet is not media of the stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Refusal {
    /// It breaks its payload format.
    Malformed,
    /// Its payload type was not agreed.
    NotNegotiated,
    /// It holds only padding.
    Padding,
    /// It has come before.
    Duplicate,
    /// It has another SSRC, or a far-off sequence number.
    Foreign,
}

/// What became of a packet.
#[derive(Debug)]
#[non_exhaustive]
pub enum Received {
    /// Its sequence number is now accounted for.
    Stored(Stored),
    /// It was thrown away.
    Refused(Refusal),
    /// Its stream has passed probation, and the old one has ended. These are the new stream's datagrams so
    /// far, each with the time at which it came. They are to be read again, as [`Origin::Validated`].
    Replaced(Vec<(Instant, Vec<u8>)>),
}

/// A packet that has its place in the stream.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Stored {
    /// Where it went.
    pub insertion: Insertion,
    /// If it is media, what it and the packets before it say of its frame.
    pub unit: Option<Unit>,
    /// It is the first of a new stream.
    pub starts_stream: bool,
    /// And the stream before that had said BYE.
    pub follows_bye: bool,
    /// The stream is new, or has changed in something that decides who can decode it.
    pub reshaped: bool,
}

/// Where a packet went.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Insertion {
    /// It is media that no route has gone past yet.
    Newest {
        /// It ends its frame or a long run of packets, so it is time to release them.
        ends_run: bool,
        /// Packets before it are missing.
        after_gap: bool,
    },
    /// It fills a hole that the routes have seen, under this extended sequence number.
    Late(u64),
    /// It is not media; with its number if that fills such a hole.
    Padding(Option<u64>),
}

/// Why a packet has no place in a stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Misfit {
    Duplicate,
    /// It is of some other stream.
    Foreign,
    /// It follows on by sequence number, but not by its other counters: the encoder started again.
    Break,
}
