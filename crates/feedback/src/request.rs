//! Whom a request goes to, and why a key frame is asked for.

use trestle_wire::Ssrc;
use trestle_wire::payload::FormatTerms;

use crate::rtt::Rtt;

/// The stream that a request is for, and what is known of its sender.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Addressee<'a> {
    /// The stream.
    pub ssrc: Ssrc,
    /// Its format, which says what feedback was negotiated.
    pub format: &'a FormatTerms,
    /// The round-trip time to its sender.
    pub rtt: Rtt,
    /// The sender is likely to be a browser.
    pub is_browser: bool,
}

impl<'a> Addressee<'a> {
    /// A stream whose sender is no browser.
    pub fn new(ssrc: Ssrc, format: &'a FormatTerms, rtt: Rtt) -> Self {
        Self { ssrc, format, rtt, is_browser: false }
    }
}

/// Why a key frame is wanted. Of several causes, the last in this list chooses the message.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
#[non_exhaustive]
pub enum Cause {
    /// Something was lost, for which FIR is not meant (RFC 5104 section 4.3.1.2).
    Loss,
    /// An LRR for every layer up to this one, the base included.
    AllLayers(u8),
    /// A decoder has nothing to start from: a join, a switch or a FIR.
    Start,
}
