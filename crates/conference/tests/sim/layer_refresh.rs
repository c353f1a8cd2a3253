//! LRR, from receivers and to senders.

use trestle_conference::Metric;
use trestle_wire::rtcp::{LayerIndex, Lrr};

use crate::support::FeedbackKind as Kind;
use crate::support::*;

fn index(temporal: u8) -> LayerIndex {
    LayerIndex { temporal, layer: 0 }
}

fn lrr(ssrc: Ssrc, current: Option<u8>, target: u8) -> Lrr {
    Lrr { ssrc, number: 1, payload_type: 96, target: index(target), current: current.map(index) }
}

/// A sender that syncs only when asked, and a receiver that has had its base layer alone.
fn thinned_call(feedback: &str) -> (Sim, Id, Id) {
    let mut sim = Sim::new();
    let (sender, receiver) = sim.call_between(feedback, ALL_FEEDBACK);
    sim[sender].camera.set_pattern(Pattern::NEVER_SYNCS);
    sim.cap_layer(receiver, 0);
    sim.run(ms(500));
    sim[receiver].frames();
    (sim, sender, receiver)
}

#[test]
fn the_bridge_sends_lrr_when_it_raises_a_slot() {
    let (mut sim, sender, receiver) = thinned_call(ALL_FEEDBACK);
    sim.cap_layer(receiver, None);
    sim.run(ms(3000));
    let asked: Vec<_> = sim[sender].feedback().into_iter().map(|(_, message)| message).collect();
    assert_eq!(asked, [Feedback::Lrr(lrr(sim[sender].camera.ssrc, Some(0), 2))]);
    let frames = sim[receiver].frames();
    assert!(frames.len() > 85 && !frames.iter().any(|frame| frame.key));
}

#[test]
fn an_lrr_is_repeated_under_its_number_and_at_last_gives_way_to_a_key_frame() {
    let (mut sim, sender, receiver) = thinned_call(ALL_FEEDBACK);
    sim[sender].camera.obeys = false;
    sim.cap_layer(receiver, 1);
    sim.run(ms(3900));
    let asked = sim[sender].feedback();
    let expected = Feedback::Lrr(lrr(sim[sender].camera.ssrc, Some(0), 1));
    assert!(asked.len() == 5 && asked.iter().all(|(_, message)| *message == expected), "{asked:?}");
    sim.run(ms(500));
    assert_eq!(kinds(&sim[sender].feedback()), [Kind::Fir]);
}

#[test]
fn a_sender_without_lrr_is_asked_for_a_key_frame_after_a_second_without_y() {
    let (mut sim, sender, receiver) = thinned_call("ccm fir");
    sim.cap_layer(receiver, None);
    sim.run(ms(990));
    assert_eq!(sim[sender].feedback(), []);
    sim.run(ms(400));
    assert_eq!(kinds(&sim[sender].feedback()), [Kind::Fir]);
    assert_eq!(sim.slot(receiver).temporal_layer, Some(2));
}

#[test]
fn a_sender_that_syncs_by_itself_is_asked_for_nothing() {
    let mut sim = Sim::new();
    let (sender, receiver) = sim.call_between("ccm fir", ALL_FEEDBACK);
    for cap in [0, 2, 0, 1, 2] {
        sim.cap_layer(receiver, cap);
        sim.run(ms(1500));
    }
    sim.tell(receiver, |ssrc| Feedback::Lrr(lrr(ssrc, Some(0), 2)));
    sim.run(ms(3000));
    assert_eq!(sim[sender].feedback(), []);
}

#[test]
fn a_receivers_lrr_is_passed_on_within_its_caps() {
    for (cap, current, target) in
        [(2, Some(0), Some(2)), (1, Some(0), Some(1)), (1, Some(1), None), (2, None, Some(2))]
    {
        let mut sim = Sim::new();
        let (sender, receiver) = sim.call_between(ALL_FEEDBACK, ALL_FEEDBACK);
        sim[sender].camera.set_pattern(Pattern::NEVER_SYNCS);
        sim.cap_layer(receiver, cap);
        sim.tell(receiver, |ssrc| Feedback::Lrr(Lrr { number: 200, ..lrr(ssrc, current, 2) }));
        sim.run(ms(3000));
        let asked: Vec<_> =
            sim[sender].feedback().into_iter().map(|(_, message)| message).collect();
        let expected =
            target.map(|target| Feedback::Lrr(lrr(sim[sender].camera.ssrc, current, target)));
        assert_eq!(asked, Vec::from_iter(expected));
        assert_eq!(layers(&sim[receiver].frames()).into_iter().max(), Some(cap));
    }
}

#[test]
fn an_lrr_that_is_no_upgrade_or_not_of_this_stream_is_discarded() {
    let mut sim = Sim::new();
    let (sender, receiver) = sim.call_between(ALL_FEEDBACK, ALL_FEEDBACK);
    let ssrc = sim.ssrc(receiver);
    let wrong_type = Lrr { payload_type: 97, ..lrr(ssrc, Some(0), 2) };
    for request in [
        lrr(ssrc, Some(2), 1),
        lrr(ssrc, Some(1), 1),
        lrr(ssrc, Some(0), 3),
        lrr(ssrc, None, 7),
        wrong_type,
    ] {
        sim.tell(receiver, |_| Feedback::Lrr(request));
    }
    sim.run(ms(3000));
    assert_eq!(sim[sender].feedback(), []);
    assert_eq!(sim.count(Metric::Suppressed(Kind::Lrr)), 5);
}

#[test]
fn sync_frames_that_cannot_open_their_layer_do_not_put_off_the_key_frame() {
    let (mut sim, sender, receiver) = thinned_call("ccm fir");
    sim[sender].camera.set_pattern("0 1 1y");
    sim.run(ms(500));
    sim.cap_layer(receiver, None);
    sim.run(ms(1400));
    assert_eq!(kinds(&sim[sender].feedback()), [Kind::Fir]);
}
