//! At most one TCP connection, accepted or made, and made again when it is lost.

use std::future::pending;
use std::net::SocketAddr;
use std::pin::Pin;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use trestle_wire::bfcp;

use super::latch::{Latch, canonical};

/// A device may start to listen only a moment after the call's ACK.
const FIRST_PAUSE: Duration = Duration::from_millis(500);

/// The pause between attempts doubles up to that of RFC 8855 section 6.1.
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// Time for three SYNs.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// The kernel's buffer holds hundreds of messages, so a peer that fills it has stopped reading.
const WRITE_TIMEOUT: Duration = Duration::from_secs(1);

/// Without file descriptors, `accept` fails again at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Several messages of the usual size.
const READ_BYTES: usize = 512;

pub(super) enum Event {
    Connected,
    Message {
        bytes: Vec<u8>,
        source: SocketAddr,
    },
    Closed,
    /// The connection is closed, since its next message is too long.
    Unframed,
    /// A connection came from the wrong host.
    Refused,
}

struct Attempt {
    to: SocketAddr,
    outcome: Pin<Box<dyn Future<Output = Option<Connection>> + Send>>,
}

struct Connection {
    stream: TcpStream,
    peer: SocketAddr,
    since: Instant,
    /// At most an unfinished message and one read.
    received: Vec<u8>,
    /// A write has failed.
    stalled: bool,
}

pub(super) struct Tcp {
    listener: Option<TcpListener>,
    connection: Option<Connection>,
    attempt: Option<Attempt>,
    /// Before the next attempt.
    pause: Duration,
}

impl Tcp {
    pub(super) fn new(listener: Option<TcpListener>) -> Self {
        Self { listener, connection: None, attempt: None, pause: Duration::ZERO }
    }

    /// Loses nothing if it is cancelled.
    pub(super) async fn next(&mut self, latch: &Latch, connects: bool) -> Event {
        loop {
            if connects && self.connection.is_none() && self.attempt.is_none() {
                self.attempt = latch.signalled().map(|to| connect(to, self.pause));
            }
            tokio::select! {
                event = or_never(self.connection.as_mut().map(Connection::read)) => {
                    if !matches!(event, Event::Message { .. }) {
                        self.close_if(|_| true);
                    }
                    return event;
                }
                accepted = or_never(self.listener.as_ref().map(accept)) => {
                    if connects || !latch.admits(accepted.peer) {
                        return Event::Refused;
                    }
                    // The old connection may be dead without either kernel knowing it.
                    self.connection = Some(accepted);
                    return Event::Connected;
                }
                made = or_never(self.attempt.as_mut().map(|attempt| &mut attempt.outcome)) => {
                    self.attempt = None;
                    self.pause = (2 * self.pause).clamp(FIRST_PAUSE, LONGEST_PAUSE);
                    if made.is_some() {
                        self.connection = made;
                        return Event::Connected;
                    }
                }
            }
        }
    }

    pub(super) async fn send(&mut self, bytes: &[u8]) {
        if let Some(connection) = self.connection.as_mut().filter(|it| !it.stalled) {
            let written = timeout(WRITE_TIMEOUT, connection.stream.write_all(bytes)).await;
            connection.stalled = !matches!(written, Ok(Ok(())));
        }
    }

    /// Also ends an attempt to connect to such a peer.
    pub(super) fn close_if(&mut self, should: impl Fn(SocketAddr) -> bool) -> bool {
        if self.attempt.take_if(|attempt| should(attempt.to)).is_some() {
            self.pause = Duration::ZERO;
        }
        let Some(closed) = self.connection.take_if(|connection| should(connection.peer)) else {
            return false;
        };
        if closed.since.elapsed() >= LONGEST_PAUSE {
            self.pause = Duration::ZERO;
        }
        true
    }
}

impl Connection {
    fn new(stream: TcpStream, peer: SocketAddr) -> Self {
        _ = stream.set_nodelay(true);
        let (peer, since) = (canonical(peer), Instant::now());
        Self { stream, peer, since, received: Vec::new(), stalled: false }
    }

    async fn read(&mut self) -> Event {
        let mut buffer = [0; READ_BYTES];
        while !self.stalled {
            match bfcp::frame(&self.received).map(|message| message.map(<[u8]>::len)) {
                Ok(Some(len)) => {
                    let bytes = self.received.drain(..len).collect();
                    return Event::Message { bytes, source: self.peer };
                }
                Ok(None) => match self.stream.read(&mut buffer).await {
                    Ok(len @ 1..) => self.received.extend(&buffer[..len]),
                    _ => break,
                },
                Err(_) => return Event::Unframed,
            }
        }
        Event::Closed
    }
}

fn connect(to: SocketAddr, pause: Duration) -> Attempt {
    let start = Instant::now() + pause;
    let outcome = Box::pin(async move {
        sleep_until(start).await;
        let stream = timeout(CONNECT_TIMEOUT, TcpStream::connect(to)).await.ok()?.ok()?;
        Some(Connection::new(stream, to))
    });
    Attempt { to, outcome }
}

async fn accept(listener: &TcpListener) -> Connection {
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => return Connection::new(stream, peer),
            Err(_) => sleep(ACCEPT_PAUSE).await,
        }
    }
}

pub(super) async fn or_never<T>(future: Option<impl Future<Output = T>>) -> T {
    match future {
        Some(future) => future.await,
        None => pending().await,
    }
}
