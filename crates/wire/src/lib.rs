//! The formats that Trestle speaks: RTP, RTCP, payload descriptors, parity, SDP and BFCP.
//!
//! Only the parity decoder and a payload context keep state, and no parser panics on any input.
#![forbid(unsafe_code)]

pub mod bfcp;
mod codec;
pub mod fec;
pub mod payload;
mod rates;
pub mod rtcp;
pub mod rtp;
pub mod sdp;
mod units;

pub use rates::{Gross, Net};
pub use units::{Bitrate, NtpTime, Ssrc};

/// A packet that breaks the rules of its format.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("malformed packet")]
pub struct Malformed;

impl From<bytes::TryGetError> for Malformed {
    fn from(_: bytes::TryGetError) -> Self {
        Malformed
    }
}
