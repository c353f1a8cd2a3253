//! The ICMP errors that a socket's datagrams have drawn.
//!
//! A socket that asks for them has one more duty. Each is queued, which keeps the poller reporting the
//! socket until the queue is read, and each fails the next call on the socket, whatever that is.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use super::address::RawAddress;
use super::control::Control;
use super::{Zeroed, check, set_option};

/// A fair turn. On loopback every packet to a closed port draws an error.
const BATCH: usize = 64;

/// Has the kernel keep the errors of a socket, as it does not if that is unconnected.
pub(crate) fn keep_errors(socket: &UdpSocket) -> io::Result<()> {
    match socket.local_addr()? {
        SocketAddr::V4(_) => set_option(socket, libc::IPPROTO_IP, libc::IP_RECVERR, 1),
        SocketAddr::V6(_) => set_option(socket, libc::IPPROTO_IPV6, libc::IPV6_RECVERR, 1),
    }
}

/// Reads a batch of errors, and yields the address of each port that was unreachable.
pub(crate) fn refusals(socket: &UdpSocket) -> impl Iterator<Item = SocketAddr> {
    let errors = std::iter::from_fn(|| {
        let error = next_error(socket).ok();
        if error.is_none() {
            // An error that found no room in the queue is still pending, and would spin the poller.
            _ = socket.take_error();
        }
        error
    });
    let refused = |(to, number)| (number == Some(libc::ECONNREFUSED)).then_some(to);
    errors.take(BATCH).filter_map(refused)
}

/// Where the datagram was going, and the error's number.
fn next_error(socket: &UdpSocket) -> io::Result<(SocketAddr, Option<libc::c_int>)> {
    let (mut to, mut control) = (RawAddress::zeroed(), Control::default());
    let mut header = libc::mmsghdr::zeroed().msg_hdr;
    (header.msg_name, header.msg_namelen) = ((&raw mut to).cast(), RawAddress::LEN);
    (header.msg_control, header.msg_controllen) =
        ((&raw mut control).cast(), Control::CAPACITY as _);
    let flags = libc::MSG_ERRQUEUE | libc::MSG_DONTWAIT;
    // SAFETY: the header points to an address and a control buffer of the lengths that it states.
    check(unsafe { libc::recvmsg(socket.as_raw_fd(), &raw mut header, flags) })?;
    Ok((to.get(), control.error(header.msg_controllen as _)))
}
