//! Where the bridge is reached, as far as it can tell.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use ureq::http::Uri;

use crate::config::{Config, Tls};

/// The URL of the participants' port, which listens on `address`.
pub(crate) fn participants_url(config: &Config, address: SocketAddr) -> String {
    if let Some(url) = &config.public_url {
        return url.clone();
    }
    let scheme = if config.tls.is_some() { "https" } else { "http" };
    let is_known = !address.ip().is_unspecified() || !config.bridge.public_ips.is_empty();
    let local = match &config.tls {
        // The authority got through on port 443, whichever port that leads to.
        Some(Tls::Acme(acme)) => return format!("https://{}", acme.domains[0]),
        _ if is_known => return format!("{scheme}://{}", reachable(address, config)),
        Some(Tls::SelfSigned) => {
            own().into_iter().find(|ip| !ip.is_loopback() && (ip.is_ipv4() || address.is_ipv6()))
        }
        _ => None,
    };
    match local {
        Some(ip) => format!("{scheme}://{}", SocketAddr::new(ip, address.port())),
        None => format!("{scheme}://localhost:{}", address.port()),
    }
}

/// Where a listener is reached.
pub(crate) fn reachable(address: SocketAddr, config: &Config) -> SocketAddr {
    let ip = match config.bridge.public_ips.first() {
        Some(ip) if !address.ip().is_loopback() => *ip,
        _ if address.ip().is_unspecified() => Ipv4Addr::LOCALHOST.into(),
        _ => address.ip(),
    };
    SocketAddr::new(ip, address.port())
}

/// Where a listener is reached from this machine.
pub(crate) fn local(address: SocketAddr) -> SocketAddr {
    let ip = match address.ip() {
        IpAddr::V4(ip) if ip.is_unspecified() => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(ip) if ip.is_unspecified() => std::net::Ipv6Addr::LOCALHOST.into(),
        ip => ip,
    };
    SocketAddr::new(ip, address.port())
}

/// The machine's addresses, first the one that a phone on its network most likely reaches. That is on the
/// interface of the default route, and not on one of containers or virtual machines.
pub(crate) fn own() -> Vec<IpAddr> {
    let routes = std::fs::read_to_string("/proc/net/route").unwrap_or_default();
    let default = default_interface(&routes);
    let mut interfaces = if_addrs::get_if_addrs().unwrap_or_default();
    interfaces.retain(|interface| !interface.is_link_local());
    interfaces.sort_by_key(|it| {
        (it.is_loopback(), it.ip().is_ipv6(), Some(it.name.as_str()) != default, !it.is_oper_up())
    });
    interfaces.iter().map(if_addrs::Interface::ip).collect()
}

fn default_interface(routes: &str) -> Option<&str> {
    let defaults =
        routes.lines().filter_map(|line| match Vec::from_iter(line.split_whitespace())[..] {
            [name, "00000000", _, _, _, _, metric, "00000000", ..] => {
                Some((metric.parse::<u32>().ok()?, name))
            }
            _ => None,
        });
    defaults.min().map(|(_, name)| name)
}

/// The name or address in a URL, without brackets.
pub(crate) fn host_of(url: &str) -> Option<String> {
    Some(url.parse::<Uri>().ok()?.host()?.trim_matches(['[', ']']).to_lowercase())
}

/// Whether a URL works on this machine only.
pub(crate) fn is_loopback(url: &str) -> bool {
    host_of(url).is_some_and(|host| {
        host == "localhost" || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cheapest_default_route_counts_and_the_half_of_a_vpn_does_not() {
        let routes = "Iface\tDestination\tGateway \tFlags\tRefCnt\tUse\tMetric\tMask\t\tMTU\n\
            tun0\t00000000\t0100080A\t0003\t0\t0\t0\t00000080\t0\n\
            wlan0\t00000000\t0101A8C0\t0003\t0\t0\t600\t00000000\t0\n\
            eth0\t00000000\t0101A8C0\t0003\t0\t0\t100\t00000000\t0\n\
            docker0\t000011AC\t00000000\t0001\t0\t0\t0\t0000FFFF\t0\n";
        assert_eq!(default_interface(routes), Some("eth0"));
        assert_eq!(default_interface(""), None);
    }
}
