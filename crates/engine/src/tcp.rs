//! The ICE-TCP connections (RFC 6544) of WebRTC legs on networks that block UDP.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;

use slab::Slab;
use trestle_transport::framing;
use trestle_transport::ice::Pair;

use crate::socket::Poller;
use crate::wakeup::Token;

/// What may wait for a slow connection: a large key frame. Past it, whole packets are dropped, and
/// the receiver sends a NACK for them as it would on UDP.
const MAX_BACKLOG: usize = 256 << 10;

/// The most that is read from one connection in a turn.
const READ_BYTES: usize = 16 << 10;

struct Connection {
    stream: TcpStream,
    leg: usize,
    pair: Pair,
    /// The start of a packet whose end is yet to come.
    inbound: Vec<u8>,
    outbound: Vec<u8>,
}

impl Connection {
    /// Writes what the kernel takes. A connection that has failed is closed when it is next read.
    fn write(&mut self) {
        let written = match self.stream.write(&self.outbound) {
            Err(error) if is_transient(&error) => 0,
            result => result.unwrap_or(self.outbound.len()),
        };
        self.outbound.drain(..written);
    }
}

fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

/// What has been read from a connection.
pub(crate) struct Received {
    pub(crate) leg: usize,
    pub(crate) pair: Pair,
    /// RFC 4571 frames, of which the last may be incomplete.
    pub(crate) bytes: Vec<u8>,
    pub(crate) is_open: bool,
}

#[derive(Default)]
pub(crate) struct Connections {
    all: Slab<Connection>,
    /// Those that have something to write.
    unwritten: Vec<usize>,
}

impl Connections {
    /// Starts to poll a connection of `leg`. Returns the candidate pair that it stands for.
    pub(crate) fn add(
        &mut self,
        stream: TcpStream,
        leg: usize,
        poller: &Poller,
    ) -> io::Result<Pair> {
        let id = self.all.vacant_key();
        let pair = Pair { remote: stream.peer_addr()?, local: None, connection: Some(id) };
        poller.add(&stream, Token::Tcp(id).into())?;
        self.all.insert(Connection { stream, leg, pair, inbound: vec![], outbound: vec![] });
        Ok(pair)
    }

    /// Reads from a connection. What is not consumed goes back by [`Self::put_back`].
    pub(crate) fn read(&mut self, id: usize) -> Option<Received> {
        let connection = self.all.get_mut(id)?;
        let (mut bytes, mut buffer) = (std::mem::take(&mut connection.inbound), [0; READ_BYTES]);
        let is_open = match connection.stream.read(&mut buffer) {
            Ok(len) => {
                bytes.extend_from_slice(&buffer[..len]);
                len > 0
            }
            Err(error) => is_transient(&error),
        };
        Some(Received { leg: connection.leg, pair: connection.pair, bytes, is_open })
    }

    /// Keeps an incomplete packet for the next read. Returns whether the connection still exists.
    pub(crate) fn put_back(&mut self, id: usize, bytes: Vec<u8>) -> bool {
        self.all.get_mut(id).map(|connection| connection.inbound = bytes).is_some()
    }

    /// Queues the packet that `write` appends. Returns its length, or `None` if it was dropped.
    pub(crate) fn send(&mut self, id: usize, write: impl FnOnce(&mut Vec<u8>)) -> Option<usize> {
        let connection =
            self.all.get_mut(id).filter(|connection| connection.outbound.len() < MAX_BACKLOG)?;
        if connection.outbound.is_empty() {
            self.unwritten.push(id);
        }
        Some(framing::append(&mut connection.outbound, write))
    }

    pub(crate) fn flush(&mut self) {
        self.unwritten.retain(|id| {
            self.all.get_mut(*id).is_some_and(|connection| {
                connection.write();
                !connection.outbound.is_empty()
            })
        });
    }

    pub(crate) fn has_backlog(&self) -> bool {
        !self.unwritten.is_empty()
    }

    /// Closes a connection, after a last try at what it has to write.
    pub(crate) fn close(&mut self, id: usize) {
        self.unwritten.retain(|other| *other != id);
        if let Some(mut connection) = self.all.try_remove(id) {
            connection.write();
        }
    }
}
