//! NACK both ways, and what PLI and SLI come to.

use trestle_conference::{Metric, Settings};
use trestle_wire::payload::vp8::Descriptor;

use crate::support::FeedbackKind as Kind;
use crate::support::*;

fn nack(lost: Vec<u16>) -> impl FnOnce(Ssrc) -> Feedback {
    move |media| Feedback::Nack { media, lost }
}

/// The sequence number and picture id of the last packet of a layer that a receiver got.
fn last_of_layer(sim: &Sim, receiver: Id, layer: u8) -> (u16, u16) {
    let of_layer = |packet: &Received| {
        let (descriptor, _) = Descriptor::parse(packet.rtp().payload).unwrap();
        (descriptor.tid == Some(layer))
            .then(|| (packet.number(), descriptor.picture.unwrap().value))
    };
    sim[receiver].rtp.iter().rev().find_map(of_layer).unwrap()
}

fn sli(picture: u16) -> impl FnOnce(Ssrc) -> Feedback {
    move |media| Feedback::Sli { media, first: 0, number: 920, picture: picture as u8 & 0x3F }
}

#[test]
fn a_nack_is_answered_from_the_cache_and_the_sender_hears_nothing() {
    let mut sim = Sim::with(1, Settings { playout_delay: secs(2), ..Settings::default() });
    let (sender, receiver) = sim.call_between(ALL_FEEDBACK, "nack");
    sim.cap_layer(receiver, 1);
    sim.run(ms(1000));
    let wanted: Vec<_> = sim[receiver].rtp.drain(..).rev().step_by(7).take(20).collect();
    sim.tell(receiver, nack(wanted.iter().map(Received::number).collect()));
    assert!(
        sim[receiver]
            .rtp
            .iter()
            .map(|again| &again.bytes)
            .eq(wanted.iter().map(|first| &first.bytes))
    );
    sim.run(ms(1000));
    assert_eq!(sim[sender].feedback(), []);
}

#[test]
fn a_flood_of_nacks_at_most_doubles_a_slots_traffic() {
    let mut sim = Sim::new();
    let (_, receiver) = sim.call_between("", "nack");
    for _ in 0..1000 {
        let newest = sim[receiver].rtp.last().unwrap().number();
        sim.tell(receiver, nack((0..100).map(|back| newest.wrapping_sub(back)).collect()));
        sim.run(ms(10));
    }
    assert!(
        (1000..=1500 + 256).contains(&sim.count(Metric::Resent)),
        "{}",
        sim.count(Metric::Resent)
    );
}

#[test]
fn the_bridge_asks_for_what_it_lacks_until_it_comes() {
    let mut sim = Sim::new();
    let (receiver, sender) = (sim.receiver(""), sim.silent_sender("nack, nack pli"));
    sim.send_frames(sender, 4);
    let mut frame = sim.next_frame(sender);
    let lost = frame.remove(2);
    sim.send(sender, &frame);
    sim.send_frames(sender, 6);
    sim.send(sender, [&lost]);
    sim.send_frames(sender, 60);

    let expected = nack(vec![u16::from_be_bytes([lost[2], lost[3]])])(sim[sender].camera.ssrc);
    let asked = sim[sender].feedback();
    assert!(asked.len() == 2 && asked.iter().all(|(_, message)| *message == expected), "{asked:?}");
    assert_eq!(sim[receiver].frames().len(), 71);
}

#[test]
fn a_packet_that_never_comes_costs_a_key_frame_only_if_it_was_of_the_base_layer() {
    for (frames_before, expected) in [(4, vec![Kind::Pli]), (5, vec![]), (6, vec![])] {
        let mut sim = Sim::new();
        let (_, sender) = (sim.receiver(""), sim.silent_sender("nack pli"));
        sim.send_frames(sender, frames_before);
        let frame = sim.next_frame(sender);
        sim.send(sender, &frame[1..]);
        sim.send_frames(sender, 60);
        assert_eq!(kinds(&sim[sender].feedback()), expected);
    }
}

#[test]
fn an_sli_above_the_base_layer_is_left_to_the_next_sync_frame() {
    for (layer, expected) in [(0, vec![Kind::Pli]), (1, vec![]), (2, vec![])] {
        let mut sim = Sim::new();
        let (sender, receiver) = sim.call_between(ALL_FEEDBACK, ALL_FEEDBACK);
        sim.tell(receiver, sli(last_of_layer(&sim, receiver, layer).1));
        sim.run(ms(3000));
        assert_eq!(kinds(&sim[sender].feedback()), expected, "layer {layer}");
    }
}

#[test]
fn if_no_sync_frame_mends_it_a_key_frame_is_asked_for_and_never_an_lrr() {
    let mut sim = Sim::new();
    let (sender, receiver) = sim.call_between(ALL_FEEDBACK, ALL_FEEDBACK);
    sim[sender].camera.set_pattern(Pattern::NEVER_SYNCS);
    sim.tell(receiver, sli(last_of_layer(&sim, receiver, 1).1));
    sim.run(ms(3000));
    assert_eq!(kinds(&sim[sender].feedback()), [Kind::Pli]);
}

#[test]
fn a_pli_after_nacks_above_the_base_layer_is_excused_once() {
    for (layer, after_first) in [(0, vec![Kind::Pli]), (1, vec![])] {
        let mut sim = Sim::new();
        let (sender, receiver) = sim.call_between(ALL_FEEDBACK, ALL_FEEDBACK);
        sim.tell(receiver, nack(vec![last_of_layer(&sim, receiver, layer).0]));
        sim.tell(receiver, pli);
        sim.run(ms(1500));
        assert_eq!(kinds(&sim[sender].feedback()), after_first);
        sim.tell(receiver, pli);
        sim.run(ms(100));
        assert_eq!(kinds(&sim[sender].feedback()), [Kind::Pli]);
    }
}
