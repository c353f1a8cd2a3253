//! Legs leave nothing behind.

use std::collections::HashMap;

use str0m::media::Direction;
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

/// The bridge must come back to what it had `before`, but for `idle` HTTP connections of the test's.
///
/// A leg that times out is deleted from the store after it is counted, and SQLite holds its journal
/// open during a write. So one reading of the descriptors can be too high.
#[track_caller]
fn assert_released(bridge: &Bridge, before: &HashMap<&'static str, f64>, idle: f64, exit: &str) {
    const FDS: &str = "process_open_fds";
    bridge.await_metric(FDS, |open| open <= before[FDS] + idle);
    let mut after = resources(bridge);
    after.insert(FDS, before[FDS]);
    assert_eq!(&after, before, "after {exit}");
}

/// Has the allocator give back at once what is freed, in small pages, so that resident memory is what is in use.
const EXACT_MEMORY: [(&str, &str); 2] =
    [("MIMALLOC_PURGE_DELAY", "0"), ("MIMALLOC_ALLOW_THP", "0")];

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
        assert_released(&bridge, &before, 0.0, exit);
    }
}

#[test]
fn a_thousand_webrtc_legs_by_each_exit_leave_nothing_behind() {
    let bridge = Bridge::with(&[
        ("TRESTLE_LEG_TIMEOUT", "2"),
        ("TRESTLE_CONNECT_TIMEOUT", "5"),
        EXACT_MEMORY[0],
        EXACT_MEMORY[1],
        ("TRESTLE_LOG_LEVEL", "warn,trestle::serve=info"),
    ]);
    let (before, token) = (resources(&bridge), bridge.token(json!({})));
    let mut resident = Vec::new();
    for exit in ["never_connected", "timeout", "closed", "deleted"] {
        let churn = || {
            for index in 0..125 {
                let mut client = Client::new("127.0.0.1", Direction::RecvOnly);
                client.enter(&bridge, "whep", &token).expect(201);
                if exit == "never_connected" {
                    continue;
                }
                if index % 10 == 0 && exit != "closed" {
                    client.use_tcp();
                }
                client.connect();
                match exit {
                    "closed" => client.rtc.close().unwrap(),
                    "deleted" => _ = client.request(&bridge, "DELETE", "", &[], "").expect(200),
                    _ => {}
                }
                client.step();
            }
        };
        std::thread::scope(|scope| (0..8).for_each(|_| _ = scope.spawn(churn)));
        bridge
            .await_metric(&format!("legs_left_total{{reason=\"{exit}\"}}"), |left| left == 1000.0);
        assert_released(&bridge, &before, 8.0, exit);
        resident.push(resident_megabytes(&bridge));
    }
    assert!(resident[3] < resident[1] + 5.0, "{resident:?} MB");
}

#[test]
fn memory_and_the_number_of_series_are_the_same_after_ten_thousand_joins() {
    let bridge = Bridge::with(&[
        ("TRESTLE_LOG_LEVEL", "warn,trestle::serve=info"),
        EXACT_MEMORY[0],
        EXACT_MEMORY[1],
    ]);
    let before = resources(&bridge);
    churn(&bridge, "deleted", 1000);
    let warm = resident_megabytes(&bridge);
    churn(&bridge, "deleted", 9000);
    assert_released(&bridge, &before, 0.0, "ten thousand joins");
    assert!(bridge.metrics().keys().all(|name| name.starts_with("trestle_")));
    assert!(
        resident_megabytes(&bridge) < warm + 2.0,
        "from {warm} to {} MB",
        resident_megabytes(&bridge)
    );
}
