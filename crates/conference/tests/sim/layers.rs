//! Temporal layers: down at the next frame, up only where the frames that follow can be decoded.

use std::collections::HashSet;

use proptest::prelude::*;
use str0m_netem::{LossModel, Probability, RandomLoss};
use trestle_conference::view::{Restraint, SlotState};
use trestle_conference::{Metric, Settings, Switch};

use crate::support::*;

/// A call in which the test sends each frame, with one whole pattern sent.
fn call(pattern: &str, cap: impl Into<Option<u8>>) -> (Sim, Id, Id) {
    let mut sim = Sim::new();
    let (receiver, sender) = (sim.receiver(""), sim.silent_sender(""));
    sim[sender].camera.set_pattern(pattern);
    sim.cap_layer(receiver, cap);
    sim.send_frames(sender, pattern.split(' ').count());
    sim[receiver].frames();
    (sim, sender, receiver)
}

#[test]
fn a_lower_cap_holds_from_the_next_frame_boundary() {
    let (mut sim, sender, receiver) = call(Pattern::CHROMIUM, None);
    sim.send_frames(sender, 1);
    let frame = sim.next_frame(sender);
    sim.send(sender, &frame[..2]);
    sim.run(ms(5));
    sim.cap_layer(receiver, 0);
    sim.send(sender, &frame[2..]);
    sim.send_frames(sender, 6);
    assert_eq!(layers(&sim[receiver].frames()), [0, 2, 0]);
    assert_eq!(sim.slot(receiver).temporal_layer, Some(0));
    assert_eq!(sim.slot(receiver).limited_by, Some(Restraint::LayerCap));
}

#[test]
fn a_higher_cap_waits_for_each_layers_own_sync_frame() {
    let (mut sim, sender, receiver) = call(Pattern::CHROMIUM, 0);
    sim.send_frames(sender, 3);
    sim.cap_layer(receiver, None);
    sim.send_frames(sender, 13);
    assert_eq!(layers(&sim[receiver].frames()), [0, 0, 0, 2, 1, 2, 0, 2, 1, 2]);
    assert_eq!(sim.slot(receiver).temporal_layer, Some(2));
    let rose =
        |metric| matches!(metric, Metric::Switched(Switch::LayerUp, delay) if delay > ms(200));
    assert!(sim.metrics().any(rose));
}

#[test]
fn the_pattern_of_a_starved_encoder_is_followed_too() {
    let (mut sim, sender, receiver) = call(Pattern::STARVED, 0);
    sim.cap_layer(receiver, 1);
    sim.send_frames(sender, 9);
    assert_eq!(layers(&sim[receiver].frames()), [0, 0, 1, 0, 1]);
}

#[test]
fn a_layer_within_the_cap_flows_when_it_comes_back() {
    let (mut sim, sender, receiver) = call("0 2yn 2yn 2yn", None);
    sim.send_frames(sender, 90);
    sim.cap_layer(receiver, 1);
    sim[sender].camera.set_pattern(Pattern::CHROMIUM);
    sim.send_frames(sender, 30);
    assert_eq!(sim.slot(receiver).temporal_layer, Some(1));
}

#[test]
fn a_key_frame_labelled_above_the_cap_is_sent_even_if_its_first_packet_is_late() {
    let (mut sim, sender, receiver) = call(Pattern::CHROMIUM, 0);
    sim[sender].camera.set_pattern("2 0 0");
    sim[sender].camera.key_due = true;
    let key = sim.next_frame(sender);
    sim.send(sender, &key[1..]);
    sim.send(sender, &key[..1]);
    assert!(sim[receiver].assembler.frames[0].key);
}

#[test]
fn a_key_frame_opens_every_layer() {
    let (mut sim, sender, receiver) = call(Pattern::NEVER_SYNCS, 0);
    sim.cap_layer(receiver, None);
    sim.send_frames(sender, 4);
    sim[sender].camera.key_due = true;
    sim.send_frames(sender, 4);
    assert_eq!(layers(&sim[receiver].frames()), [0, 0, 2, 1, 2]);
}

#[test]
fn without_layers_the_frames_that_nothing_refers_to_can_go() {
    let (mut sim, sender, receiver) = call("- -n", 0);
    sim.send_frames(sender, 8);
    assert!(
        sim[receiver].frames().iter().map(|frame| frame.descriptor.non_reference).eq([false; 4])
    );
    sim.cap_layer(receiver, None);
    sim.send_frames(sender, 8);
    assert_eq!(sim[receiver].frames().len(), 8);
}

#[test]
fn max_fr_and_smaxpr_bound_the_layer() {
    for (limit, layer, restraint) in [
        ("a=fmtp:96 max-fr=15; max-fs=3600;", 1, Restraint::FrameRate),
        ("a=fmtp:96 max-fr=10", 0, Restraint::FrameRate),
        ("ccm tmmbr smaxpr=120", 1, Restraint::PacketRate),
    ] {
        let mut sim = Sim::new();
        let (_, receiver) = sim.call_between("", limit);
        sim.run(ms(5000));
        assert_eq!(layers(&sim[receiver].frames()).into_iter().max(), Some(layer), "{limit}");
        assert_eq!(sim.slot(receiver).limited_by, Some(restraint));
    }
}

#[test]
fn no_picture_larger_than_max_fs_is_sent() {
    let mut sim = Sim::new();
    let (sender, receiver) = sim.call_between("ccm fir", "a=fmtp:96 max-fs=1200");
    (sim[sender].camera.size, sim[sender].camera.key_due) = ((1280, 720), true);
    sim.run(ms(3000));
    assert_eq!(sim[receiver].frames(), []);
    assert_eq!(sim[sender].feedback(), []);
    let slot = sim.slot(receiver);
    assert_eq!((slot.state, slot.limited_by), (SlotState::Paused, Some(Restraint::FrameSize)));

    (sim[sender].camera.size, sim[sender].camera.key_due) = ((640, 480), true);
    sim.run(ms(100));
    assert!(sim[receiver].frames()[0].key);
}

/// The serial numbers that each frame refers to, for an encoder that uses all that RFC 7741 allows
/// with one buffer for each layer.
fn references(kinds: &[String], frames: usize) -> Vec<Vec<u32>> {
    let mut buffers = [1u32; 4];
    let refer = |(serial, kind): (u32, &String)| {
        let (layer, sync) = (usize::from(kind.as_bytes()[0] - b'0'), kind.contains('y'));
        if sync {
            buffers[layer] = buffers[layer].max(buffers[0]);
        }
        let needs =
            if serial == 1 { vec![] } else { buffers[..=if sync { 0 } else { layer }].to_vec() };
        if !kind.contains('n') {
            buffers[layer] = serial;
        }
        needs
    };
    (1..).zip(kinds.iter().cycle()).take(frames).map(refer).collect()
}

fn any_pattern() -> impl Strategy<Value = Vec<String>> {
    prop::collection::vec("0|[123]y?n?", 1..12)
        .prop_map(|rest| [vec!["0".to_owned()], rest].concat())
}

/// Thins a stream of frames of these kinds at random, and checks that each frame which a receiver takes to be
/// decodable has all that it may refer to.
fn check_references(kinds: &[String], seed: u64, lossy: bool, ids: bool) {
    let mut sim = Sim::with(seed, Settings::default());
    let (receiver, sender) = (sim.receiver("nack"), sim.silent_sender("nack"));
    sim[sender].camera.set_pattern(&kinds.join(" "));
    (sim[sender].camera.packets, sim[sender].camera.packet_len) = ([2, 1, 3, 1], 0);
    sim[sender].camera.ids = if ids { Ids::Wide } else { Ids::Absent };
    sim.send_frames(sender, 1);
    if lossy {
        let loss = LossModel::Random(RandomLoss::new(Probability::new(0.15)));
        sim[sender].up.set(NetemConfig::new().latency(ms(40)).reorder_gap(5).loss(loss).seed(seed));
        sim[sender].repairs = true;
    }
    sim[sender].camera.next_frame = Some(sim.elapsed());
    for _ in 0..30 {
        let (cap, span) = (sim.rng.u8(0..=3), sim.rng.u64(0..250));
        sim.cap_layer(receiver, cap);
        sim.run(ms(span));
    }
    sim[sender].camera.next_frame = None;
    sim.run(ms(1500));

    let frames = if lossy { sim[receiver].frames_despite_loss() } else { sim[receiver].frames() };
    let needs = references(kinds, sim[sender].camera.serial as usize);
    let mut decoded = HashSet::new();
    for serial in frames.iter().filter(|frame| frame.decodable).map(Camera::serial_of) {
        let lacks = needs[serial as usize - 1].iter().find(|needed| !decoded.contains(*needed));
        assert_eq!(lacks, None, "frame {serial} lacks a reference");
        decoded.insert(serial);
    }
}

#[test]
fn a_sync_frame_that_nothing_refers_to_mends_no_loss_before_it() {
    for (pattern, seed) in [
        ("0 1 1n 1yn 0 3n", 17_556_076_109_632_842_454),
        ("0 1 1 1yn 3y 0", 12_215_961_716_044_721_854),
        ("0 0 0 1 1yn 0 0 0 0 3", 7_203_621_153_206_819_423),
    ] {
        for ids in [false, true] {
            check_references(
                &Vec::from_iter(pattern.split(' ').map(str::to_owned)),
                seed,
                true,
                ids,
            );
        }
    }
}

proptest! {
    #![proptest_config(cases(200))]

    #[test]
    fn no_forwarded_frame_refers_to_a_withheld_one(kinds in any_pattern(), seed: u64, lossy: bool, ids: bool) {
        check_references(&kinds, seed, lossy, ids);
    }
}
