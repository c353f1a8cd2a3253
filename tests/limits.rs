//! The limits that an operator can set, expiry, and a leg that floods.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering};

use str0m::media::Direction;
use trestle_wire::rtcp::{Feedback, Fir, TmmbEntry};
use trestle_wire::{Bitrate, Ssrc};

use crate::support::*;

const LEGS: &str = "/v1/conferences/a/legs";

#[test]
fn past_a_limit_the_refusal_names_it() {
    let bridge = Bridge::with(&[
        ("TRESTLE_MAX_BODY_BYTES", "20000"),
        ("TRESTLE_MAX_MEDIA_LINES", "2"),
        ("TRESTLE_MAX_CONFERENCES", "1"),
        ("TRESTLE_MAX_HANDSHAKES", "1"),
    ]);
    bridge.sdp("POST", LEGS, &" ".repeat(20_001)).problem(413, "max_body_bytes, of 20000");
    bridge
        .sdp("POST", LEGS, &offer([127, 0, 0, 1].into(), &video(9, "recvonly").repeat(3)))
        .problem(400, "max_media_lines is 2");
    bridge.call("POST", "/v1/conferences").problem(503, "max_conferences of 1");

    let ([mut first, mut second], token) =
        ([(); 2].map(|()| Client::new("127.0.0.1", Direction::RecvOnly)), bridge.token(json!({})));
    first.enter(&bridge, "whep", &token).expect(201);
    second.enter(&bridge, "whep", &token).problem(503, "max_handshakes of 1");
    Peer::join(&bridge, "recvonly");
    first.connect();
    first.until("its handshake is over", |_| bridge.metrics()["trestle_handshakes"] == 0.0);
    second.enter(&bridge, "whep", &token).expect(201);
    bridge.call("DELETE", &second.admin_path()).expect(204);
    assert_eq!(
        ["handshakes", "joins_refused_total"]
            .map(|name| bridge.metrics()[&format!("trestle_{name}")]),
        [0.0, 1.0]
    );
}

#[test]
fn a_slow_client_is_cut_off() {
    let bridge = Bridge::with(&[("TRESTLE_HTTP_TIMEOUT", "1")]);
    let head = format!(
        "POST /v1/conferences HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {TOKEN}\r\nContent-Length: 9\r\n"
    );
    for (sent, expected) in [(head.clone(), ""), (head + "\r\n{", "did not arrive within 1 s")] {
        let (mut stream, mut reply) =
            (TcpStream::connect(bridge.address("admin")).unwrap(), String::new());
        stream.set_read_timeout(Some(PATIENCE / 2)).unwrap();
        stream.write_all(sent.as_bytes()).unwrap();
        stream.read_to_string(&mut reply).unwrap();
        assert!(reply.contains(expected), "{reply}");
    }
}

#[test]
fn packets_and_ssrcs_past_a_legs_limits_are_counted_and_dropped() {
    use trestle_transport::srtp::{MasterKey, Profile, Sealer};
    let bridge = Bridge::with(&[("TRESTLE_MAX_PACKET_RATE", "10"), ("TRESTLE_MAX_LEG_SSRCS", "3")]);
    let sender = Peer::join(&bridge, "sendonly");
    l1t3()[..100].iter().for_each(|frame| sender.send(frame));
    bridge.await_metric("packets_dropped_total{reason=\"packet_flood\"}", |count| count > 100.0);

    let key = MasterKey::random(Profile::Aes128Gcm);
    let (crypto, sealer) = (trestle_transport::sdes::write(1, &key), Sealer::new(&key));
    let secure =
        Peer::join(&bridge, &format!("sendonly, crypto:1 {} {}", crypto.suite, crypto.parameters));
    for ssrc in 1..=5 {
        let mut packet = vec![0x80, 96, 0, 1, 0, 0, 0, 0, 0, 0, 0, ssrc, 0x10, 1];
        sealer.seal_rtp(&mut packet, 0, 12, Ssrc(ssrc.into()), 1);
        secure.send(&[packet]);
    }
    bridge.await_metric("packets_dropped_total{reason=\"unauthenticated\"}", |count| count == 2.0);
}

#[test]
fn a_conference_that_asks_for_it_ends_once_it_has_been_empty_for_long_enough() {
    let mut bridge = Bridge::start();
    let peer = Peer::join(&bridge, "recvonly");
    bridge.cli("conference update a --empty-timeout-seconds 1");
    bridge.cli("conference create lasting");
    bridge.cli("conference create unused --empty-timeout-seconds 2");
    eventually("the unused one ends", || {
        (bridge.call("GET", "/v1/conferences/unused").status == 404).then_some(())
    });
    bridge.call("DELETE", &peer.path).expect(204);
    bridge.await_metric("conferences", |count| count == 1.0);
    bridge.kill();
    bridge.start_again();
    assert_eq!(bridge.get("/v1/conferences"), json!([bridge.get("/v1/conferences/lasting")]));
}

#[test]
fn a_leg_that_floods_with_junk_and_feedback_costs_its_neighbour_no_frame() {
    let bridge = Bridge::with(&[("TRESTLE_WORKERS", "1")]);
    let feedback = "rtcp-fb:96 nack, rtcp-fb:96 nack pli, rtcp-fb:96 ccm fir, rtcp-fb:96 ccm tmmbr";
    let [mut neighbour, flooder, sender] = ["recvonly", "sendrecv", "sendonly"]
        .map(|direction| Peer::join(&bridge, &format!("{direction}, {feedback}")));
    let (done, frames) = (AtomicBool::new(false), l1t3());
    let flood = || {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in (0..200_000).take_while(|_| !done.load(Ordering::Relaxed)) {
            let mut junk = vec![0; rng.usize(2..1400)];
            rng.fill(&mut junk);
            flooder.rtp.send_to(&junk, bridge.address("media")).unwrap();
            junk[..2].copy_from_slice(&[0x80, [96, 200, 206][rng.usize(..3)]]);
            flooder.send(&[junk]);
            flooder.tell(|ssrc| match rng.u8(..4) {
                0 => Feedback::Pli { media: ssrc },
                1 => Feedback::Fir(Fir { ssrc, number: rng.u8(..) }),
                2 => Feedback::Tmmbr(TmmbEntry::new(ssrc, Bitrate(rng.u64(..500_000)), 40)),
                _ => Feedback::Nack { media: ssrc, lost: (0..200).map(|_| rng.u16(..)).collect() },
            });
        }
    };
    let pin = json!({"pin": format!("{}-0", sender.id())});
    bridge.json("PATCH", &format!("{}/slots/0", neighbour.path), pin).expect(200);
    std::thread::scope(|scope| {
        scope.spawn(flood);
        bridge
            .await_metric("packets_dropped_total{reason=\"feedback_flood\"}", |count| count > 0.0);
        for frame in &frames {
            sender.send(frame);
            assert!(neighbour.frame().data == data_of(frame));
        }
        done.store(true, Ordering::Relaxed);
    });
}

#[test]
fn a_participant_that_mutes_without_end_is_told_to_wait() {
    let bridge = Bridge::start();
    let client = Client::connected(&bridge, "whip", Direction::SendOnly);
    let mute = || client.request(&bridge, "PATCH", "/sources/0", &[], r#"{"muted": true}"#).status;
    assert!((50..2000).contains(&(0..2000).take_while(|_| mute() == 200).count()));
    eventually("it may again", || (mute() == 200).then_some(()));
}
