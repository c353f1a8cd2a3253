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

/// How many of so many joins are taken.
fn admitted(bridge: &Bridge, conference: &str, token: &str, joins: usize) -> usize {
    (0..joins).filter(|_| bridge.apply(conference, token, &[]).status == 201).count()
}

#[test]
fn the_conference_that_has_most_legs_or_memory_gives_way_but_never_an_admins_legs() {
    for (limit, value, why) in [
        ("TRESTLE_MAX_LEGS", "10", "max_legs of 10"),
        ("TRESTLE_MAX_MEMORY", "1.5MB", "max_memory"),
    ] {
        let bridge = Bridge::with(&[(limit, value)]);
        bridge.cli("conference create b");
        let hog = bridge.call("POST", "/v1/conferences/b/tokens").json();
        let (hog, mut events) =
            (hog["token"].as_str().unwrap(), bridge.admin_events("?conference=b"));
        assert_eq!(admitted(&bridge, "b", hog, 12), 10);
        let token = bridge.token(json!({}));
        assert_eq!(admitted(&bridge, "a", &token, 12), 5);
        bridge.apply("a", &token, &[]).problem(503, why);
        bridge.apply("b", hog, &[]).problem(503, why);
        let left = events.by_ref().filter(|event| event["type"] == "left").take(5);
        assert!(left.map(|event| event["reason"].clone()).eq([(); 5].map(|()| json!("displaced"))));

        let rooms = [(); 10].map(|()| Peer::join(&bridge, "recvonly"));
        bridge.await_metric("legs_left_total{reason=\"displaced\"}", |count| count == 15.0);
        assert_eq!(admitted(&bridge, "b", hog, 3), 0);
        rooms.iter().for_each(|room| _ = bridge.get(&room.path));
    }
}

#[test]
fn in_a_full_conference_a_shared_link_gives_way_to_another() {
    let bridge = Bridge::with(&[("TRESTLE_MAX_CONFERENCE_LEGS", "6")]);
    let [crowd, host] =
        [json!({"role": "audience"}), json!({"role": "host"})].map(|it| bridge.token(it));
    assert_eq!([admitted(&bridge, "a", &crowd, 9), admitted(&bridge, "a", &host, 1)], [6, 1]);
    bridge.await_metric("legs", |legs| legs == 6.0);
    bridge.apply("a", &crowd, &[]).problem(503, "max_conference_legs of 6");
}

#[test]
fn the_packets_that_are_kept_of_a_sender_count_as_its_memory() {
    let bridge = Bridge::with(&[("TRESTLE_MAX_MEMORY", "1MiB")]);
    let (token, _viewer) = (bridge.token(json!({})), Peer::join(&bridge, "recvonly"));
    let sender = Peer::join(&bridge, "sendonly");
    assert_eq!(admitted(&bridge, "a", &token, 9), 5);
    l1t3().iter().take(90).for_each(|frame| sender.send(frame));
    bridge.await_metric("legs_left_total{reason=\"displaced\"}", |count| count >= 1.0);
    bridge.await_metric("leg_memory_bytes", |bytes| (500e3..=1048576.0).contains(&bytes));
}

#[test]
fn a_stream_of_one_conferences_events_has_none_of_the_others() {
    let bridge = Bridge::start();
    let mut events = bridge.admin_events("?conference=b");
    Peer::join(&bridge, "recvonly");
    bridge.cli("conference create b");
    assert_eq!(events.next(), Some(json!({"type": "created", "conference": "b"})));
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

#[test]
fn an_address_that_holds_every_unidentified_media_connection_loses_its_oldest_to_a_caller() {
    trestle::socket::raise_descriptor_limit();
    let bridge = Bridge::start();
    let mut idle =
        Vec::from_iter((0..1024).map(|_| connect_from([127, 0, 0, 2], bridge.address("media"))));
    let mut client = Client::new("127.0.0.1", Direction::RecvOnly);
    client.enter(&bridge, "whep", &bridge.token(json!({}))).expect(201);
    client.use_tcp();
    client.connect();
    assert_eq!(idle[0].read(&mut [0]).unwrap(), 0);
}
