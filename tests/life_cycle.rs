//! Legs leave nothing behind.

use std::collections::HashMap;
use std::process::Command;

use trestle_wire::Ssrc;
use trestle_wire::rtcp::Packet;

use crate::support::*;

/// Adds and ends `count` legs, a hundred at a time, each of which has had a frame if it receives.
fn churn(bridge: &Bridge, exit: &str, count: usize) {
    let (frame, before) = (&l1t3()[0], bridge.metrics());
    for _ in 0..count / 100 {
        for _ in 0..100 {
            let peer =
                Peer::join(bridge, if exit == "never_connected" { "sendonly" } else { "sendrecv" });
            if exit != "never_connected" {
                peer.send(frame);
                peer.send_rtcp(Packet::Report { ssrc: Ssrc(1), sender_info: None, blocks: vec![] });
            }
            match exit {
                "deleted" => drop(bridge.call("DELETE", &peer.path).expect(204)),
                "bye" => {
                    eventually("media is in", || {
                        (bridge.get(&peer.path)["sources"][0]["live"] == true).then_some(())
                    });
                    peer.send_rtcp(Packet::Bye { ssrcs: vec![Ssrc(1), Ssrc(0x62D9_5D33)] });
                }
                _ => {}
            }
        }
    }
    let series = format!("legs_left_total{{reason=\"{exit}\"}}");
    bridge
        .await_metric(&series, |left| left == before[&format!("trestle_{series}")] + count as f64);
}

fn resources(bridge: &Bridge) -> HashMap<&'static str, f64> {
    let metrics = bridge.metrics();
    let names = ["process_open_fds", "rtp_port_pairs_free", "legs"];
    let mut resources =
        HashMap::from(names.map(|name| (name, metrics[&format!("trestle_{name}")])));
    resources.insert("series", metrics.len() as f64);
    resources
}

fn resident_megabytes(bridge: &Bridge) -> f64 {
    bridge.metrics()["trestle_process_resident_memory_bytes"] / 1e6
}

#[test]
fn a_thousand_legs_by_each_exit_leave_nothing_behind() {
    let (ports, timeout) = (port_range(2200), "3");
    let bridge = Bridge::with(&[
        ("TRESTLE_RTP_PORTS", &ports),
        ("TRESTLE_LEG_TIMEOUT", timeout),
        ("TRESTLE_CONNECT_TIMEOUT", timeout),
    ]);
    let before = resources(&bridge);
    for exit in ["deleted", "bye", "timeout", "never_connected"] {
        churn(&bridge, exit, 1000);
        assert_eq!(resources(&bridge), before, "after {exit}");
    }
}

#[test]
fn memory_and_the_number_of_series_are_the_same_after_ten_thousand_joins() {
    let bridge = Bridge::with(&[("TRESTLE_LOG_LEVEL", "warn,trestle::serve=info")]);
    let before = resources(&bridge);
    churn(&bridge, "deleted", 1000);
    let warm = resident_megabytes(&bridge);
    churn(&bridge, "deleted", 9000);
    assert_eq!(resources(&bridge), before);
    assert!(bridge.metrics().keys().all(|name| name.starts_with("trestle_")));
    assert!(
        resident_megabytes(&bridge) < warm + 2.0,
        "from {warm} to {} MB",
        resident_megabytes(&bridge)
    );
}

#[test]
fn sigterm_tells_every_leg_goodbye() {
    let mut bridge = Bridge::start();
    let peer = Peer::join(&bridge, "recvonly");
    peer.await_rtcp(Some);
    assert!(
        Command::new("kill").arg(bridge.process.0.id().to_string()).status().unwrap().success()
    );
    peer.await_rtcp(|packet| matches!(packet, Packet::Bye { .. }).then_some(()));
    bridge.process.succeeds();
}
