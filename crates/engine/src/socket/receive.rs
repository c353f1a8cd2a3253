//! Reads many datagrams in one call.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, BorrowedFd};

use super::address::RawAddress;
use super::control::Control;
use super::{Zeroed, check, is_missing};

/// Datagrams in one call: all of an ordinary frame, and a fair turn for a flooded socket.
const BATCH: usize = 32;

/// A jumbo frame. Anything longer is dropped whole rather than cut short.
pub(crate) const MAX_DATAGRAM: usize = 9216;

/// One datagram of a batch.
pub struct Datagram<'a> {
    /// Its sender.
    pub from: SocketAddr,
    /// The address that it was sent to, if its socket tells.
    pub to: Option<IpAddr>,
    /// Its bytes; none if it was too long.
    pub bytes: &'a mut [u8],
}

/// Buffers for `recvmmsg`.
pub struct ReceiveBatch {
    buffers: Vec<u8>,
    addresses: Vec<RawAddress>,
    controls: Vec<Control>,
    /// These point into the three above, whose memory never moves.
    _slices: Vec<libc::iovec>,
    headers: Vec<libc::mmsghdr>,
    many_at_once: bool,
    left_some: bool,
}

// SAFETY: the raw pointers lead only to heap memory that the batch itself owns.
unsafe impl Send for ReceiveBatch {}

impl Default for ReceiveBatch {
    fn default() -> Self {
        let mut buffers = vec![0u8; BATCH * MAX_DATAGRAM];
        let mut addresses = vec![RawAddress::zeroed(); BATCH];
        let mut controls = vec![Control::default(); BATCH];
        let slice = |i: usize| libc::iovec {
            iov_base: buffers.as_mut_ptr().wrapping_add(i * MAX_DATAGRAM).cast(),
            iov_len: MAX_DATAGRAM,
        };
        let mut slices: Vec<_> = (0..BATCH).map(slice).collect();
        let header = |i| {
            let mut header = libc::mmsghdr::zeroed();
            header.msg_hdr.msg_name = addresses.as_mut_ptr().wrapping_add(i).cast();
            header.msg_hdr.msg_control = controls.as_mut_ptr().wrapping_add(i).cast();
            header.msg_hdr.msg_iov = slices.as_mut_ptr().wrapping_add(i);
            header.msg_hdr.msg_iovlen = 1;
            header
        };
        let headers = (0..BATCH).map(header).collect();
        Self {
            buffers,
            addresses,
            controls,
            _slices: slices,
            headers,
            many_at_once: true,
            left_some: false,
        }
    }
}

impl ReceiveBatch {
    /// What is waiting on `socket`, up to a batch. An error is as good as nothing.
    pub fn receive(
        &mut self,
        socket: BorrowedFd<'_>,
    ) -> impl Iterator<Item = Datagram<'_>> + use<'_> {
        let count = self.fill(socket.as_raw_fd()).unwrap_or(0);
        self.left_some |= self.is_full_with(count);
        let parts =
            self.buffers.chunks_mut(MAX_DATAGRAM).zip(self.addresses.iter().zip(&self.controls));
        self.headers[..count].iter().zip(parts).map(|(header, (buffer, (from, control)))| {
            let whole = header.msg_hdr.msg_flags & libc::MSG_TRUNC == 0;
            let len = if whole { header.msg_len as usize } else { 0 };
            let to = control.destination(header.msg_hdr.msg_controllen as _);
            Datagram { from: from.get(), to, bytes: &mut buffer[..len] }
        })
    }

    pub(crate) fn is_full_with(&self, count: usize) -> bool {
        count == if self.many_at_once { BATCH } else { 1 }
    }

    /// Whether a socket may have held more than a batch, since this was last asked.
    pub(crate) fn left_some(&mut self) -> bool {
        std::mem::take(&mut self.left_some)
    }

    fn fill(&mut self, fd: libc::c_int) -> io::Result<usize> {
        for header in &mut self.headers {
            header.msg_hdr.msg_namelen = RawAddress::LEN;
            header.msg_hdr.msg_controllen = Control::CAPACITY as _;
        }
        if self.many_at_once {
            let (headers, no_timeout) = (self.headers.as_mut_ptr(), std::ptr::null_mut());
            // SAFETY: each of the `BATCH` headers points to buffers of the lengths that it states.
            match check(unsafe {
                libc::recvmmsg(fd, headers, BATCH as _, libc::MSG_DONTWAIT as _, no_timeout)
            }) {
                Err(error) if is_missing(&error) => self.many_at_once = false,
                result => return result,
            }
        }
        let first = &mut self.headers[0];
        // SAFETY: as above.
        let len = check(unsafe { libc::recvmsg(fd, &raw mut first.msg_hdr, libc::MSG_DONTWAIT) })?;
        first.msg_len = len as u32;
        Ok(1)
    }
}
