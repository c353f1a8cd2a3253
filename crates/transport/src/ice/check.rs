//! Reads a connectivity check: a STUN Binding request (RFC 8489 section 5, RFC 8445 section 7.1).
//!
//! ```text
//! | 0x0001 | length | magic cookie | transaction id (12 bytes) |
//! | type | length | value, padded to 4 bytes |    for each attribute
//! ```
//!
//! Only USERNAME and MESSAGE-INTEGRITY are required. Clients that are written for ICE-lite servers,
//! such as ffmpeg's, leave out what only a full agent would use, and `is` refuses their checks.

use aws_lc_rs::constant_time;
use is::stun::{StunMessage, TransId};

use super::hmac_sha1;

const HEADER_LEN: usize = 20;
const BINDING_REQUEST: [u8; 2] = [0x00, 0x01];
const BINDING_INDICATION: [u8; 2] = [0x00, 0x11];

const USERNAME: u16 = 0x0006;
const MESSAGE_INTEGRITY: u16 = 0x0008;
const PRIORITY: u16 = 0x0024;
const USE_CANDIDATE: u16 = 0x0025;

/// With its type and length.
const INTEGRITY_LEN: usize = 24;

pub(super) struct Check<'a> {
    pub(super) id: TransId,
    /// The bridge's ufrag.
    pub(super) addressee: &'a str,
    /// The lowest, if none is given.
    pub(super) priority: u32,
    pub(super) use_candidate: bool,
    /// All that comes before MESSAGE-INTEGRITY.
    signed: &'a [u8],
    integrity: &'a [u8],
}

impl<'a> Check<'a> {
    pub(super) fn parse(datagram: &'a [u8]) -> Option<Self> {
        let check = Self::read(datagram);
        if check.is_none() {
            // It logs what is wrong, for an operator whose `log_level` names it.
            _ = StunMessage::parse(datagram);
        }
        check
    }

    fn read(datagram: &'a [u8]) -> Option<Self> {
        let (header, mut rest) = datagram.split_first_chunk::<HEADER_LEN>()?;
        let len = usize::from(u16::from_be_bytes([header[2], header[3]]));
        if header[..2] != BINDING_REQUEST || len != rest.len() {
            return None;
        }
        let (mut username, mut priority, mut use_candidate) = (None, 0, false);
        loop {
            let (&[a, b, c, d], tail) = rest.split_first_chunk()?;
            let value = tail.get(..usize::from(u16::from_be_bytes([c, d])))?;
            match u16::from_be_bytes([a, b]) {
                USERNAME => username = username.or(Some(value)),
                PRIORITY => priority = value.try_into().map_or(0, u32::from_be_bytes),
                USE_CANDIDATE => use_candidate = true,
                // What follows it is not signed, and so must not be read.
                MESSAGE_INTEGRITY => {
                    return Some(Self {
                        id: transaction_id(*header)?,
                        addressee: str::from_utf8(username?).ok()?.split_once(':')?.0,
                        priority,
                        use_candidate,
                        signed: &datagram[..datagram.len() - rest.len()],
                        integrity: value,
                    });
                }
                _ => {}
            }
            rest = tail.get(value.len().next_multiple_of(4)..)?;
        }
    }

    /// The HMAC is of a message whose length ends with MESSAGE-INTEGRITY (RFC 8489 section 14.5).
    pub(super) fn is_signed_with(&self, password: &[u8]) -> bool {
        let len = ((self.signed.len() - HEADER_LEN + INTEGRITY_LEN) as u16).to_be_bytes();
        let right = hmac_sha1(password, &[&self.signed[..2], &len, &self.signed[4..]]);
        constant_time::verify_slices_are_equal(&right, self.integrity).is_ok()
    }
}

/// `is` writes the reply, and gives an id only from a message that it has parsed. It asks for no
/// attribute in an indication, and it checks the cookie.
fn transaction_id(mut header: [u8; HEADER_LEN]) -> Option<TransId> {
    header[..2].copy_from_slice(&BINDING_INDICATION);
    header[2..4].fill(0);
    Some(StunMessage::parse(&header).ok()?.trans_id())
}
