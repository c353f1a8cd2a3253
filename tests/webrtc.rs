//! WebRTC legs, against str0m.

use std::io::{Read, Write};

use str0m::Rtc;
use str0m::crypto::dtls::DtlsVersion;
use str0m::media::Direction::{RecvOnly, SendOnly};
use trestle_wire::sdp::Description;

use crate::support::*;

/// Sends frames from a plain leg one at a time, and checks that the client gets each.
#[track_caller]
fn relay(sender: &Peer, client: &mut Client, frames: &[Vec<Vec<u8>>]) {
    for frame in frames {
        sender.send(frame);
        client.until("the frame comes", |client| !client.frames.is_empty());
        assert!(client.frames.remove(0) == data_of(frame));
    }
}

/// The bridge may learn a moment after the client that the handshake is through.
fn await_slot(bridge: &Bridge, client: &mut Client, sender: &Peer) {
    // The packet before the capture's first, which is of no key frame.
    let frames = l1t3();
    let number = u16::from_be_bytes([frames[0][0][2], frames[0][0][3]]).wrapping_sub(1);
    sender.send(&[[&frames[1][1][..2], &number.to_be_bytes(), &frames[1][1][4..]].concat()]);
    client.until("its slot waits for a key frame", |client| {
        bridge.get(&client.admin_path())["slots"][0]["state"] == "switching"
    });
}

#[test]
fn a_stream_goes_from_whip_to_whep_and_to_a_plain_leg_and_rtx_mends_loss_both_ways() {
    let bridge = Bridge::with(&[("TRESTLE_WORKERS", "3")]);
    let mut viewers = [(); 3].map(|()| Client::connected(&bridge, "whep", RecvOnly));
    let (mut plain, mut publisher) =
        (Peer::join(&bridge, "recvonly"), Client::connected(&bridge, "whip", SendOnly));
    let frames: Vec<_> = l1t3()[..60].iter().map(|frame| data_of(frame)).collect();
    for (index, frame) in frames.iter().enumerate() {
        (publisher.lose_every, viewers[0].lose_every) =
            if (5..50).contains(&index) { (19, 23) } else { (usize::MAX, usize::MAX) };
        publisher.send(frame);
        viewers.iter_mut().for_each(Client::step);
    }
    for viewer in &mut viewers {
        viewer.until("all frames have come", |viewer| {
            publisher.step();
            viewer.frames.len() == frames.len()
        });
        assert!(viewer.frames == frames);
    }
    assert!(frames.iter().all(|frame| plain.frame().data == *frame));
    assert!(bridge.get(&viewers[0].admin_path())["slots"][0]["packets_resent"].as_u64() > Some(0));
    bridge.await_metric("feedback_sent_total{type=\"transport_cc\"}", |count| count > 0.0);

    bridge.call("POST", &format!("{}/key-frame", publisher.admin_path())).expect(202);
    publisher.until("it is asked for a key frame", |publisher| publisher.key_frame_requests > 0);
}

#[test]
fn legs_connect_over_ipv4_ipv6_and_tcp_in_either_dtls_version_and_role() {
    for (host, tcp, version, setup) in [
        ("127.0.0.1", false, DtlsVersion::Dtls12, "actpass"),
        ("::1", false, DtlsVersion::Dtls13, "actpass"),
        ("127.0.0.1", true, DtlsVersion::Auto, "actpass"),
        ("::1", true, DtlsVersion::Dtls12, "passive"),
    ] {
        let bridge = Bridge::with(&[("TRESTLE_MEDIA", "0.0.0.0:0")]);
        let mut client =
            Client::configured(host, RecvOnly, Rtc::builder().set_dtls_version(version));
        client.offer = client.offer.replace("actpass", setup);
        client.enter(&bridge, "join", &bridge.token(json!({}))).expect(201);
        if tcp {
            client.use_tcp();
        }
        client.connect();
        let sender = Peer::join(&bridge, "sendonly");
        await_slot(&bridge, &mut client, &sender);
        relay(&sender, &mut client, &l1t3()[..30]);
    }
}

#[test]
fn an_answer_comes_from_the_address_that_was_asked() {
    let bridge =
        Bridge::with(&[("TRESTLE_MEDIA", "0.0.0.0:0"), ("TRESTLE_PUBLIC_IP", "127.0.0.7")]);
    let client = Client::connected(&bridge, "whep", RecvOnly);
    assert_eq!(client.remote.ip().to_string(), "127.0.0.7");
}

#[test]
fn a_leg_outlasts_an_ice_restart_and_a_change_of_address() {
    let bridge = Bridge::with(&[("TRESTLE_WORKERS", "3")]);
    let (mut client, sender, frames) =
        (Client::connected(&bridge, "join", RecvOnly), Peer::join(&bridge, "sendonly"), l1t3());
    await_slot(&bridge, &mut client, &sender);
    relay(&sender, &mut client, &frames[..10]);

    client.way = Way::Udp(Peer::socket([127, 0, 0, 5].into()));
    client.restart_ice();
    let answer = client
        .request(&bridge, "PUT", "", &[("content-type", "application/sdp")], &client.offer)
        .expect(200);
    client.take_answer(&answer.text);
    let reported = |client: &Client| {
        bridge.metrics()["trestle_packets_received_total{type=\"rtcp\"}"]
            * f64::from(client.rtc.is_connected())
    };
    let before = bridge.metrics()["trestle_packets_received_total{type=\"rtcp\"}"];
    client.until("it reports from its new address", |client| reported(client) > before + 1.0);
    relay(&sender, &mut client, &frames[10..20]);
}

#[test]
fn patch_takes_candidates_and_restarts_ice_as_rfc_9725_says() {
    let bridge = Bridge::start();
    let mut client = Client::new("127.0.0.1", SendOnly);
    let created = client.enter(&bridge, "whip", &bridge.token(json!({}))).expect(201);
    let patch = |condition: Option<&str>, body: &str| {
        let headers = [
            Some(("content-type", "application/trickle-ice-sdpfrag")),
            condition.map(|tag| ("if-match", tag)),
        ];
        client.request(&bridge, "PATCH", "", &Vec::from_iter(headers.into_iter().flatten()), body)
    };
    let candidate = "m=video 9 UDP/TLS/RTP/SAVPF 96\r\na=mid:0\r\na=candidate:1 1 udp 1 192.0.2.1 9 typ host\r\n";
    patch(Some(created.header("etag")), candidate).expect(204);
    patch(None, candidate).problem(428, "If-Match");
    client
        .request(&bridge, "PATCH", "", &[("if-match", "*")], candidate)
        .problem(415, "trickle-ice-sdpfrag");

    let restarted =
        patch(Some("*"), "a=ice-ufrag:new1\r\na=ice-pwd:0123456789012345678901\r\n").expect(200);
    let [old, new] = [created.text.clone(), format!("v=0\r\n{}", restarted.text)]
        .map(|text| text.parse::<Description>().unwrap());
    assert!(
        new.ice_lite
            && new.media[0].ice != old.media[0].ice
            && new.media[0].candidates == old.media[0].candidates
    );
    patch(Some(created.header("etag")), candidate).problem(412, "If-Match");
    patch(Some(restarted.header("etag")), candidate).expect(204);
}

#[test]
fn a_wrong_fingerprint_ends_the_leg() {
    let bridge = Bridge::start();
    let fingerprint = |offer: &str| {
        offer.lines().find(|line| line.starts_with("a=fingerprint")).unwrap().to_owned()
    };
    let (mut client, other) =
        (Client::new("127.0.0.1", SendOnly), Client::new("127.0.0.1", SendOnly));
    client.offer = client.offer.replace(&fingerprint(&client.offer), &fingerprint(&other.offer));
    client.enter(&bridge, "whip", &bridge.token(json!({}))).expect(201);
    client.until("the leg has failed", |_| {
        bridge.metrics()["trestle_legs_left_total{reason=\"failed\"}"] == 1.0
    });
    assert!(bridge.log().contains("does not match the fingerprint"));
}

#[test]
fn replayed_forged_and_stray_packets_are_refused_and_move_nothing() {
    let bridge = Bridge::start();
    let (mut viewer, mut client) =
        (Peer::join(&bridge, "recvonly"), Client::connected(&bridge, "whip", SendOnly));
    let frames = l1t3();
    client.send(&data_of(&frames[0]));
    client.until("it has sent the frame", |client| client.last_media.get(1) >= Some(&128));
    assert!(viewer.frame().key);

    let mut packet = client.last_media.clone();
    client.transmit(&packet);
    Peer::socket([127, 0, 0, 1].into()).send_to(&packet, client.remote).unwrap();
    packet[2] = packet[2].wrapping_add(1);
    client.transmit(&packet);
    for reason in ["replayed", "wrong_address", "unauthenticated"] {
        bridge.await_metric(&format!("packets_dropped_total{{reason=\"{reason}\"}}"), |count| {
            count == 1.0
        });
    }
    let mut stranger = std::net::TcpStream::connect(client.remote).unwrap();
    stranger.write_all(b"\0\x04junk").unwrap();
    assert_eq!(stranger.read(&mut [0]).unwrap(), 0);

    client.send(&data_of(&frames[1]));
    client.step();
    assert!(viewer.frame().data == data_of(&frames[1]));
}

#[test]
fn a_deleted_leg_is_told_by_dtls() {
    let bridge = Bridge::start();
    let mut client = Client::connected(&bridge, "whep", RecvOnly);
    client.until("the bridge has heard it too", |_| {
        bridge.metrics()["trestle_packets_sent_total{type=\"rtcp\"}"] > 0.0
    });
    client.request(&bridge, "DELETE", "", &[], "").expect(200);
    client.until("it is told", |client| client.closed || !client.rtc.is_alive());
    client.request(&bridge, "DELETE", "", &[], "").problem(404, "no leg");
}

#[test]
fn after_a_pause_of_70_000_packets_str0m_still_decrypts() {
    // They are sent as fast as the machine goes.
    let bridge = Bridge::with(&[("TRESTLE_MAX_PACKET_RATE", "1000000")]);
    let (mut client, sender, frames) = (
        Client::connected(&bridge, "whep", RecvOnly),
        Peer::join(&bridge, "sendonly, rtcp-fb:96 ccm fir"),
        l1t3(),
    );
    await_slot(&bridge, &mut client, &sender);
    relay(&sender, &mut client, &frames[..5]);
    bridge.json("PATCH", &client.admin_path(), json!({"max_bitrate": 0})).expect(200);
    let mut stream = Renumbered::after(frames[4].last().unwrap());
    let taken =
        || bridge.get(&sender.path)["sources"][0]["encodings"][0]["packets"].as_u64().unwrap();
    let mut sent = taken();
    for some in frames.chunks(10).cycle().take(50 * 31) {
        some.iter().for_each(|frame| sender.send(&stream.next(frame)));
        sent += some.concat().len() as u64;
        client.until("the bridge has taken them", |_| taken() == sent);
    }
    assert!(sent > 70_000);
    bridge.json("PATCH", &client.admin_path(), json!({"max_bitrate": null})).expect(200);
    relay(
        &sender,
        &mut client,
        &Vec::from_iter(frames[..5].iter().map(|frame| stream.next(frame))),
    );
}
