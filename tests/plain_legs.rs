//! Plain RTP over real sockets.

use trestle_wire::rtcp::{Feedback, Fir, Packet, ReportBlock, TmmbEntry};
use trestle_wire::{Bitrate, Ssrc};

use crate::support::*;

#[test]
fn every_frame_arrives_over_ipv4_and_ipv6_with_and_without_rtcp_mux_and_gso() {
    for gso in ["true", "false"] {
        let bridge = Bridge::with(&[("TRESTLE_MEDIA", "0.0.0.0:0"), ("TRESTLE_GSO", gso)]);
        let kinds = [
            ("127.0.0.1", "recvonly"),
            ("127.0.0.1", "recvonly, rtcp-mux"),
            ("::1", "recvonly"),
            ("::1", "recvonly, rtcp-mux"),
        ];
        let mut receivers =
            kinds.map(|(host, attributes)| Peer::join_from(&bridge, host, "", attributes));
        let sender = Peer::join_from(&bridge, "::1", "", "sendonly");
        for frame in l1t3() {
            sender.send(&frame);
            let data = data_of(&frame);
            assert!(receivers.iter_mut().all(|receiver| receiver.frame().data == data));
        }
        for receiver in &receivers {
            receiver.await_rtcp(|packet| {
                matches!(packet, Packet::Report { sender_info: Some(_), .. }).then_some(())
            });
        }
        bridge.await_metric("packets_sent_total{type=\"rtp\"}", |packets| packets == 4.0 * 1415.0);
        let metrics = bridge.metrics();
        assert_eq!(metrics["trestle_packets_received_total{type=\"rtp\"}"], 1415.0);
        let trains = metrics["trestle_forwarding_delay_seconds_count"];
        assert_eq!(trains < 4.0 * 1415.0 / 2.0, gso == "true", "{trains} trains");
    }
}

#[test]
fn a_cap_from_rest_thins_one_receiver() {
    let bridge = Bridge::start();
    let [mut capped, mut free] = [(); 2].map(|()| Peer::join(&bridge, "recvonly"));
    let (sender, frames) = (Peer::join(&bridge, "sendonly"), l1t3());
    for (frames, cap) in frames[..96].chunks(32).zip([2, 0, 1]) {
        bridge.json("PATCH", &capped.path, json!({"max_temporal_layer": cap})).expect(200);
        for frame in frames {
            sender.send(frame);
            let sent = free.frame();
            if sent.layer() <= cap {
                assert_eq!(capped.frame().data, sent.data);
            }
        }
        assert_eq!(bridge.get(&capped.path)["slots"][0]["temporal_layer"], cap);
    }
    bridge.await_metric("switch_delay_seconds_count{type=\"layer_up\"}", |count| count == 1.0);
    assert_eq!(bridge.metrics()["trestle_switches_total{type=\"layer_down\"}"], 1.0);
}

#[test]
fn feedback_ends_at_the_bridge_which_asks_the_sender_itself() {
    let bridge = Bridge::start();
    bridge.json("PATCH", "/v1/conferences/a", json!({"rate_policy": "slowest"})).expect(200);
    let [mut a, b] = [(); 2].map(|()| Peer::join(&bridge, "recvonly, rtcp-fb:* ccm fir tmmbr"));
    let sender =
        Peer::join(&bridge, "sendonly, rtcp-mux, rtcp-fb:96 nack pli, rtcp-fb:96 goog-remb");
    let key_frame = &l1t3()[0];
    sender.send(key_frame);
    let media = a.frame().csrc.unwrap();
    a.tell(|ssrc| Feedback::Fir(Fir { ssrc, number: 3 }));
    assert_eq!(sender.await_feedback(), Feedback::Pli { media });

    for (peer, rate, overhead) in [(&a, 35_000, 40), (&b, 40_000, 60)] {
        peer.tell(|ssrc| Feedback::Tmmbr(TmmbEntry::new(ssrc, Bitrate(rate), overhead)));
        assert_eq!(
            peer.await_feedback(),
            Feedback::Tmmbn(vec![TmmbEntry::new(Ssrc(1), Bitrate(rate), overhead)])
        );
    }
    let set = json!([{"owner": a.id(), "bitrate": 35000, "overhead": 40}, {"owner": b.id(), "bitrate": 40000, "overhead": 60}]);
    assert_eq!(bridge.get(&sender.path)["sources"][0]["bounding_set"], set);
    let asked = eventually("a REMB comes", || match sender.await_feedback() {
        Feedback::Remb { bitrate, .. } => Some(bitrate),
        _ => None,
    });
    // The sender's own overhead, which the limit is restated in, is 52 bytes.
    assert!((Bitrate(30_000)..Bitrate(40_000)).contains(&asked), "{asked:?}");
    bridge.await_metric("feedback_received_total{type=\"tmmbr\"}", |count| count == 2.0);
    bridge.await_metric("feedback_sent_total{type=\"tmmbn\"}", |count| count == 2.0);
}

#[test]
fn junk_and_strangers_are_counted_and_the_call_goes_on() {
    let bridge = Bridge::start();
    let (mut receiver, sender, frames) =
        (Peer::join(&bridge, "recvonly"), Peer::join(&bridge, "sendonly"), l1t3());
    sender.send(&[vec![], b"junk".to_vec(), vec![0x80; 20_000]]);
    Peer::socket([127, 0, 0, 2].into()).send_to(&frames[181][0], sender.remote()).unwrap();
    // Any port of the offer's host will do.
    let elsewhere = Peer::socket([127, 0, 0, 1].into());
    frames[0].iter().for_each(|packet| _ = elsewhere.send_to(packet, sender.remote()).unwrap());
    assert_eq!(receiver.frame().data, data_of(&frames[0]));
    bridge.await_metric("packets_dropped_total{reason=\"malformed\"}", |count| count == 3.0);
    bridge.await_metric("packets_dropped_total{reason=\"wrong_address\"}", |count| count == 1.0);
}

#[test]
fn a_latching_leg_is_served_where_it_speaks_from_until_a_new_offer() {
    let bridge = Bridge::start();
    let mut receiver = Peer::join_from(&bridge, "127.0.0.1", "?latch=true", "recvonly");
    let (sender, frames) = (Peer::join(&bridge, "sendonly"), l1t3());
    let mut knocks = 0.0;
    let mut knock_from = |receiver: &Peer, socket: &std::net::UdpSocket| {
        socket.send_to(&[0x80, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0], receiver.remote()).unwrap();
        knocks += 1.0;
        bridge.await_metric("packets_dropped_total{reason=\"not_negotiated\"}", |count| {
            count == knocks
        });
    };
    receiver.rtp = Peer::socket([127, 0, 0, 3].into());
    knock_from(&receiver, &receiver.rtp);
    sender.send(&frames[0]);
    assert!(receiver.frame().key);

    let stray = Peer::socket([127, 0, 0, 3].into());
    knock_from(&receiver, &stray);
    sender.send(&frames[1]);
    assert_eq!(receiver.frame().data, data_of(&frames[1]));

    bridge.sdp("PUT", &receiver.path, &receiver.offer).expect(200);
    knock_from(&receiver, &stray);
    receiver.rtp = stray;
    sender.send(&frames[2]);
    // The sender takes no requests, so the new address is sent the backlog.
    frames[..3].iter().for_each(|frame| assert_eq!(receiver.frame().data, data_of(frame)));
}

#[test]
fn reports_of_loss_show_in_the_legs_link_and_in_the_metrics() {
    let bridge = Bridge::start();
    let (receiver, sender) = (Peer::join(&bridge, "recvonly"), Peer::join(&bridge, "sendonly"));
    assert_eq!(bridge.get(&receiver.path)["link"]["estimate"], Value::Null);
    let ssrc = receiver.answer.media[0].ssrcs[0].0;
    let block = ReportBlock { ssrc, fraction_lost: 64, jitter: 900, ..<_>::default() };
    let mut frames = l1t3().into_iter();
    let link = eventually("loss limits the leg", || {
        sender.send(&frames.next()?);
        receiver.send_rtcp(Packet::Report {
            ssrc: Ssrc(1),
            sender_info: None,
            blocks: vec![block],
        });
        Some(bridge.get(&receiver.path)["link"].take()).filter(|link| link["limited_by"] == "loss")
    });
    assert_eq!((&link["method"], &link["jitter_ms"]), (&json!("reports"), &json!(10.0)));
    assert!(
        link["loss_percent"].as_f64() > Some(4.0) && link["estimate"].as_u64() >= Some(200_000)
    );
    bridge.await_metric("leg_seconds_total{limited_by=\"loss\"}", |seconds| seconds > 0.0);
    for histogram in ["estimate_bytes_per_second", "loss_ratio", "jitter_seconds"] {
        bridge.await_metric(&format!("leg_{histogram}_sum"), |sum| sum > 0.0);
    }
}
