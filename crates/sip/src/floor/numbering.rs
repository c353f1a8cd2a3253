//! The two ways to number the last primitives.
//!
//! BFCP over UDP was deployed from drafts, mostly as version 1. They had one more primitive:
//!
//! | | 15 | 16 | 17 | 18 |
//! | --- | --- | --- | --- | --- |
//! | RFC 8855 | FloorStatusAck | Goodbye | GoodbyeAck | |
//! | Drafts | ErrorAck | FloorStatusAck | Goodbye | GoodbyeAck |
//!
//! Both are in use with version 1, so a device's numbering is learnt from what it sends.

use trestle_wire::bfcp::{Attribute, Message, Primitive};

const DRAFT_FLOOR_STATUS_ACK: u8 = 16;
const DRAFT_GOODBYE: u8 = 17;
const DRAFT_GOODBYE_ACK: u8 = 18;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Numbering {
    /// That of the drafts for version 1, and of the RFC for version 2.
    ByVersion,
    Rfc,
    Drafts,
}

impl Numbering {
    /// The primitive that a message means. `follows_status` says that its transaction id is one that
    /// a FloorStatus may have had.
    pub(super) fn read(&mut self, message: &Message, follows_status: bool) -> Primitive {
        let header = &message.header;
        // Version 1 has no R flag to rely on.
        let is_response = header.responder || (header.version == 1 && follows_status);
        let (numbering, primitive) = match u8::from(header.primitive) {
            DRAFT_FLOOR_STATUS_ACK if is_response || *self == Self::Drafts => {
                (Self::Drafts, Primitive::FLOOR_STATUS_ACK)
            }
            DRAFT_GOODBYE if header.version == 1 && !is_response => {
                (Self::Drafts, Primitive::GOODBYE)
            }
            DRAFT_GOODBYE_ACK if is_response => (Self::Drafts, Primitive::GOODBYE_ACK),
            _ => (Self::shown_by(message, follows_status).unwrap_or(*self), header.primitive),
        };
        *self = numbering;
        primitive
    }

    fn shown_by(message: &Message, follows_status: bool) -> Option<Self> {
        let lists = |number: u8| {
            message.attributes.iter().any(|attribute| {
                matches!(attribute, Attribute::SupportedPrimitives(all) if all.contains(&number.into()))
            })
        };
        match message.header.primitive {
            Primitive::FLOOR_STATUS_ACK if follows_status => Some(Self::Rfc),
            Primitive::GOODBYE => Some(Self::Rfc),
            Primitive::HELLO_ACK if lists(DRAFT_GOODBYE_ACK) => Some(Self::Drafts),
            Primitive::HELLO_ACK if lists(Primitive::GOODBYE_ACK.into()) => Some(Self::Rfc),
            _ => None,
        }
    }

    /// The number to send for `primitive`.
    pub(super) fn write(self, primitive: Primitive, version: u8) -> Primitive {
        match primitive {
            _ if self == Self::Rfc || (self == Self::ByVersion && version != 1) => primitive,
            Primitive::FLOOR_STATUS_ACK => DRAFT_FLOOR_STATUS_ACK.into(),
            Primitive::GOODBYE => DRAFT_GOODBYE.into(),
            Primitive::GOODBYE_ACK => DRAFT_GOODBYE_ACK.into(),
            _ => primitive,
        }
    }
}
