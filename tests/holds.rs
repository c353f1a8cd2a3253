//! A plain leg is held, resumed and refreshed by new offers.

use trestle_wire::Ssrc;
use trestle_wire::rtcp::Packet;
use trestle_wire::sdp::Description;

use crate::support::*;

/// The offer of a `sendrecv` peer, in each style of hold.
fn holds(peer: &Peer) -> [String; 4] {
    let port = peer.rtp.local_addr().unwrap().port();
    [
        peer.offer.replace("sendrecv", "sendonly"),
        peer.offer.replace("sendrecv", "inactive"),
        peer.offer.replace("c=IN IP4 127.0.0.1", "c=IN IP4 0.0.0.0"),
        peer.offer.replace(&format!("m=video {port} "), "m=video 0 "),
    ]
}

fn reoffer(bridge: &Bridge, peer: &Peer, offer: &str) -> Description {
    bridge.sdp("PUT", &peer.path, offer).expect(200).text.parse().unwrap()
}

fn join_sending(bridge: &Bridge) -> Peer {
    let peer = Peer::join(bridge, "sendrecv");
    peer.send(&l1t3()[0]);
    eventually("media is in", || {
        (bridge.get(&peer.path)["sources"][0]["live"] == true).then_some(())
    });
    peer
}

#[test]
fn a_held_leg_outlasts_silence_and_bye() {
    let bridge = Bridge::with(&[("TRESTLE_LEG_TIMEOUT", "2")]);
    let held = [0, 1, 2, 3].map(|style| {
        let peer = join_sending(&bridge);
        reoffer(&bridge, &peer, &holds(&peer)[style]);
        peer.send_rtcp(Packet::Bye { ssrcs: vec![Ssrc(0x62D9_5D33)] });
        peer
    });
    let not_held = join_sending(&bridge);
    not_held.send_rtcp(Packet::Report { ssrc: Ssrc(1), sender_info: None, blocks: vec![] });
    bridge.await_metric("legs_left_total{reason=\"timeout\"}", |left| left == 1.0);
    for peer in &held {
        assert_ne!(reoffer(&bridge, peer, &peer.offer).media[0].port, 0);
    }
}

#[test]
fn a_hold_has_a_limit_of_its_own() {
    let bridge = Bridge::with(&[("TRESTLE_LEG_TIMEOUT", "3600"), ("TRESTLE_HOLD_TIMEOUT", "1")]);
    let [held, other] = [(); 2].map(|()| join_sending(&bridge));
    reoffer(&bridge, &held, &holds(&held)[1]);
    bridge.await_metric("legs_left_total{reason=\"timeout\"}", |left| left == 1.0);
    bridge.call("GET", &held.path).expect(404);
    bridge.call("GET", &other.path).expect(200);
}

#[test]
fn a_mute_outlasts_every_hold_and_a_restart_during_it() {
    let mut bridge = Bridge::start();
    let peer = Peer::join(&bridge, "sendrecv");
    bridge.json("PATCH", &format!("{}/sources/0", peer.path), json!({"muted": true})).expect(200);
    for restart in [false, true] {
        for hold in holds(&peer) {
            reoffer(&bridge, &peer, &hold);
            if restart {
                bridge.kill();
                bridge.start_again();
            }
            reoffer(&bridge, &peer, &peer.offer);
            assert_eq!(bridge.get(&peer.path)["sources"][0]["muted"], true, "{restart} {hold}");
        }
    }
}

#[test]
fn a_session_refresh_changes_nothing_but_the_version() {
    let bridge = Bridge::start();
    let peer = Peer::join(&bridge, "sendrecv");
    let expected = Description { version: peer.answer.version + 1, ..peer.answer.clone() };
    assert_eq!(reoffer(&bridge, &peer, &peer.offer), expected);
}
