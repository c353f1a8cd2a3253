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
