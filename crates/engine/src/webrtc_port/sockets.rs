//! One worker's UDP sockets on the WebRTC port, and when its report sockets are read.
//!
//! Each receiver sends about a dozen RTCP reports and STUN checks a second, at times of its own, and
//! waking for each would cost half as much again as its video. So the kernel steers them to a
//! second socket. While they are frequent, that socket is taken out of the poller and read on a timer.

use std::io;
use std::net::{IpAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::time::{Duration, Instant};

use trestle_transport::ice::Pair;

use crate::socket::{Destination, Poller};
use crate::wakeup::Token;

/// Small beside most round trips, and beside the spacing of transport-wide feedback.
const READ_INTERVAL: Duration = Duration::from_millis(10);

/// With fewer datagrams than this in an interval, the timer saves no wake-ups.
const MIN_PER_INTERVAL: usize = 2;

#[derive(Debug, Clone, Copy)]
enum ReadMode {
    /// Whenever the poller says that it is readable.
    Polled {
        last: Option<Instant>,
    },
    Timed {
        due: Instant,
    },
}

impl Default for ReadMode {
    fn default() -> Self {
        Self::Polled { last: None }
    }
}

/// Each array is indexed by IP family: IPv4, then IPv6.
#[derive(Default)]
pub(crate) struct PortSockets {
    media: [Option<UdpSocket>; 2],
    reports: [Option<UdpSocket>; 2],
    modes: [ReadMode; 2],
}

impl PortSockets {
    pub(super) fn set(&mut self, ip: IpAddr, media: UdpSocket, reports: Option<UdpSocket>) {
        let family = usize::from(ip.is_ipv6());
        (self.media[family], self.reports[family]) = (Some(media), reports);
    }

    pub(crate) fn register(&self, poller: &Poller) -> io::Result<()> {
        for family in 0..2 {
            for token in [Token::Media(family), Token::Reports(family)] {
                self.get(token).map_or(Ok(()), |socket| poller.add(&socket, token.into()))?;
            }
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn get(&self, token: Token) -> Option<BorrowedFd<'_>> {
        match token {
            Token::Media(family) => self.media[family].as_ref().map(AsFd::as_fd),
            Token::Reports(family) => self.reports[family].as_ref().map(AsFd::as_fd),
            Token::Plain(_) | Token::Tcp(_) => None,
        }
    }

    /// The result is valid for as long as `self` exists.
    pub(crate) fn for_sending(&self) -> SendSockets {
        SendSockets(self.media.each_ref().map(|socket| socket.as_ref().map(AsRawFd::as_raw_fd)))
    }

    /// When a report socket is next to be read, if any is on the timer.
    pub(crate) fn next_timed_read(&self) -> Option<Instant> {
        let due = |mode| if let ReadMode::Timed { due } = mode { Some(due) } else { None };
        self.modes.into_iter().filter_map(due).min()
    }

    /// A turn in the second half of the interval reads early, which saves waking for its end.
    pub(crate) fn is_timed_read_due(&self, family: usize, now: Instant) -> bool {
        matches!(self.modes[family], ReadMode::Timed { due } if due <= now + READ_INTERVAL / 2)
    }

    /// Moves a report socket that the poller has just reported to the timer, if that is worth it.
    pub(crate) fn after_polled_read(
        &mut self,
        family: usize,
        filled_batch: bool,
        now: Instant,
        poller: &Poller,
    ) -> io::Result<()> {
        let mode = &mut self.modes[family];
        let is_frequent = matches!(*mode, ReadMode::Polled { last: Some(last) } if now < last + READ_INTERVAL / 4);
        *mode = ReadMode::Polled { last: Some(now) };
        if let Some(socket) = &self.reports[family]
            && is_frequent
            && !filled_batch
        {
            *mode = ReadMode::Timed { due: now + READ_INTERVAL };
            poller.remove(socket)?;
        }
        Ok(())
    }

    /// Sets the timer of a report socket that had `count` datagrams, or returns it to the poller.
    pub(crate) fn after_timed_read(
        &mut self,
        family: usize,
        count: usize,
        filled_batch: bool,
        now: Instant,
        poller: &Poller,
    ) -> io::Result<()> {
        let due = if filled_batch { now } else { now + READ_INTERVAL };
        self.modes[family] = ReadMode::Timed { due };
        if let Some(socket) = &self.reports[family]
            && count < MIN_PER_INTERVAL
        {
            self.modes[family] = ReadMode::Polled { last: Some(now) };
            poller.add(socket, Token::Reports(family).into())?;
        }
        Ok(())
    }
}

/// The descriptors that a worker sends WebRTC packets from.
pub(crate) struct SendSockets([Option<RawFd>; 2]);

impl SendSockets {
    #[inline]
    pub(crate) fn destination(&self, pair: &Pair) -> Option<Destination> {
        let socket = self.0[usize::from(pair.remote.is_ipv6())]?;
        Some(Destination { socket, to: pair.remote, from: pair.local })
    }
}
