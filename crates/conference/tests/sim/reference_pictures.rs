//! RPSI: a picture is acknowledged to the sender once every receiver has it.

use trestle_endpoint::assembler::Assembler;
use trestle_endpoint::capture;
use trestle_wire::payload::Codec;

use crate::support::*;

fn acknowledged(sim: &mut Sim, sender: Id) -> Vec<Vec<u8>> {
    let bits =
        |(_, message)| if let Feedback::Rpsi { bits, .. } = message { Some(bits) } else { None };
    sim[sender].feedback().into_iter().filter_map(bits).collect()
}

/// Has a receiver acknowledge its newest frame, under the slot's own picture id.
fn acknowledge(sim: &mut Sim, receiver: Id) {
    let picture = sim[receiver].frames().last().unwrap().descriptor.picture.unwrap();
    let bits = picture.value.to_be_bytes().to_vec();
    sim.tell(receiver, |media| Feedback::Rpsi { media, payload_type: 96, bits });
}

/// Sends a key frame and then frames up to one of layer 1. Returns that one's id as the sender wrote it.
fn send_frames(sim: &mut Sim, sender: Id) -> Vec<u8> {
    sim.send_frames(sender, 7);
    (0x8000 | sim[sender].camera.picture).to_be_bytes().to_vec()
}

#[test]
fn the_sender_hears_of_a_picture_in_its_own_ids_once_all_have_acknowledged_it() {
    let mut sim = Sim::new();
    let [first, second] = [(); 2].map(|()| sim.receiver("ack rpsi"));
    let sender = sim.silent_sender("ack rpsi");
    sim.cap_layer(second, 1);
    let picture = send_frames(&mut sim, sender);
    acknowledge(&mut sim, first);
    sim.run(ms(600));
    assert!(acknowledged(&mut sim, sender).is_empty());
    acknowledge(&mut sim, second);
    sim.run(ms(600));
    assert_eq!(acknowledged(&mut sim, sender), [picture]);
}

#[test]
fn the_bridge_stands_in_for_a_receiver_without_rpsi_that_was_sent_the_picture_and_lost_nothing() {
    for (cap, complains, stands_in) in [(2, false, true), (0, false, false), (2, true, false)] {
        let mut sim = Sim::new();
        let (able, unable) = (sim.receiver("ack rpsi"), sim.receiver("nack pli"));
        let sender = sim.silent_sender("ack rpsi");
        sim.cap_layer(unable, cap);
        let picture = send_frames(&mut sim, sender);
        acknowledge(&mut sim, able);
        if complains {
            sim.tell(unable, pli);
        }
        sim.run(ms(600));
        assert_eq!(acknowledged(&mut sim, sender), Vec::from_iter(stands_in.then_some(picture)));
    }
}

/// Chromium keeps layer 1 in the golden buffer and the base layer in the last-frame buffer.
#[test]
fn golden_frames_are_told_from_the_frame_header() {
    let (_, stream) = &capture::streams(&own_capture("chromium-l1t3.pcap"), 96)[0];
    let (mut assembler, mut verdicts) = (Assembler::default(), Vec::new());
    for packet in stream {
        assembler.push(&packet.bytes);
        let payload = rtp::Packet::parse(&packet.bytes).unwrap().payload;
        verdicts.extend(
            (payload[0] & 0x17 == 0x10).then(|| Codec::Vp8.is_long_term_reference(payload)),
        );
    }
    assert_eq!(
        verdicts,
        Vec::from_iter(assembler.frames.iter().map(|frame| frame.key || frame.layer() == 1))
    );
}

#[test]
fn with_no_rpsi_among_the_receivers_the_bridge_acknowledges_golden_frames_itself() {
    let mut sim = Sim::new();
    let (_, sender) = (sim.receiver(""), sim.silent_sender("ack rpsi"));
    sim.send_frames(sender, 1);
    let key_frame = (0x8000 | sim[sender].camera.picture).to_be_bytes().to_vec();
    sim.run(ms(600));
    assert_eq!(acknowledged(&mut sim, sender), [key_frame]);
}
