//! Sends many datagrams in one call.
//!
//! The kernel is most of the cost of forwarding, and most of that is paid for each trip through the
//! network stack. With UDP segmentation offload (GSO), packets of one length for one receiver make
//! that trip once, as a train; `sendmmsg` then takes many trains in one call.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::ops::Range;
use std::os::fd::RawFd;
use std::time::Instant;

use super::address::RawAddress;
use super::control::Control;
use super::{Zeroed, check, is_missing, set_option};

/// The kernel's limits on a train: its segments, and one UDP datagram before it is cut.
const MAX_SEGMENTS: usize = 64;
const MAX_TRAIN_BYTES: usize = 65_000;

/// A batch is sent while it is still in the core's cache, and before its first train has waited long.
const FULL_TRAINS: usize = 64;
const FULL_BYTES: usize = 192 << 10;

/// Which socket a datagram leaves from, and where it goes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Destination {
    /// The socket. It must stay open until the batch is flushed.
    pub socket: RawFd,
    /// The peer.
    pub to: SocketAddr,
    /// The address to send from, where the socket is bound to more than one.
    pub from: Option<IpAddr>,
}

/// Packets for one destination, all of one length but for the last, which may be shorter.
#[derive(Debug, Clone)]
struct Train {
    destination: Destination,
    bytes: Range<usize>,
    segment: usize,
    packets: usize,
    stamp: Option<Instant>,
}

/// What one message's header points to.
struct Parts {
    address: RawAddress,
    slice: libc::iovec,
    control: Control,
}

/// What came of a flush.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Flushed {
    /// System calls made.
    pub calls: u64,
    /// Packets that the kernel would not take.
    pub failed: u64,
}

/// Datagrams that wait to be sent.
pub struct SendBatch {
    bytes: Vec<u8>,
    trains: Vec<Train>,
    parts: Vec<Parts>,
    headers: Vec<libc::mmsghdr>,
    /// The longest packet that can be part of a train; 0 without GSO.
    max_segment: usize,
    many_at_once: bool,
}

// SAFETY: the raw pointers are set and used within one flush, and lead only into the batch.
unsafe impl Send for SendBatch {}

impl SendBatch {
    /// An empty batch that makes trains of packets up to `max_segment` bytes, if the kernel can.
    pub fn new(max_segment: usize) -> Self {
        Self {
            bytes: Vec::with_capacity(FULL_BYTES + 2 * MAX_TRAIN_BYTES),
            trains: Vec::with_capacity(FULL_TRAINS + 1),
            parts: Vec::with_capacity(FULL_TRAINS + 1),
            headers: Vec::with_capacity(FULL_TRAINS + 1),
            max_segment: if kernel_has_gso() { max_segment } else { 0 },
            many_at_once: true,
        }
    }

    /// Whether trains are being made.
    pub fn makes_trains(&self) -> bool {
        self.max_segment > 0
    }

    /// Whether the batch should be flushed before a packet for `destination` is added.
    #[inline]
    pub fn is_full_for(&self, destination: Destination) -> bool {
        let mid_train = |last: &Train| last.destination == destination && last.packets > 1;
        self.bytes.len() >= FULL_BYTES + MAX_TRAIN_BYTES
            || self.trains.len() > FULL_TRAINS
            || (self.bytes.len() >= FULL_BYTES && !self.trains.last().is_some_and(mid_train))
    }

    /// Adds the datagram that `write` appends. If it starts a train, the train keeps `stamp`.
    /// Returns its length.
    #[inline]
    pub fn push(
        &mut self,
        destination: Destination,
        stamp: Option<Instant>,
        write: impl FnOnce(&mut Vec<u8>),
    ) -> usize {
        let start = self.bytes.len();
        write(&mut self.bytes);
        let (end, len) = (self.bytes.len(), self.bytes.len() - start);
        match self.trains.last_mut() {
            _ if len == 0 => {}
            Some(train)
                if train.destination == destination
                    && len <= train.segment
                    && train.segment <= self.max_segment
                    && train.bytes.len() == train.packets * train.segment
                    && train.packets < MAX_SEGMENTS
                    && train.bytes.len() + len <= MAX_TRAIN_BYTES =>
            {
                train.bytes.end = end;
                train.packets += 1;
            }
            _ => self.trains.push(Train {
                destination,
                bytes: start..end,
                segment: len,
                packets: 1,
                stamp,
            }),
        }
        len
    }

    /// Sends everything, and then hands each train's stamp to `sent`.
    pub fn flush(&mut self, sent: impl FnMut(Instant)) -> Flushed {
        let (mut flushed, mut next) = (Flushed::default(), 0);
        let mut retried = None;
        while let Some(first) = self.trains.get(next) {
            let socket = first.destination.socket;
            let run =
                self.trains[next..].iter().take_while(|train| train.destination.socket == socket);
            flushed.calls += 1;
            match self.send(next..next + run.count()) {
                Ok(count) => next += count.max(1),
                Err(error) if is_missing(&error) && self.many_at_once => self.many_at_once = false,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) if self.trains[next].packets > 1 && blames_gso(&error) => {
                    self.split_train(next, &error)
                }
                // The error may be one that an earlier datagram drew, which this call has cleared.
                Err(error)
                    if error.kind() != io::ErrorKind::WouldBlock && retried != Some(next) =>
                {
                    retried = Some(next)
                }
                Err(_) => {
                    flushed.failed += self.trains[next].packets as u64;
                    next += 1;
                }
            }
        }
        self.bytes.clear();
        self.trains.drain(..).filter_map(|train| train.stamp).for_each(sent);
        flushed
    }

    /// Sends trains of one socket. An error is that of the first.
    fn send(&mut self, trains: Range<usize>) -> io::Result<usize> {
        let trains = &self.trains[trains];
        self.parts.clear();
        self.parts.extend(trains.iter().map(|train| {
            let bytes = &self.bytes[train.bytes.clone()];
            let mut control = Control::default();
            if train.packets > 1 {
                control.set_segment(train.segment as u16);
            }
            if let Some(source) = train.destination.from {
                control.set_source(source);
            }
            Parts {
                address: RawAddress::new(train.destination.to),
                slice: libc::iovec {
                    iov_base: bytes.as_ptr().cast_mut().cast(),
                    iov_len: bytes.len(),
                },
                control,
            }
        }));
        self.headers.clear();
        self.headers.extend(self.parts.iter_mut().map(|parts| {
            let mut header = libc::mmsghdr::zeroed();
            header.msg_hdr.msg_name = (&raw mut parts.address).cast();
            header.msg_hdr.msg_namelen = RawAddress::LEN;
            header.msg_hdr.msg_iov = &raw mut parts.slice;
            header.msg_hdr.msg_iovlen = 1;
            header.msg_hdr.msg_controllen = parts.control.len() as _;
            header.msg_hdr.msg_control = (&raw mut parts.control).cast();
            header
        }));
        let (socket, headers) = (trains[0].destination.socket, &mut self.headers);
        if self.many_at_once {
            // SAFETY: every header points into `parts` and `bytes`, which do not move during the call.
            check(unsafe { libc::sendmmsg(socket, headers.as_mut_ptr(), headers.len() as _, 0) })
        } else {
            // SAFETY: as above.
            check(unsafe { libc::sendmsg(socket, &raw const headers[0].msg_hdr, 0) }).map(|_| 1)
        }
    }

    /// Turns a train that was refused into single packets. EIO means that the device cannot do the
    /// checksums, and then no more trains are made; the other errors are of one path's MTU.
    #[cold]
    fn split_train(&mut self, index: usize, error: &io::Error) {
        if error.raw_os_error() == Some(libc::EIO) && std::mem::take(&mut self.max_segment) > 0 {
            tracing::warn!(
                target: crate::log::SEND,
                "the network device refuses UDP segmentation offload; sending packets singly"
            );
        }
        let train = self.trains[index].clone();
        let single = |start: usize| Train {
            bytes: start..train.bytes.end.min(start + train.segment),
            packets: 1,
            ..train.clone()
        };
        self.trains.splice(index..=index, train.bytes.clone().step_by(train.segment).map(single));
    }
}

fn blames_gso(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EIO | libc::EINVAL | libc::EMSGSIZE))
}

/// A kernel from before 4.18 would ignore the control message, and send a train as one datagram.
fn kernel_has_gso() -> bool {
    let probe = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0));
    probe.and_then(|socket| set_option(&socket, libc::SOL_UDP, libc::UDP_SEGMENT, 1200)).is_ok()
}
