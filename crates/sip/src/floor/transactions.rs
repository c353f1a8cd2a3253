//! Transaction ids, retransmission and the response cache (RFC 8855 section 8).

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use trestle_wire::bfcp::{Header, Message, Primitive, Transport};

/// The initial value, and also the least, of section 8.3.1. It is not raised on a slow path, where
/// the cost is one more copy of a small message.
const T1: Duration = Duration::from_millis(500);

/// Section 8.3.1.
const MAX_RETRANSMISSIONS: u32 = 3;

/// How long a response is kept: T1 × 2⁴ × 1.25 (section 8.3.3).
const T2: Duration = Duration::from_secs(10);

/// A peer has one request outstanding, so older ones come only as late duplicates.
const REMEMBERED: u16 = 16;

struct Outstanding {
    primitive: Primitive,
    bytes: Vec<u8>,
    retransmissions: u32,
    deadline: Instant,
}

/// What has become of the outstanding request when T1 fires.
pub(super) enum Expiry {
    Retransmit(Vec<u8>),
    Failed(Primitive),
}

/// The bridge's own requests, of which one at a time is outstanding (section 6.2).
pub(super) struct Requests {
    last_id: u16,
    transport: Transport,
    outstanding: Option<Outstanding>,
}

impl Requests {
    pub(super) fn new(last_id: u16, transport: Transport) -> Self {
        Self { last_id, transport, outstanding: None }
    }

    /// Never 0, which is for messages outside a transaction.
    pub(super) fn next_id(&mut self) -> u16 {
        self.last_id = self.last_id.checked_add(1).unwrap_or(1);
        self.last_id
    }

    /// `bytes` have the latest id.
    pub(super) fn start(&mut self, primitive: Primitive, bytes: Vec<u8>, now: Instant) {
        self.outstanding =
            Some(Outstanding { primitive, bytes, retransmissions: 0, deadline: now + T1 });
    }

    pub(super) fn outstanding(&self) -> Option<Primitive> {
        self.outstanding.as_ref().map(|request| request.primitive)
    }

    /// Ends the outstanding request, and says what it was.
    pub(super) fn end(&mut self) -> Option<Primitive> {
        self.outstanding.take().map(|request| request.primitive)
    }

    pub(super) fn awaits(&self, id: u16) -> bool {
        self.outstanding.is_some() && id == self.last_id
    }

    /// Whether a message responds to one of the latest requests, even one that has ended. Both sides
    /// choose ids, and only version 2 over UDP has the R flag to tell whose it is.
    pub(super) fn is_response(&self, header: &Header) -> bool {
        match header.primitive {
            Primitive::USER_STATUS
            | Primitive::CHAIR_ACTION_ACK
            | Primitive::HELLO_ACK
            | Primitive::ERROR
            | Primitive::FLOOR_REQUEST_STATUS_ACK
            | Primitive::FLOOR_STATUS_ACK
            | Primitive::GOODBYE_ACK => true,
            Primitive::FLOOR_REQUEST_STATUS | Primitive::FLOOR_STATUS => self.may_respond(header),
            known if Primitive::ALL.contains(&known) => false,
            _ => self.may_respond(header),
        }
    }

    fn may_respond(&self, header: &Header) -> bool {
        let has_flag = header.version == 2 && self.transport == Transport::Udp;
        if has_flag { header.responder } else { self.is_recent(header.transaction_id) }
    }

    pub(super) fn is_recent(&self, id: u16) -> bool {
        id != 0 && self.last_id.wrapping_sub(id) < REMEMBERED
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.outstanding.as_ref().map(|request| request.deadline)
    }

    pub(super) fn expire(&mut self, now: Instant) -> Option<Expiry> {
        let request = self.outstanding.as_mut().filter(|request| request.deadline <= now)?;
        if request.retransmissions == MAX_RETRANSMISSIONS {
            return self.end().map(Expiry::Failed);
        }
        request.retransmissions += 1;
        request.deadline = now + T1 * (1 << request.retransmissions);
        Some(Expiry::Retransmit(request.bytes.clone()))
    }
}

struct Cached {
    request: Message,
    response: Vec<u8>,
    until: Instant,
}

/// The responses to the device's latest requests over UDP.
#[derive(Default)]
pub(super) struct Responses(VecDeque<Cached>);

impl Responses {
    /// The whole request is compared, since a device that restarts uses the same ids again.
    pub(super) fn replay(&self, request: &Message, now: Instant) -> Option<Vec<u8>> {
        let cached = self.0.iter().find(|cached| cached.request == *request && now < cached.until);
        cached.map(|cached| cached.response.clone())
    }

    /// Some devices give all their notifications the id 0, which then tells no repeat from news.
    pub(super) fn keep(&mut self, request: Message, response: Vec<u8>, now: Instant) {
        if request.header.transaction_id != 0 {
            self.0.truncate(usize::from(REMEMBERED) - 1);
            self.0.push_front(Cached { request, response, until: now + T2 });
        }
    }

    /// Whether the response to this transaction was a FloorStatus.
    pub(super) fn has_floor_query(&self, id: u16) -> bool {
        let mut headers = self.0.iter().map(|cached| &cached.request.header);
        headers.any(|it| it.primitive == Primitive::FLOOR_QUERY && it.transaction_id == id)
    }

    pub(super) fn clear(&mut self) {
        self.0.clear();
    }
}
