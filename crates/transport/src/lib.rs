//! One leg's path through the network. Like a conference, it opens no socket and reads no clock.
#![forbid(unsafe_code)]

pub mod dtls;
pub mod framing;
pub mod ice;
pub mod plain;
pub mod refusals;
pub mod scope;
pub mod sdes;
pub mod srtp;
pub mod webrtc;

/// Why a datagram is not taken.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Refused {
    /// It is not from the peer.
    WrongAddress,
    /// It is not what it claims to be.
    Malformed,
    /// It fails authentication, or there is no key for it yet.
    Unauthenticated,
    /// It has been seen before, or is too old to tell.
    Replayed,
}

/// Random bytes for keys and passwords.
fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).expect("the operating system has a random number generator");
    bytes
}
