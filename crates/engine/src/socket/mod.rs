//! UDP in batches, on Linux. This is the one module of the program with `unsafe` code.
#![allow(unsafe_code)]

mod address;
mod control;
mod errors;
mod poller;
mod receive;
mod send;
mod steer;

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};

pub(crate) use errors::{keep_errors, refusals};
pub(crate) use poller::EVENTS;
pub use poller::{Poller, Waker};
pub(crate) use receive::MAX_DATAGRAM;
pub use receive::{Datagram, ReceiveBatch};
pub use send::{Destination, Flushed, SendBatch};
pub(crate) use steer::steer;

/// The size of each socket's buffers, which take a key frame of a few hundred packets in one burst.
/// The kernel uses it only when needed, and caps it at `net.core.rmem_max` and `wmem_max`.
pub const BUFFER_BYTES: usize = 4 << 20;

/// A socket that never blocks, for one IP version only.
pub fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = unbound(address)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// One of several such sockets on one port. On a wildcard address it tells which of the machine's
/// addresses each datagram was sent to, so that the answer can come from there.
pub fn bind_shared(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = unbound(address)?;
    socket.set_reuse_port(true)?;
    match address.ip() {
        ip if !ip.is_unspecified() => {}
        IpAddr::V4(_) => set_option(&socket, libc::IPPROTO_IP, libc::IP_PKTINFO, 1)?,
        IpAddr::V6(_) => set_option(&socket, libc::IPPROTO_IPV6, libc::IPV6_RECVPKTINFO, 1)?,
    }
    socket.bind(&address.into())?;
    Ok(socket.into())
}

fn unbound(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_recv_buffer_size(BUFFER_BYTES)?;
    socket.set_send_buffer_size(BUFFER_BYTES)?;
    Ok(socket)
}

fn set_option<T: Copy>(
    socket: &impl AsRawFd,
    level: libc::c_int,
    name: libc::c_int,
    value: T,
) -> io::Result<()> {
    let len = size_of_val(&value) as libc::socklen_t;
    // SAFETY: the value outlives the call, and the kernel only reads it and what it points to.
    check(unsafe {
        libc::setsockopt(socket.as_raw_fd(), level, name, (&raw const value).cast(), len)
    })
    .map(drop)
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
