//! The version, numbering and flags in which one device is addressed.

use trestle_wire::bfcp::{
    Attribute, AttributeType, ErrorCode, Header, Message, Primitive, Transport,
};

use super::numbering::Numbering;
use super::role::Body;
use super::terms::{Terms, Version};

pub(super) struct Dialect {
    terms: Terms,
    version: Version,
    numbering: Numbering,
}

impl Dialect {
    pub(super) fn new(terms: Terms) -> Self {
        let is_udp = terms.transport() == Transport::Udp;
        let numbering = if is_udp { Numbering::ByVersion } else { Numbering::Rfc };
        Self { terms, version: terms.version(), numbering }
    }

    /// Learns from a message of the device's, and gives it the RFC's number for its primitive.
    /// `follows_status` says that its transaction id is one that a FloorStatus may have had.
    pub(super) fn read(&mut self, message: &mut Message, follows_status: bool) {
        message.header.primitive = self.numbering.read(message, follows_status);
        if message.header.primitive != Primitive::ERROR {
            self.version = Version::Known(message.header.version);
        }
    }

    /// Whether an Error is about the version, or comes in another.
    pub(super) fn is_misunderstood(&self, response: &Message) -> bool {
        response.attributes.iter().any(|attribute| match attribute {
            Attribute::ErrorCode { code, .. } => {
                *code == ErrorCode::UNSUPPORTED_VERSION
                    || response.header.version != self.version.number()
            }
            _ => false,
        })
    }

    /// Turns to the other version if this one is only assumed, and says whether that is worth a try
    /// at once.
    pub(super) fn try_other_version(&mut self) -> bool {
        let Version::Assumed(number) = self.version else { return false };
        self.version = Version::Assumed(if number == 1 { 2 } else { 1 });
        number != 1
    }

    pub(super) fn request(&self, body: Body, transaction_id: u16) -> Vec<u8> {
        let ids = self.terms.ids();
        let mut header = Header::new(body.primitive, ids.conference(), ids.user());
        header.version = self.version.number();
        header.transaction_id = transaction_id;
        self.write(header, body)
    }

    /// A response has the ids of its request (RFC 8855 section 8.2), and its version if possible.
    pub(super) fn response(&self, body: Body, request: &Header) -> Vec<u8> {
        let mut header = *request;
        header.responder = self.terms.transport() == Transport::Udp;
        if !matches!(header.version, 1 | 2) {
            header.version = self.version.number();
        }
        self.write(header, body)
    }

    /// The primitives after Error are for UDP, and the bridge takes no chair.
    pub(super) fn hello_ack(&self) -> Body {
        let is_udp = self.terms.transport() == Transport::Udp;
        let primitives = Primitive::ALL
            .iter()
            .filter(|it| !matches!(**it, Primitive::CHAIR_ACTION | Primitive::CHAIR_ACTION_ACK))
            .filter(|it| is_udp || u8::from(**it) <= Primitive::ERROR.into())
            .map(|it| self.numbering.write(*it, self.version.number()));
        let attributes = [
            Attribute::SupportedPrimitives(primitives.collect()),
            Attribute::SupportedAttributes(AttributeType::ALL.to_vec()),
        ];
        Body::new(Primitive::HELLO_ACK, attributes)
    }

    fn write(&self, mut header: Header, body: Body) -> Vec<u8> {
        header.primitive = self.numbering.write(body.primitive, header.version);
        let message = Message::new(header, body.attributes);
        message.to_bytes().expect("the longest attribute lists 128 types")
    }
}
