//! The TCP connections of WebRTC legs on networks that block UDP (RFC 6544).

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;

use slab::Slab;
use trestle_transport::framing;
use trestle_transport::ice::Pair;

/// What may wait for a slow connection: a large key frame. Past it, whole packets are dropped, and
/// the receiver asks for them as it would on UDP.
const MAX_BACKLOG: usize = 256 << 10;

/// Read in one turn.
const READ_BYTES: usize = 16 << 10;

pub(super) struct Connection {
    stream: TcpStream,
    pub(super) link: usize,
    pub(super) pair: Pair,
    /// What has come and is not yet a whole packet.
    pub(super) inbound: Vec<u8>,
    outbound: Vec<u8>,
}

impl Connection {
    pub(super) fn new(stream: TcpStream, link: usize, pair: Pair) -> Self {
        Self { stream, link, pair, inbound: Vec::new(), outbound: Vec::new() }
    }

    /// Adds to `inbound`. Returns whether the connection is still open.
    pub(super) fn read(&mut self) -> bool {
        let mut buffer = [0; READ_BYTES];
        match self.stream.read(&mut buffer) {
            Ok(len) => {
                self.inbound.extend_from_slice(&buffer[..len]);
                len > 0
            }
            Err(error) => matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted),
        }
    }

    /// Writes what the kernel takes. A connection that has failed is closed when it is next read.
    fn write(&mut self) {
        let written = match self.stream.write(&self.outbound) {
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                0
            }
            result => result.unwrap_or(self.outbound.len()),
        };
        self.outbound.drain(..written);
    }
}

#[derive(Default)]
pub(super) struct Connections {
    pub(super) all: Slab<Connection>,
    /// Those that have something to write.
    unwritten: Vec<usize>,
}

impl Connections {
    /// Queues the packet that `write` appends. Returns its length, or `None` if there was no room.
    pub(super) fn send(&mut self, id: usize, write: impl FnOnce(&mut Vec<u8>)) -> Option<usize> {
        let connection =
            self.all.get_mut(id).filter(|connection| connection.outbound.len() < MAX_BACKLOG)?;
        if connection.outbound.is_empty() {
            self.unwritten.push(id);
        }
        Some(framing::append(&mut connection.outbound, write))
    }

    pub(super) fn flush(&mut self) {
        self.unwritten.retain(|id| {
            self.all.get_mut(*id).is_some_and(|connection| {
                connection.write();
                !connection.outbound.is_empty()
            })
        });
    }

    pub(super) fn has_backlog(&self) -> bool {
        !self.unwritten.is_empty()
    }

    /// Closes a connection, after a last try at what it has to write.
    pub(super) fn close(&mut self, id: usize) {
        self.unwritten.retain(|other| *other != id);
        if let Some(mut connection) = self.all.try_remove(id) {
            connection.write();
        }
    }
}
