//! Audio goes through slots as video does.

use trestle_wire::rtp::{Head, Header};

use crate::support::*;

const LEVEL: &str = "urn:ietf:params:rtp-hdrext:ssrc-audio-level";

/// The `index`th packet of 20 ms, at level 42 under extension id 3.
pub(crate) fn audio_packet(ssrc: u32, payload_type: u8, ticks: u32, index: u16) -> Vec<u8> {
    let header = Header {
        marker: false,
        payload_type,
        sequence_number: index.wrapping_add(ssrc as u16),
        timestamp: (u32::from(index) * ticks).wrapping_add(ssrc),
        ssrc: Ssrc(ssrc),
    };
    let mut head = Head::new();
    header.write(None, &[(3, &[42])], false, &mut head);
    [&head[..], &index.to_be_bytes()].concat()
}

#[test]
fn payload_types_and_extension_ids_are_mapped() {
    let mut sim = Sim::new();
    let mapped = sim.join(&format!(
        "m=audio 5000 RTP/AVP 109\na=rtpmap:109 OPUS/48000/2\na=extmap:9 {LEVEL}\n"
    ));
    let bare = sim.join(&opus("recvonly"));
    let speaker = sim.join(&format!("{}a=extmap:3 {LEVEL}\n", opus("sendonly")));
    sim.send(speaker, [&audio_packet(7, 111, 960, 5)]);

    let (mapped, bare) = (sim[mapped].rtp[0].rtp(), sim[bare].rtp[0].rtp());
    assert_eq!(
        (mapped.header.payload_type, mapped.payload, mapped.csrc),
        (109, &[0, 5][..], Some(Ssrc(7)))
    );
    assert_eq!(mapped.extensions.collect::<Vec<_>>(), [(9, &[42][..])]);
    assert_eq!((bare.header.payload_type, bare.extensions.count()), (111, 0));
}

#[test]
fn a_source_is_forwarded_to_slots_that_have_its_codec_and_transcoded_for_the_others() {
    let mut sim = Sim::new();
    let (phone, browser) =
        (sim.join("m=audio 5000 RTP/AVP 8 0\na=recvonly\n"), sim.join(&opus("recvonly")));
    let speaker = sim.join("m=audio 5000 RTP/AVP 111 0\na=rtpmap:111 opus/48000/2\na=sendonly\n");
    for (sent, same, other, transcoded) in [
        (audio_packet(7, 0, 160, 0), phone, browser, 111),
        (audio_packet(7, 111, 960, 1), browser, phone, 8),
    ] {
        sim.send(speaker, [&sent]);
        sim.run(ms(100));
        assert!(sent.ends_with(sim[same].rtp.last().unwrap().rtp().payload));
        assert_eq!(sim[other].rtp.last().unwrap().rtp().header.payload_type, transcoded);
    }
}

#[test]
fn the_next_speaker_runs_on_from_the_last_and_is_marked() {
    let mut sim = Sim::new();
    let listener = sim.join(&opus("recvonly"));
    let speakers = [sim.join(&opus("sendonly")), sim.join(&opus("sendonly"))];
    for index in 0..100 {
        if index == 50 {
            sim.pin(listener, speakers[1]);
        }
        sim.send(speakers[0], [&audio_packet(7, 111, 960, index)]);
        sim.send(speakers[1], [&audio_packet(900_000_007, 111, 960, index)]);
        sim.run(ms(20));
    }
    for pair in sim[listener].rtp.windows(2) {
        let (before, after) = (pair[0].rtp(), pair[1].rtp());
        assert_eq!(after.header.sequence_number, before.header.sequence_number + 1);
        assert_eq!(after.header.timestamp.wrapping_sub(before.header.timestamp), 960);
        assert_eq!(after.header.marker, after.csrc != before.csrc);
    }
    assert_eq!(sim[listener].rtp.last().unwrap().rtp().csrc, Some(Ssrc(900_000_007)));
}

#[test]
fn a_payload_type_that_was_not_agreed_leaves_no_hole() {
    let mut sim = Sim::new();
    let (listener, speaker) = (sim.join(&opus("recvonly")), sim.join(&opus("sendonly")));
    for (index, payload_type) in (0..).zip([111, 101, 101, 111]) {
        sim.send(speaker, [&audio_packet(7, payload_type, 960, index)]);
    }
    let numbers: Vec<_> = sim[listener].rtp.iter().map(Received::number).collect();
    assert_eq!(numbers, [numbers[0], numbers[0] + 1]);
}
