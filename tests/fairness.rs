//! When something runs short, whoever holds most gives way.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use socket2::{Domain, Socket, Type};
use str0m::media::Direction;

use crate::support::*;

/// Posts an offer that never connects, in the name of `client`.
fn apply(bridge: &Bridge, conference: &str, token: &str, client: &str) -> Reply {
    let headers = [
        ("authorization", &*format!("Bearer {token}")),
        ("content-type", "application/sdp"),
        ("x-forwarded-for", client),
    ];
    let offer = include_bytes!("data/firefox153-tmmbr.sdp");
    bridge.request("http", "POST", &format!("/join/{conference}"), &headers, offer)
}

/// How many of ten such offers are taken.
fn taken(bridge: &Bridge, conference: &str, token: &str, client: &str) -> usize {
    (0..10).filter(|_| apply(bridge, conference, token, client).status == 201).count()
}

#[test]
fn a_link_that_never_connects_gives_way_to_other_conferences_and_other_links() {
    let bridge = Bridge::with(&[("TRESTLE_MAX_HANDSHAKES", "8")]);
    bridge.cli("conference create b");
    let [hog, other] = [(); 2].map(|()| bridge.call("POST", "/v1/conferences/b/tokens").json());
    let [hog_token, other_token] = [&hog, &other].map(|it| it["token"].as_str().unwrap());
    assert_eq!(taken(&bridge, "b", hog_token, ""), 8);

    let mut honest = Client::new("127.0.0.1", Direction::RecvOnly);
    honest.enter(&bridge, "whep", &bridge.token(json!({}))).expect(201);
    apply(&bridge, "b", hog_token, "").problem(503, "max_handshakes of 8");
    honest.connect();
    honest.until("its handshake is over", |_| bridge.metrics()["trestle_handshakes"] == 7.0);

    assert_eq!(taken(&bridge, "b", other_token, ""), 4);
    bridge.await_metric("legs_left_total{reason=\"never_connected\"}", |count| count == 4.0);
    let legs = bridge.get("/v1/conferences/b/legs");
    let tokens = Vec::from_iter(legs.as_array().unwrap().iter().map(|leg| &leg["token"]));
    assert_eq!(tokens, [[&hog["id"]; 4], [&other["id"]; 4]].concat());
}

#[test]
fn on_one_link_addresses_are_told_apart_only_by_a_trusted_proxys_word() {
    for (proxy, expected) in [("127.0.0.0/8", [8, 0, 4]), ("192.0.2.1", [8, 0, 0])] {
        let bridge =
            Bridge::with(&[("TRESTLE_MAX_HANDSHAKES", "8"), ("TRESTLE_TRUSTED_PROXY", proxy)]);
        let (token, clients) =
            (bridge.token(json!({})), ["2001:db8::1", "192.0.2.5, 2001:db8::2", "2001:db8:1::1"]);
        assert_eq!(clients.map(|client| taken(&bridge, "a", &token, client)), expected);
    }
}

#[test]
fn an_offer_of_many_lines_counts_as_several_handshakes() {
    let bridge = Bridge::with(&[("TRESTLE_MAX_HANDSHAKES", "8")]);
    let mids = Vec::from_iter((0..60).map(|mid| mid.to_string()));
    let line = |mid| {
        format!(
            "m=video 9 UDP/TLS/RTP/SAVPF 96\na=mid:{mid}\na=rtpmap:96 VP8/90000\na=rtcp-mux\na=recvonly\n             a=setup:actpass\na=ice-ufrag:abcd\na=ice-pwd:{:x<24}\na=fingerprint:sha-256 {}\n",
            "",
            ["AB"; 32].join(":")
        )
    };
    let lines =
        format!("a=group:BUNDLE {}\n{}", mids.join(" "), String::from_iter(mids.iter().map(line)));
    let post =
        || bridge.sdp("POST", "/v1/conferences/a/legs", &offer([127, 0, 0, 1].into(), &lines));
    assert_eq!([(); 3].map(|()| post().status), [201, 201, 503]);
}

fn connect_from(host: [u8; 4], address: &str) -> TcpStream {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::from((host, 0)).into()).unwrap();
    socket.connect(&address.parse::<SocketAddr>().unwrap().into()).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.into()
}

fn is_served(stream: &mut TcpStream) -> bool {
    let mut answer = [0; 1024];
    stream.write_all(b"HEAD /healthz HTTP/1.1\r\nhost: bridge\r\n\r\n").is_ok()
        && stream.read(&mut answer).is_ok()
        && answer.starts_with(b"HTTP/1.1 200")
}

#[test]
fn an_address_that_holds_every_connection_loses_its_newest_to_another() {
    trestle::socket::raise_descriptor_limit();
    let bridge = Bridge::with(&[("TRESTLE_MAX_LEGS", "1"), ("TRESTLE_HTTP_TIMEOUT", "10m")]);
    let open = |host| {
        let mut stream = connect_from([127, 0, 0, host], bridge.address("http"));
        is_served(&mut stream).then_some(stream)
    };
    let places = bridge.ready["max_connections"].as_u64().unwrap() as usize;
    let mut held = Vec::from_iter((0..places).map(|_| open(2).unwrap()));
    let mut others = Vec::from_iter((0..100).map(|_| open(3).unwrap()));
    assert!(open(2).is_none());

    for mut lost in held.split_off(places - 100) {
        assert_eq!(lost.read(&mut [0]).unwrap(), 0);
    }
    assert!(held.iter_mut().chain(&mut others).all(is_served));
}
