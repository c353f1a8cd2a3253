//! A packet on its way into a stream, and what can become of it.

use std::time::Instant;

use trestle_wire::payload::Unit;
use trestle_wire::rtp::Header;

use crate::host::DropReason;
use crate::terms::FormatTerms;

/// An RTP packet as it reached a source.
pub(crate) struct Arrival<'a> {
    pub(crate) header: Header,
    /// Its format and what its payload says, or why it is not media.
    pub(crate) media: Result<(FormatTerms, Unit), DropReason>,
    /// A mirror that no slot follows is not given the payload, but only its size.
    pub(crate) payload: &'a [u8],
    pub(crate) size: usize,
    pub(crate) audio_level: Option<u8>,
    /// Bytes that were not payload, down to IP.
    pub(crate) overhead: u16,
    pub(crate) at: Instant,
    pub(crate) standing: Standing,
}

impl Arrival<'_> {
    /// Whether a slot can start from it.
    pub(crate) fn opens_key_frame(&self) -> bool {
        !self.payload.is_empty() && self.media.is_ok_and(|(_, unit)| unit.refresh_point)
    }
}

/// What a packet may do to the stream that it finds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Standing {
    /// If it is of another stream, that one may come to take over.
    Fresh,
    /// It came as RTX or from parity, so it starts no stream, and reports still count it as lost.
    Resent,
    /// It has been through a challenge already, here or on its owner's shard, and makes no other.
    Vetted,
    /// It starts a new stream.
    First,
}

/// Where a packet went.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Insertion {
    /// It is media that no slot has gone past yet.
    Newest { ends_run: bool, after_gap: bool },
    /// It fills a hole that the slots have seen.
    Late(u64),
    /// It is not media; with its number if that fills such a hole.
    Padding(Option<u64>),
}

/// Why a packet has no place.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Misfit {
    Duplicate,
    /// It is of some other stream.
    Foreign,
    /// It follows on by number, but not by its other counters: the encoder started again.
    Break,
}
