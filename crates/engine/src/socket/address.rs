//! Socket addresses as the kernel takes and gives them.

use std::net::{SocketAddr, SocketAddrV6};

use super::Zeroed;

/// A fifth the size of `sockaddr_storage`, which matters with one for each train.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) union RawAddress {
    v4: libc::sockaddr_in,
    v6: libc::sockaddr_in6,
}

impl RawAddress {
    /// The kernel reads only as much as the address's family calls for.
    pub(super) const LEN: libc::socklen_t = size_of::<Self>() as libc::socklen_t;

    #[inline]
    pub(super) fn new(address: SocketAddr) -> Self {
        let mut raw = Self::zeroed();
        match address {
            SocketAddr::V4(address) => {
                raw.v4 = libc::sockaddr_in {
                    sin_family: libc::AF_INET as libc::sa_family_t,
                    sin_port: address.port().to_be(),
                    sin_addr: libc::in_addr { s_addr: address.ip().to_bits().to_be() },
                    sin_zero: [0; 8],
                };
            }
            SocketAddr::V6(address) => {
                raw.v6 = libc::sockaddr_in6 {
                    sin6_family: libc::AF_INET6 as libc::sa_family_t,
                    sin6_port: address.port().to_be(),
                    sin6_flowinfo: 0,
                    sin6_addr: libc::in6_addr { s6_addr: address.ip().octets() },
                    sin6_scope_id: address.scope_id(),
                };
            }
        }
        raw
    }

    #[inline]
    pub(super) fn get(&self) -> SocketAddr {
        // SAFETY: every value starts as all zeros, and both members are plain integers.
        let (v4, v6) = unsafe { (self.v4, self.v6) };
        if libc::c_int::from(v4.sin_family) == libc::AF_INET6 {
            let (ip, port) = (v6.sin6_addr.s6_addr.into(), u16::from_be(v6.sin6_port));
            SocketAddrV6::new(ip, port, 0, v6.sin6_scope_id).into()
        } else {
            (v4.sin_addr.s_addr.to_ne_bytes(), u16::from_be(v4.sin_port)).into()
        }
    }
}
