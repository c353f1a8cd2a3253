//! One conference on several workers, and the limits on how many legs it takes.

use std::collections::BTreeSet;

use trestle_wire::Bitrate;
use trestle_wire::rtcp::{Feedback, TmmbEntry};

use crate::support::*;

/// The workers that the legs so far were given, in order.
fn placements(bridge: &Bridge) -> Vec<u64> {
    let worker = |line: &str| serde_json::from_str::<Value>(line).ok()?["worker"].as_u64();
    bridge.log().lines().filter(|line| line.contains("leg joined")).filter_map(worker).collect()
}

#[test]
fn a_growing_conference_takes_every_worker_and_acts_as_one() {
    let bridge = Bridge::with(&[("TRESTLE_WORKERS", "4"), ("TRESTLE_SPREAD_AFTER", "2")]);
    let sender = Peer::join(&bridge, "sendonly, rtcp-mux, rtcp-fb:96 nack pli");
    let mut receivers = [(); 7].map(|()| Peer::join(&bridge, "recvonly, rtcp-fb:* ccm tmmbr"));
    let workers = placements(&bridge);
    assert!(workers.chunks(2).all(|pair| pair[0] == pair[1]), "{workers:?}");
    assert_eq!(BTreeSet::from_iter(workers).len(), 4);
    let listed = bridge.get("/v1/conferences/a/legs");
    assert!(receivers.iter().enumerate().all(|(i, receiver)| listed[i + 1]["id"] == receiver.id()));

    for frame in &l1t3()[..60] {
        sender.send(frame);
        assert!(receivers.iter_mut().all(|receiver| receiver.frame().data == data_of(frame)));
    }
    receivers[6].tell(|media| Feedback::Pli { media });
    assert!(matches!(sender.await_feedback(), Feedback::Pli { .. }));
    receivers[6].tell(|ssrc| Feedback::Tmmbr(TmmbEntry::new(ssrc, Bitrate(35_000), 40)));
    let await_set = |set: Value| {
        let is_set = || bridge.get(&sender.path)["sources"][0]["bounding_set"] == set;
        eventually("the bounding set is right", || is_set().then_some(()));
    };
    await_set(json!([{"owner": receivers[6].id(), "bitrate": 35000, "overhead": 40}]));

    receivers[5..].iter().for_each(|leg| drop(bridge.call("DELETE", &leg.path).expect(204)));
    await_set(json!([]));
    let late = Peer::join(&bridge, "recvonly");
    let source = bridge.get(&sender.path)["sources"][0]["id"].clone();
    assert_eq!(bridge.get(&late.path)["slots"][0]["source"], source);
    bridge.call("DELETE", &sender.path).expect(204);
    assert_eq!(bridge.get(&late.path)["slots"][0]["state"], "empty");
    bridge.call("DELETE", "/v1/conferences/a").expect(204);
    assert_eq!(bridge.metrics()["trestle_legs"], 0.0);
}

#[test]
fn a_full_conference_leaves_room_for_others() {
    let bridge = Bridge::with(&[("TRESTLE_MAX_CONFERENCE_LEGS", "1")]);
    bridge.json("POST", "/v1/conferences", json!({"id": "b"})).expect(201);
    let offer = offer([127, 0, 0, 1].into(), &video(free_port(), "recvonly"));
    bridge.sdp("POST", "/v1/conferences/a/legs", &offer).expect(201);
    bridge.sdp("POST", "/v1/conferences/a/legs", &offer).problem(503, "max_conference_legs of 1");
    bridge.sdp("POST", "/v1/conferences/b/legs", &offer).expect(201);
}
