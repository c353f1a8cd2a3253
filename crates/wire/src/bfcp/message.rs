//! A whole message, and where it ends in a TCP stream (RFC 8855 sections 5.3 and 6.1).

use super::attribute::{self, Attribute};
use super::codes::AttributeType;
use super::error::Error;
use super::header::{self, HEADER_BYTES, Header, Transport};

/// The header allows 256 KiB. This holds the status of 15 floor requests of the greatest length.
pub const MAX_MESSAGE_BYTES: usize = 4096;

/// A header and its attributes. Which attributes a primitive needs is left to the caller.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub struct Message {
    pub header: Header,
    pub attributes: Vec<Attribute>,
}

impl Message {
    /// A message of these parts.
    pub fn new(header: Header, attributes: Vec<Attribute>) -> Self {
        Self { header, attributes }
    }

    /// Reads a datagram, or what [`frame`] has cut from a stream.
    pub fn parse(bytes: &[u8], transport: Transport) -> Result<Self, Error> {
        let header = Header::parse(bytes, transport)?;
        if !matches!(header.version, 1 | 2) {
            Err(Error::UnsupportedVersion)
        } else if header::is_fragment(bytes, transport) {
            Err(Error::Fragment)
        } else if bytes.len() > MAX_MESSAGE_BYTES {
            Err(Error::TooLong)
        } else if header::stated_len(bytes) != Some(bytes.len()) {
            Err(Error::IncorrectLength)
        } else {
            Ok(Self { header, attributes: attribute::parse_all(&bytes[HEADER_BYTES..], 1)? })
        }
    }

    /// Fails only if the message or an attribute is too long.
    pub fn to_bytes(&self) -> Result<Vec<u8>, Error> {
        let mut payload = Vec::new();
        self.attributes.iter().try_for_each(|attribute| attribute.write(&mut payload))?;
        if HEADER_BYTES + payload.len() > MAX_MESSAGE_BYTES {
            return Err(Error::TooLong);
        }
        let mut bytes = Vec::with_capacity(HEADER_BYTES + payload.len());
        self.header.write((payload.len() / 4) as u16, &mut bytes);
        bytes.append(&mut payload);
        Ok(bytes)
    }

    /// The unknown types that have the M bit, at any depth, each once. A message with any must be
    /// refused (section 5.2).
    pub fn unknown_mandatory(&self) -> Vec<AttributeType> {
        let mut kinds = Vec::new();
        for attribute in self.attributes.iter().flat_map(Attribute::flatten) {
            if let Attribute::Unknown { kind, mandatory: true, .. } = attribute
                && !kinds.contains(kind)
            {
                kinds.push(*kind);
            }
        }
        kinds
    }
}

/// The first message of a TCP stream, once all of it is there. After an error the stream is of no
/// further use.
pub fn frame(stream: &[u8]) -> Result<Option<&[u8]>, Error> {
    match header::stated_len(stream) {
        Some(len) if len > MAX_MESSAGE_BYTES => Err(Error::TooLong),
        len => Ok(len.and_then(|len| stream.get(..len))),
    }
}
