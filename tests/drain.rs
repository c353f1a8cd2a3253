//! Taking a bridge out of service.

use str0m::media::Direction;
use trestle_wire::rtcp::Packet;

use crate::support::*;

fn is_draining(bridge: &Bridge) {
    bridge.await_metric("draining", |draining| draining == 1.0);
    bridge.call("GET", "/readyz").problem(503, "draining");
    bridge.call("GET", "/healthz").expect(200);
    let mut late = Client::new("127.0.0.1", Direction::RecvOnly);
    late.enter(bridge, "whep", &bridge.token(json!({}))).problem(503, "draining");
}

fn is_told_goodbye(peer: &Peer) {
    peer.await_rtcp(|packet| matches!(packet, Packet::Bye { .. }).then_some(()));
}

#[test]
fn after_sigterm_calls_run_on_and_the_process_ends_with_the_last() {
    let mut bridge = Bridge::with(&[("TRESTLE_DRAIN_TIMEOUT", "600")]);
    let (mut receiver, sender) = (Peer::join(&bridge, "recvonly"), Peer::join(&bridge, "sendonly"));
    bridge.signal("HUP");
    bridge.signal("TERM");
    is_draining(&bridge);
    bridge.call("DELETE", "/v1/drain").problem(409, "told to stop");
    l1t3()[..10].iter().for_each(|frame| sender.send(frame));
    assert!(receiver.frame().key);
    bridge.call("DELETE", &sender.path).expect(204);
    _ = bridge.cli_may_fail(&format!("leg delete a {}", receiver.id()));
    bridge.process.succeeds();
}

#[test]
fn at_the_deadline_or_a_second_signal_it_stops_and_only_stored_legs_come_back() {
    for (timeout, signals) in [("1", &["TERM"][..]), ("600", &["TERM", "TERM"]), ("600", &["INT"])]
    {
        let mut bridge = Bridge::with(&[("TRESTLE_DRAIN_TIMEOUT", timeout)]);
        let (plain, mut browser) = (
            Peer::join(&bridge, "recvonly"),
            Client::connected(&bridge, "whep", Direction::RecvOnly),
        );
        for signal in signals {
            bridge.signal(signal);
            eventually("it has the signal", || (bridge.log().contains("stopping")).then_some(()));
        }
        bridge.process.succeeds();
        browser.until("it is told", |client| !client.rtc.is_alive() || !client.rtc.is_connected());
        bridge.start_again();
        assert_eq!(bridge.get("/v1/conferences/a")["legs"], 1);
        bridge.get(&plain.path);
    }
}

#[test]
fn without_a_store_every_leg_is_told_goodbye() {
    let mut bridge = Bridge::with(&[("TRESTLE_STORE", "false"), ("TRESTLE_DRAIN_TIMEOUT", "0")]);
    let peer = Peer::join(&bridge, "recvonly");
    peer.await_rtcp(Some);
    bridge.signal("TERM");
    is_told_goodbye(&peer);
    bridge.process.succeeds();
    assert!(!bridge.path("state").exists());
}

#[test]
fn a_drain_by_rest_ends_the_legs_at_its_deadline_and_can_be_called_off() {
    let bridge = Bridge::start();
    let peer = Peer::join(&bridge, "recvonly");
    peer.await_rtcp(Some);
    let begun = bridge.json("POST", "/v1/drain", json!({"deadline_seconds": 600})).expect(200);
    assert_eq!(begun.json(), json!({"draining": true, "seconds_left": 600, "legs": 1}));
    is_draining(&bridge);
    bridge.cli("drain --deadline-seconds 1");
    is_told_goodbye(&peer);
    bridge.await_metric("legs_left_total{reason=\"shutdown\"}", |count| count == 1.0);
    is_draining(&bridge);

    bridge.cli("drain --cancel");
    assert_eq!(
        bridge.get("/v1/drain"),
        json!({"draining": false, "seconds_left": null, "legs": 0})
    );
    bridge.call("GET", "/readyz").expect(200);
    Peer::join(&bridge, "recvonly");
}
