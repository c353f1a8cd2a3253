//! The control messages that go with a datagram: which of the machine's addresses it uses, how
//! the kernel is to cut a train, and what error it has met.

use std::net::IpAddr;

const HEADER: usize = size_of::<libc::cmsghdr>();

/// Room for an IPv6 address and a segment size, aligned as the kernel wants.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(super) struct Control {
    words: [usize; 80 / size_of::<usize>()],
    len: usize,
}

impl Control {
    pub(super) const CAPACITY: usize = 80;

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn set_segment(&mut self, bytes: u16) {
        self.push(libc::SOL_UDP, libc::UDP_SEGMENT, bytes);
    }

    pub(super) fn set_source(&mut self, ip: IpAddr) {
        match ip {
            IpAddr::V4(ip) => {
                let (source, none) =
                    (libc::in_addr { s_addr: ip.to_bits().to_be() }, libc::in_addr { s_addr: 0 });
                let info =
                    libc::in_pktinfo { ipi_ifindex: 0, ipi_spec_dst: source, ipi_addr: none };
                self.push(libc::IPPROTO_IP, libc::IP_PKTINFO, info);
            }
            IpAddr::V6(ip) => {
                let info = libc::in6_pktinfo {
                    ipi6_addr: libc::in6_addr { s6_addr: ip.octets() },
                    ipi6_ifindex: 0,
                };
                self.push(libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, info);
            }
        }
    }

    fn push<T: Copy>(&mut self, level: libc::c_int, kind: libc::c_int, value: T) {
        let (start, len) = (self.len, HEADER + size_of::<T>());
        self.len += len.next_multiple_of(size_of::<usize>());
        assert!(self.len <= Self::CAPACITY);
        let mut header = <libc::cmsghdr as super::Zeroed>::zeroed();
        (header.cmsg_level, header.cmsg_type, header.cmsg_len) = (level, kind, len as _);
        // SAFETY: both writes lie within `words`, as was just checked.
        unsafe {
            let at = self.words.as_mut_ptr().byte_add(start);
            at.cast::<libc::cmsghdr>().write_unaligned(header);
            at.byte_add(HEADER).cast::<T>().write_unaligned(value);
        }
    }

    /// The number of an error from the error queue, given how many bytes the kernel wrote here.
    pub(super) fn error(&self, len: usize) -> Option<libc::c_int> {
        let at = self.words.as_ptr();
        // SAFETY: both reads lie within `words`, and are of structures of plain integers.
        let (header, error) = unsafe {
            let error = at.byte_add(HEADER).cast::<libc::sock_extended_err>();
            (at.cast::<libc::cmsghdr>().read_unaligned(), error.read_unaligned())
        };
        let is_error = matches!(
            (header.cmsg_level, header.cmsg_type),
            (libc::IPPROTO_IP, libc::IP_RECVERR) | (libc::IPPROTO_IPV6, libc::IPV6_RECVERR)
        );
        (is_error && len >= HEADER + size_of_val(&error)).then_some(error.ee_errno as libc::c_int)
    }

    /// The address that a datagram was sent to, given how many bytes the kernel wrote here. No other
    /// message comes with a datagram.
    pub(super) fn destination(&self, len: usize) -> Option<IpAddr> {
        let at = self.words.as_ptr();
        // SAFETY: each read lies within `words`, and is of a structure of plain integers.
        unsafe {
            let (header, value) =
                (at.cast::<libc::cmsghdr>().read_unaligned(), at.byte_add(HEADER));
            match (header.cmsg_level, header.cmsg_type) {
                _ if len < HEADER => None,
                (libc::IPPROTO_IP, libc::IP_PKTINFO) => Some(
                    value
                        .cast::<libc::in_pktinfo>()
                        .read_unaligned()
                        .ipi_spec_dst
                        .s_addr
                        .to_ne_bytes()
                        .into(),
                ),
                (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => Some(
                    value.cast::<libc::in6_pktinfo>().read_unaligned().ipi6_addr.s6_addr.into(),
                ),
                _ => None,
            }
        }
    }
}
