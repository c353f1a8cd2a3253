//! What those who have no token can cost the bridge.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::*;

/// A connection to the participants' port, if a request on it is served.
fn served(bridge: &Bridge) -> Option<TcpStream> {
    let (mut stream, mut status) = (TcpStream::connect(bridge.address("http")).unwrap(), [0; 12]);
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(b"GET /healthz HTTP/1.1\r\nhost: bridge\r\n\r\n").ok()?;
    stream.read_exact(&mut status).ok()?;
    (&status == b"HTTP/1.1 200").then_some(stream)
}

#[test]
fn a_full_participants_port_turns_connections_away_and_the_admin_port_serves_on() {
    trestle::socket::raise_descriptor_limit();
    let bridge = Bridge::with(&[("TRESTLE_MAX_LEGS", "1")]);
    let places = bridge.ready["max_connections"].as_u64().unwrap();
    let mut held: Vec<_> = (0..places).map(|_| served(&bridge).unwrap()).collect();
    assert!(served(&bridge).is_none());
    // The CLI makes a connection of its own.
    bridge.cli("conference list");

    held.pop();
    eventually("the place is free again", || served(&bridge));
}

#[test]
fn odd_stun_reaches_the_log_only_if_log_level_names_its_parser() {
    // A binding request with one MAPPED-ADDRESS, which the parser warns about.
    let header = [0, 1, 0, 12, 0x21, 0x12, 0xA4, 0x42];
    let datagram = [&header[..], &[7; 12], &[0, 1, 0, 8, 0, 1, 0, 9, 127, 0, 0, 1]].concat();
    for (level, logged) in [("info", false), ("info,is=warn", true), ("info,is::stun=warn", true)] {
        let media = format!("127.0.0.1:{}", free_port());
        let bridge = Bridge::with(&[("TRESTLE_LOG_LEVEL", level), ("TRESTLE_MEDIA", &media)]);
        Peer::socket([127, 0, 0, 1].into()).send_to(&datagram, &media).unwrap();
        bridge.await_metric("packets_dropped_total{reason=\"wrong_address\"}", |count| count > 0.0);
        assert_eq!(bridge.log().contains("MappedAddress"), logged, "{level}");
    }
}
