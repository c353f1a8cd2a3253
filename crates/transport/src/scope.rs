//! How far from this machine an address can be.

use std::net::IpAddr;

/// From nearest to farthest. A peer must not be able to point the bridge at a nearer scope than its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Scope {
    /// Loopback, and what names no one host.
    Machine,
    /// Link-local, where clouds have their metadata services.
    Link,
    /// RFC 1918, RFC 6598 and unique local addresses.
    Private,
    /// Any other.
    Public,
}

impl Scope {
    /// That of an address.
    pub fn of(ip: IpAddr) -> Self {
        match ip.to_canonical() {
            ip if ip.is_loopback() || ip.is_unspecified() || ip.is_multicast() => Self::Machine,
            IpAddr::V4(ip) => match ip.octets() {
                [0 | 240.., ..] => Self::Machine,
                [169, 254, ..] => Self::Link,
                [100, 64..128, ..] => Self::Private,
                _ if ip.is_private() => Self::Private,
                _ => Self::Public,
            },
            IpAddr::V6(ip) if ip.is_unicast_link_local() => Self::Link,
            IpAddr::V6(ip) if ip.is_unique_local() => Self::Private,
            IpAddr::V6(_) => Self::Public,
        }
    }
}
