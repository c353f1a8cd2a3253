//! One BFCP stream in either role. Messages and the time go in; messages and a deadline come out.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use trestle_wire::bfcp::{ErrorCode, Header, Message, Primitive, Transport};
use trestle_wire::sdp::FloorRole;

use super::client::Client;
use super::dialect::Dialect;
use super::role::{Body, Role};
use super::screening::{Dropped, screen};
use super::server::Server;
use super::terms::Terms;
use super::transactions::{Expiry, Requests, Responses};

/// The pause after a failed transaction, and the time that a device has to reconnect before it loses
/// the floor. RFC 8855 section 6.1 suggests one attempt to reconnect in this time.
const RECOVERY: Duration = Duration::from_secs(30);

/// A message gets one response, so more wait only if the caller does not poll.
const MAX_QUEUED: usize = 16;

/// The floor control of one call. After any other call, [`poll_transmit`](Self::poll_transmit) until
/// it gives nothing, and again at the [`deadline`](Self::deadline).
pub struct Session {
    terms: Terms,
    dialect: Dialect,
    role: Box<dyn Role>,
    requests: Requests,
    responses: Responses,
    queue: VecDeque<Vec<u8>>,
    others_present: bool,
    link: Link,
    retry_at: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Link {
    /// Over UDP, before the device has sent anything. What went to its `c=` address may be lost.
    Unconfirmed,
    Up,
    /// There is no TCP connection. The device counts as gone at the given time.
    Down(Option<Instant>),
}

impl Session {
    /// `seed` should be random, so that ids from before a restart do not come again. Over TCP nothing is
    /// sent before [`connected`](Self::connected).
    pub fn new(terms: Terms, seed: u16) -> Self {
        // Devices count from 1, and libre takes any message with the id that it awaits for the response.
        let first_id = 0x1000 + seed % 0x6000;
        let is_udp = terms.transport() == Transport::Udp;
        Self {
            terms,
            dialect: Dialect::new(terms),
            role: match terms.role() {
                FloorRole::Server => Box::new(Server::new(terms.ids(), first_id)),
                _ => Box::new(Client::new(terms.ids())),
            },
            requests: Requests::new(first_id, terms.transport()),
            responses: Responses::default(),
            queue: VecDeque::new(),
            others_present: false,
            link: if is_udp { Link::Unconfirmed } else { Link::Down(None) },
            retry_at: None,
        }
    }

    /// A session for a call that has outlasted a restart, at which the device did or did not present.
    pub fn resume(terms: Terms, seed: u16, device_presents: bool) -> Self {
        let mut session = Self::new(terms, seed);
        session.role.resume(device_presents);
        session
    }

    /// Whether the device holds the floor.
    pub fn device_presents(&self) -> bool {
        self.role.device_presents()
    }

    /// A change to `true` takes the floor from the device, and repeating a value does nothing. While it
    /// stays `true` the device can take the floor, which then comes back when the device stops.
    pub fn set_others_presenting(&mut self, presenting: bool) {
        if std::mem::replace(&mut self.others_present, presenting) != presenting {
            self.role.set_others_presenting(presenting);
            if self.requests.outstanding() == Some(Primitive::FLOOR_QUERY) {
                self.requests.end();
            }
            self.role.retry();
        }
    }

    /// A TCP connection is up, in place of any other.
    pub fn connected(&mut self) {
        self.requests.end();
        self.queue.clear();
        self.link = Link::Up;
        self.role.connected();
    }

    /// The TCP connection is gone.
    pub fn disconnected(&mut self, now: Instant) {
        self.requests.end();
        self.queue.clear();
        self.link = Link::Down(Some(now + RECOVERY));
    }

    /// Whether `bytes` are a well-formed message with this call's conference and user id.
    pub fn recognises(&self, bytes: &[u8]) -> bool {
        screen(bytes, &self.terms).is_ok()
    }

    /// Takes a datagram, or one message of a TCP stream.
    pub fn receive(&mut self, bytes: &[u8], now: Instant) -> Result<(), Dropped> {
        let mut message = screen(bytes, &self.terms).inspect_err(|why| self.refuse(bytes, why))?;
        let id = message.header.transaction_id;
        let follows_status =
            self.is_server() && (self.requests.is_recent(id) || self.responses.has_floor_query(id));
        self.dialect.read(&mut message, follows_status);

        let was_unconfirmed = self.link == Link::Unconfirmed;
        if was_unconfirmed {
            self.link = Link::Up;
        }
        if self.requests.is_response(&message.header) {
            self.take_response(&message, now);
        } else {
            if was_unconfirmed && let Some(request) = self.requests.end() {
                self.role.unanswered(request);
            }
            self.take_request(message, now);
        }
        Ok(())
    }

    /// The next message to send.
    pub fn poll_transmit(&mut self, now: Instant) -> Option<Vec<u8>> {
        if self.retry_at.take_if(|at| *at <= now).is_some() {
            self.role.retry();
        }
        if let Link::Down(gone_at) = &mut self.link {
            if gone_at.take_if(|at| *at <= now).is_some() {
                self.role.departed();
            }
            return None;
        }
        if let Some(response) = self.queue.pop_front() {
            return Some(response);
        }
        match self.requests.expire(now) {
            Some(Expiry::Retransmit(bytes)) if self.is_udp() => return Some(bytes),
            Some(Expiry::Failed(request)) => self.fail(request, now),
            _ => {}
        }
        self.start_request(now)
    }

    /// When to poll again, if nothing else happens.
    pub fn deadline(&self) -> Option<Instant> {
        let gone_at = if let Link::Down(at) = self.link { at } else { None };
        [self.requests.deadline(), self.retry_at, gone_at].into_iter().flatten().min()
    }

    /// The last message of a session over UDP. Over TCP, closing the connection says the same.
    pub fn goodbye(mut self) -> Option<Vec<u8>> {
        let id = self.requests.next_id();
        self.is_udp().then(|| self.dialect.request(Body::new(Primitive::GOODBYE, []), id))
    }

    fn is_udp(&self) -> bool {
        self.terms.transport() == Transport::Udp
    }

    fn is_server(&self) -> bool {
        self.terms.role() == FloorRole::Server
    }

    /// Only a server sends an Error, and never about a response.
    fn refuse(&mut self, bytes: &[u8], why: &Dropped) {
        if let Ok(header) = Header::parse(bytes, self.terms.transport())
            && self.is_server()
            && !self.requests.is_response(&header)
        {
            self.enqueue(self.dialect.response(why.to_error(), &header));
        }
    }

    fn enqueue(&mut self, bytes: Vec<u8>) {
        if self.queue.len() < MAX_QUEUED {
            self.queue.push_back(bytes);
        }
    }

    fn take_response(&mut self, response: &Message, now: Instant) {
        if self.requests.awaits(response.header.transaction_id)
            && let Some(request) = self.requests.end()
        {
            if self.dialect.is_misunderstood(response) {
                self.fail(request, now);
            } else {
                self.role.answered(request, response);
            }
        }
    }

    fn take_request(&mut self, request: Message, now: Instant) {
        if let Some(response) = self.responses.replay(&request, now) {
            return self.enqueue(response);
        }
        self.role.retry();
        let body = match request.header.primitive {
            Primitive::HELLO => {
                self.role.greeted();
                self.dialect.hello_ack()
            }
            Primitive::GOODBYE => {
                self.requests.end();
                self.responses.clear();
                self.role.departed();
                self.retry_at = Some(now + RECOVERY);
                Body::new(Primitive::GOODBYE_ACK, [])
            }
            _ => match self.respond(&request) {
                Ok(body) if self.is_server() || self.is_udp() => body,
                Err(code) if self.is_server() => Body::error(code),
                _ => return,
            },
        };
        let response = self.dialect.response(body, &request.header);
        if self.is_udp() {
            self.responses.keep(request, response.clone(), now);
        }
        self.enqueue(response);
    }

    fn respond(&mut self, request: &Message) -> Result<Body, ErrorCode> {
        let body = self.role.respond(request)?;
        if let Some(outstanding) = self.requests.outstanding()
            && self.role.supersede(outstanding, request)
        {
            self.requests.end();
        }
        Ok(body)
    }

    fn start_request(&mut self, now: Instant) -> Option<Vec<u8>> {
        if self.requests.outstanding().is_some() {
            return None;
        }
        let body = self.role.next_request()?;
        // Over TCP a notification is no transaction (RFC 8855 section 8.2).
        if !self.is_udp() && self.is_server() {
            return Some(self.dialect.request(body, 0));
        }
        let primitive = body.primitive;
        let bytes = self.dialect.request(body, self.requests.next_id());
        self.requests.start(primitive, bytes.clone(), now);
        Some(bytes)
    }

    fn fail(&mut self, request: Primitive, now: Instant) {
        self.role.unanswered(request);
        if self.dialect.try_other_version() {
            self.role.retry();
        } else {
            self.retry_at = Some(now + RECOVERY);
        }
    }
}
