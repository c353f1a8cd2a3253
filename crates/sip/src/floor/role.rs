//! What a session asks of the server or the client in it.
//!
//! Neither queues messages. Each keeps its state, and says what is due when a request may be sent, so
//! news that has been overtaken is never sent.

use trestle_wire::bfcp::{Attribute, ErrorCode, Message, Primitive};

/// A message without the ids and flags of its header.
pub(super) struct Body {
    pub(super) primitive: Primitive,
    pub(super) attributes: Vec<Attribute>,
}

impl Body {
    pub(super) fn new(primitive: Primitive, attributes: impl Into<Vec<Attribute>>) -> Self {
        Self { primitive, attributes: attributes.into() }
    }

    pub(super) fn error(code: ErrorCode) -> Self {
        Self::new(Primitive::ERROR, [Attribute::ErrorCode { code, details: Vec::new() }])
    }
}

pub(super) trait Role: Send {
    fn device_presents(&self) -> bool;

    /// Called only when it changes.
    fn set_others_presenting(&mut self, presenting: bool);

    /// The session takes over from one that a restart has ended.
    fn resume(&mut self, device_presents: bool);

    /// Acts on a request other than Hello and Goodbye, and gives the response.
    fn respond(&mut self, request: &Message) -> Result<Body, ErrorCode>;

    /// Gives up the `outstanding` request if the device's `request` has overtaken it, and says so.
    fn supersede(&mut self, outstanding: Primitive, request: &Message) -> bool;

    /// The request that is due, if any. None is outstanding.
    fn next_request(&mut self) -> Option<Body>;

    /// The device has responded, perhaps with an Error.
    fn answered(&mut self, request: Primitive, response: &Message);

    /// A request got no response. It is not to be made again before [`Self::retry`].
    fn unanswered(&mut self, request: Primitive);

    fn retry(&mut self);

    /// The device has said Hello.
    fn greeted(&mut self);

    /// There is a new TCP connection, and the last messages on the old one may be lost.
    fn connected(&mut self);

    /// The device has said Goodbye, or has been without a connection for long.
    fn departed(&mut self);
}
