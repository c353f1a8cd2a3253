//! What is peculiar to a conference on two nodes. The module `cascaded` checks all the rest.

use trestle_conference::{Metric, Settings};

use crate::support::*;

fn on_two_nodes(seed: u64, delay_ms: u64) -> Sim {
    let mut sim = Sim::with(seed, Settings::default());
    (sim.spread, sim.cascaded, sim.trunk_delay) = (2, true, ms(delay_ms));
    sim
}

#[test]
fn layers_that_stop_and_start_crossing_a_slow_trunk_leave_every_frame_its_references() {
    for (seed, delay_ms) in [(1, 1), (2, 40), (3, 150)] {
        let mut sim = on_two_nodes(seed, delay_ms);
        let (_, receiver) = (sim.sender(ALL_FEEDBACK), sim.receiver(""));
        sim.run(secs(2));
        for _ in 0..100 {
            let (cap, span) = (sim.rng.u8(0..=2), sim.rng.u64(10..2500));
            sim.cap_layer(receiver, cap);
            sim.run(ms(span));
            assert!(span < 1500 || sim.slot(receiver).temporal_layer == Some(cap));
        }
        assert!(sim[receiver].frames().len() > 1500);
    }
}

#[test]
fn a_source_that_nobody_there_watches_is_only_sampled_and_starts_at_once_on_the_right_layer() {
    let mut sim = on_two_nodes(1, 20);
    let (first, viewer, second) =
        (sim.sender(ALL_FEEDBACK), sim.receiver("ccm tmmbr"), sim.sender(ALL_FEEDBACK));
    sim.run(ms(100));
    sim.pin(viewer, first);
    sim.run(secs(4));
    let before = (sim.trunk_bytes(), sim.source(first).encodings[0].bytes).1;
    sim.run(secs(4));
    let payload = sim.source(first).encodings[0].bytes - before;
    assert!((payload..payload * 11 / 10).contains(&(sim.trunk_bytes() as u64)));

    let (leg, base) = (sim[viewer].leg, sim.source(second).encodings[0].layers[0].bitrate);
    sim.call(viewer, |conference, io| {
        conference.cap(leg, |caps| caps.max_bitrate = Some(Bitrate(base * 13 / 10)), io)
    });
    sim[second].feedback();
    sim.pin(viewer, second);
    sim.run(ms(200));
    let slot = sim.slot(viewer);
    assert_eq!(
        (slot.state, slot.temporal_layer),
        (trestle_conference::view::SlotState::Forwarding, Some(0))
    );
    sim.run(secs(3));
    assert_eq!(
        sim[second]
            .feedback()
            .iter()
            .filter(|(_, message)| matches!(message, Feedback::Fir(_)))
            .count(),
        1
    );
    sim[viewer].frames();
}

#[test]
fn shards_that_part_on_one_side_and_meet_again_are_as_they_were() {
    for side in [0, 1] {
        let mut sim = on_two_nodes(1, 20);
        let (sender, receiver) = (sim.sender(ALL_FEEDBACK), sim.receiver(""));
        sim.run(secs(2));
        let (peer, other) = (
            [sender, receiver][side],
            trestle_conference::Address { node: 1 - side as u64, worker: 1 - side, room: 0 },
        );
        for shards in [&[][..], &[other]] {
            sim.call(peer, |conference, io| conference.meet_node(other.node, shards, io));
            sim.run(secs(3));
            sim[receiver].frames_despite_loss();
        }
        sim.run(secs(1));
        assert_eq!(
            sim[receiver].frames_despite_loss().iter().filter(|frame| frame.decodable).count(),
            30
        );
    }
}

#[test]
fn bytes_that_are_no_note_are_counted_and_dropped() {
    let mut sim = on_two_nodes(1, 0);
    let (_, receiver) = (sim.sender(ALL_FEEDBACK), sim.receiver(""));
    for bytes in [&[][..], &[0xFF; 40], &[0, 0, 1, 1, 99]] {
        sim.call(receiver, |conference, io| conference.receive_from_node(0, bytes, io));
    }
    assert_eq!(sim.count(Metric::Dropped(DropReason::Malformed)), 3);
}

#[test]
fn a_call_crosses_a_trunk_of_version_1_whole() {
    let mut sim = on_two_nodes(1, 20);
    sim.use_trunk_version_1();
    let (first, viewer, second) =
        (sim.sender(ALL_FEEDBACK), sim.receiver("ccm tmmbr"), sim.sender(ALL_FEEDBACK));
    sim.run(ms(100));
    for source in [first, second] {
        sim.pin(viewer, source);
        sim.run(secs(4));
        assert_eq!(sim.slot(viewer).source, Some(sim.source(source).id));
    }
    assert!(sim[viewer].frames().len() > 220);
    assert_eq!(sim.count(Metric::Dropped(DropReason::Malformed)), 0);
}
