//! The common header (RFC 8855 section 5.1).
//!
//! ```text
//! | Ver |R|F| Res |   Primitive   |   Payload Length, in words    |
//! |                         Conference ID                         |
//! |        Transaction ID         |            User ID            |
//! ```

use bytes::BufMut;

use super::codes::Primitive;
use super::error::Error;

pub(super) const HEADER_BYTES: usize = 12;

const RESPONDER: u8 = 0x10;
const FRAGMENT: u8 = 0x08;

/// What carries the messages. The R and F flags mean something only over UDP.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Transport {
    Udp,
    Tcp,
}

/// What every message starts with.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Header {
    /// 1 or 2, in a message that can be read.
    pub version: u8,
    /// The R flag: this answers a request over UDP.
    pub responder: bool,
    /// What the message is for.
    pub primitive: Primitive,
    /// The `a=confid` of the server.
    pub conference_id: u32,
    /// Pairs a response with its request. It is 0 where no response is due.
    pub transaction_id: u16,
    /// The client, whichever way the message goes.
    pub user_id: u16,
}

impl Header {
    /// A header of version 1, outside any transaction.
    pub fn new(primitive: Primitive, conference_id: u32, user_id: u16) -> Self {
        Self { version: 1, responder: false, primitive, conference_id, transaction_id: 0, user_id }
    }

    /// Reads the header alone, of any version, so that a faulty message can be answered.
    pub fn parse(message: &[u8], transport: Transport) -> Result<Self, Error> {
        let bytes: &[u8; HEADER_BYTES] = message.first_chunk().ok_or(Error::IncorrectLength)?;
        Ok(Self {
            version: bytes[0] >> 5,
            responder: transport == Transport::Udp && bytes[0] & RESPONDER != 0,
            primitive: bytes[1].into(),
            conference_id: u32::from_be_bytes([bytes[4], bytes[5], bytes[6], bytes[7]]),
            transaction_id: u16::from_be_bytes([bytes[8], bytes[9]]),
            user_id: u16::from_be_bytes([bytes[10], bytes[11]]),
        })
    }

    pub(super) fn write(&self, payload_words: u16, out: &mut Vec<u8>) {
        out.put_u8(self.version << 5 | if self.responder { RESPONDER } else { 0 });
        out.put_u8(self.primitive.into());
        out.put_u16(payload_words);
        out.put_u32(self.conference_id);
        out.put_u16(self.transaction_id);
        out.put_u16(self.user_id);
    }
}

pub(super) fn is_fragment(message: &[u8], transport: Transport) -> bool {
    transport == Transport::Udp && message.first().is_some_and(|first| first & FRAGMENT != 0)
}

/// The bytes of the whole message, by its first word.
pub(super) fn stated_len(message: &[u8]) -> Option<usize> {
    let &[_, _, high, low] = message.first_chunk()?;
    Some(HEADER_BYTES + 4 * usize::from(u16::from_be_bytes([high, low])))
}
