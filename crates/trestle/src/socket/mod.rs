//! UDP in batches, on Linux. This is the one module of the program with `unsafe` code.
#![allow(unsafe_code)]

mod address;
mod poller;
mod receive;
mod send;

use std::io;
use std::net::{SocketAddr, UdpSocket};

use socket2::{Domain, Socket, Type};

pub use poller::{Poller, Waker};
pub use receive::{Datagram, ReceiveBatch};
pub use send::{Destination, Flushed, SendBatch};

/// Takes a key frame of a few hundred packets in one burst. The kernel uses it only when needed,
/// and caps it at `net.core.rmem_max` and `wmem_max`.
const BUFFER_BYTES: usize = 4 << 20;

/// A socket that never blocks, for one IP version only.
pub fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_recv_buffer_size(BUFFER_BYTES)?;
    socket.set_send_buffer_size(BUFFER_BYTES)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// Lets the process open as many descriptors as it is allowed to ask for. Each plain m-line takes
/// two, and the usual soft limit is 1024.
pub fn raise_descriptor_limit() {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: both calls take a pointer to one valid `rlimit`, and keep nothing.
    unsafe {
        if libc::getrlimit(libc::RLIMIT_NOFILE, &raw mut limit) == 0 {
            limit.rlim_cur = limit.rlim_max;
            libc::setrlimit(libc::RLIMIT_NOFILE, &raw const limit);
        }
    }
}

/// Turns the result of a system call into a count or an error.
fn check(result: impl TryInto<usize>) -> io::Result<usize> {
    result.try_into().map_err(|_| io::Error::last_os_error())
}

/// Whether the kernel, or a sandbox around it, lacks a call altogether.
fn is_missing(error: &io::Error) -> bool {
    error.raw_os_error() == Some(libc::ENOSYS)
}

/// A C structure of integers and pointers, for which all zeros is a valid value.
trait Zeroed: Sized {
    fn zeroed() -> Self {
        // SAFETY: the trait is private, and implemented only for such structures.
        unsafe { std::mem::zeroed() }
    }
}

impl Zeroed for libc::mmsghdr {}
impl Zeroed for libc::cmsghdr {}
impl Zeroed for libc::epoll_event {}
impl Zeroed for address::RawAddress {}
