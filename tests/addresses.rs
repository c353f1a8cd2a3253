//! The addresses of plain legs: withdrawn, unusable, and the bridge's own.

use trestle_wire::sdp::{Description, Host};

use crate::support::cluster::in_namespace;
use crate::support::*;

#[test]
fn a_peer_that_holds_with_an_unspecified_address_is_still_heard_on_the_same_port() {
    for (host, query, nowhere) in [
        ("127.0.0.1", "", "IP4 0.0.0.0"),
        ("127.0.0.1", "?latch=true", "IP4 0.0.0.0"),
        ("127.0.0.1", "", "IP6 ::"),
        ("::1", "", "IP4 0.0.0.0"),
    ] {
        let bridge = Bridge::with(&[("TRESTLE_MEDIA", "0.0.0.0:0")]);
        let (mut viewer, frames) = (Peer::join(&bridge, "recvonly"), l1t3());
        let phone = Peer::join_from(&bridge, host, query, "sendonly");
        phone.send(&frames[0]);
        assert!(viewer.frame().key);

        let own = format!("c={}", Host::Ip(host.parse().unwrap()));
        let hold = phone.offer.replace(&own, &format!("c=IN {nowhere}"));
        assert_ne!(hold, phone.offer);
        let answer: Description =
            bridge.sdp("PUT", &phone.path, &hold).expect(200).text.parse().unwrap();
        let (now, before) = (&answer.media[0], &phone.answer.media[0]);
        assert_eq!((&now.address, now.port), (&before.address, before.port));
        phone.send(&frames[1]);
        assert_eq!(viewer.frame().data, data_of(&frames[1]));
    }
}

#[test]
fn an_m_line_whose_address_cannot_be_used_costs_only_itself() {
    let (bridge, legs) = (Bridge::start(), "/v1/conferences/a/legs");
    for (address, reason) in [
        ("IP4 phone.invalid", "names the host phone.invalid"),
        ("IP4 233.252.0.1/127", "not the address of one host"),
        ("IP6 ::1", "offer the other IP version"),
    ] {
        let bad = format!("m=audio {} RTP/AVP 0\r\nc=IN {address}\r\n", free_port());
        let with = |rest: &str| offer([127, 0, 0, 1].into(), &format!("{bad}{rest}"));
        let reply = bridge.sdp("POST", legs, &with(&video(free_port(), "sendonly"))).expect(201);
        let answer: Description = reply.text.parse().unwrap();
        assert!(answer.media[0].port == 0 && answer.media[1].port != 0);

        bridge.sdp("POST", legs, &with("")).problem(422, reason);
        bridge.sdp("POST", legs, &with("m=audio 9 RTP/AVP 18\r\n")).problem(422, reason);
    }
}

#[test]
fn media_comes_from_the_address_in_the_answer() {
    let bridge =
        Bridge::with(&[("TRESTLE_MEDIA", "0.0.0.0:0"), ("TRESTLE_PUBLIC_IP", "127.0.0.7")]);
    let (mut viewer, sender) = (Peer::join(&bridge, "recvonly"), Peer::join(&bridge, "sendonly"));
    assert_eq!(viewer.remote().ip().to_string(), "127.0.0.7");
    sender.send(&l1t3()[0]);
    // A peer takes only what comes from that address.
    assert!(viewer.frame().key);
    viewer.await_rtcp(Some);
}

#[test]
fn media_flows_when_the_address_in_the_answer_is_a_nats() {
    in_namespace(|| {
        std::fs::write("/proc/sys/net/ipv4/ip_nonlocal_bind", "1").unwrap();
        let bridge =
            Bridge::with(&[("TRESTLE_MEDIA", "0.0.0.0:0"), ("TRESTLE_PUBLIC_IP", "192.0.2.7")]);
        let [mut viewer, sender] = ["recvonly", "sendonly"].map(|direction| {
            let mut peer = Peer::join(&bridge, direction);
            let private = Host::Ip([127, 0, 0, 1].into());
            let announced = peer.answer.media[0].address.replace(private);
            assert_eq!(announced, Some(Host::Ip([192, 0, 2, 7].into())));
            peer
        });
        sender.send(&l1t3()[0]);
        assert!(viewer.frame().key);
    });
}
