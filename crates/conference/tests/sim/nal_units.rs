//! H.264, its scalable extension and H.265 on hand-built packets: what no encoder at hand will make.

use trestle_conference::view::{Restraint, SlotState};
use trestle_wire::rtcp::{LayerIndex, Lrr};

use crate::support::*;

/// Of x264, for 1280 by 720 in the constrained baseline profile.
const SPS: &[u8] = &[0x67, 0x42, 0xC0, 0x1F, 0xDA, 0x01, 0x40, 0x16, 0xE4];
const PPS: &[u8] = &[0x68, 0xCE, 0x3C, 0x80];
const IDR: &[u8] = &[0x65, 0x88];
const SLICE: &[u8] = &[0x41, 0x9A];

fn line(direction: &str, codec: &str, parameters: &str) -> String {
    video(direction, "nack, ccm fir, ccm lrr").replace("VP8", codec)
        + &format!("a=fmtp:96 {parameters}\n")
}

struct Call {
    sim: Sim,
    sender: Id,
    receiver: Id,
    header: rtp::Header,
}

impl Call {
    fn new(codec: &str, sender: &str, receiver: &str) -> Self {
        let mut sim = Sim::new();
        let (receiver, sender) = (
            sim.join(&line("recvonly", codec, receiver)),
            sim.join(&line("sendonly", codec, sender)),
        );
        sim[receiver].assembles = false;
        Self {
            sim,
            sender,
            receiver,
            header: rtp::Header { payload_type: 96, ssrc: Ssrc(5), ..<_>::default() },
        }
    }

    /// Sends a frame of one packet for each payload, 5 ms apart. Returns the payloads that come out.
    fn frame(&mut self, payloads: &[&[u8]]) -> Vec<Vec<u8>> {
        let before = self.sim[self.receiver].rtp.len();
        self.header.timestamp += 3000;
        for (index, payload) in payloads.iter().enumerate() {
            (self.header.sequence_number, self.header.marker) =
                (self.header.sequence_number + 1, index + 1 == payloads.len());
            let mut head = rtp::Head::new();
            self.header.write(None, &[], false, &mut head);
            self.sim.send(self.sender, [&[&head[..], payload].concat()]);
            self.sim.run(ms(5));
        }
        self.sim.run(ms(20));
        self.sim[self.receiver].rtp[before..]
            .iter()
            .map(|packet| packet.rtp().payload.to_vec())
            .collect()
    }

    fn cap(&mut self, layer: u8) {
        self.sim.cap_layer(self.receiver, layer);
    }

    fn lrrs(&mut self) -> Vec<[(u8, u8); 2]> {
        let pair = |index: LayerIndex| (index.temporal, index.layer);
        let indices = |(_, message)| match message {
            Feedback::Lrr(lrr) => Some([lrr.current.map_or((9, 9), pair), pair(lrr.target)]),
            _ => None,
        };
        self.sim[self.sender].feedback().into_iter().filter_map(indices).collect()
    }

    fn ask(&mut self, number: u8, current: (u8, u8), target: (u8, u8)) {
        let index = |(temporal, layer)| LayerIndex { temporal, layer };
        let (target, current) = (index(target), Some(index(current)));
        self.sim.tell(self.receiver, |ssrc| {
            Feedback::Lrr(Lrr { ssrc, number, payload_type: 96, target, current })
        });
        self.sim.run(ms(600));
    }
}

#[test]
fn parameter_sets_go_before_a_key_frame_that_lacks_them_and_can_be_resent() {
    let mut call = Call::new("H264", "", "");
    assert_eq!(call.frame(&[SPS, PPS, IDR]), [SPS, PPS, IDR]);
    assert_eq!(call.frame(&[SLICE]), [SLICE]);
    assert_eq!(call.frame(&[IDR]), [SPS, PPS, IDR]);
    let sps = call.sim[call.receiver].rtp[4].clone();
    call.sim.tell(call.receiver, |media| Feedback::Nack { media, lost: vec![sps.number()] });
    assert_eq!(call.sim[call.receiver].rtp.last().unwrap().bytes, sps.bytes);
    assert_eq!(call.sim.slot(call.receiver).height, Some(720));
}

#[test]
fn a_source_goes_only_to_a_slot_whose_format_takes_it_and_the_leg_is_told_why_not() {
    let high = &[&[0x67, 0x64, 0, 0x1F, 0xAC], &SPS[4..]].concat();
    for (sender, sps, receiver, reason) in [
        ("packetization-mode=1", SPS, "packetization-mode=1;profile-level-id=4d001f", None),
        ("packetization-mode=0", SPS, "packetization-mode=1;profile-level-id=42e01f", None),
        ("packetization-mode=1", SPS, "profile-level-id=42e01f", Some("packetization_mode")),
        // The stream itself is believed, and not the offer.
        ("profile-level-id=42e01f", high, "profile-level-id=42e01f", Some("profile")),
        ("profile-level-id=64001f", SPS, "profile-level-id=42e01f", None),
    ] {
        let mut call = Call::new("H264", sender, receiver);
        let sent = call.frame(&[sps, PPS, IDR]).len();
        let unseen = call.sim.view(call.receiver).cannot_see;
        assert_eq!(
            (unseen.first().map(|why| &why.reason[..]), sent),
            (reason, if reason.is_some() { 0 } else { 3 })
        );
    }
    let mut call = Call::new("H264", "", "");
    let browser = call.sim.receiver("");
    call.frame(&[SPS, PPS, IDR]);
    let unseen = call.sim.view(browser).cannot_see.remove(0);
    assert_eq!((unseen.source, &unseen.reason[..]), (call.sim.source(call.sender).id, "codec"));
    assert!(unseen.detail.contains("sends H264") && call.sim[browser].rtp.is_empty());
}

#[test]
fn no_picture_over_a_room_systems_level_is_sent_unless_its_max_fs_allows_it() {
    for (receiver, state) in [
        ("profile-level-id=428016", SlotState::Paused),
        ("profile-level-id=428016;max-fs=3600", SlotState::Forwarding),
    ] {
        let mut call = Call::new("H264", "", receiver);
        call.frame(&[SPS, PPS, IDR]);
        let slot = call.sim.slot(call.receiver);
        assert_eq!(
            (slot.state, slot.limited_by),
            (state, (state == SlotState::Paused).then_some(Restraint::FrameSize))
        );
    }
}

/// An access unit of H.264 SVC in a temporal layer, with a second spatial layer, after these messages.
fn scalable(call: &mut Call, layer: u8, base: &[u8], before: &[&[u8]]) -> bool {
    let (prefix, upper) =
        ([0x6E, 0x80, 0x80, layer << 5 | 7], [0x74, 0x80, 0x10, layer << 5 | 7, 0x88]);
    let payloads = [before, &[&prefix, base, &upper]].concat();
    let sent = call.frame(&payloads);
    assert!(sent.is_empty() || sent == payloads, "part of an access unit: {sent:?}");
    !sent.is_empty()
}

const SWITCHING_POINT: &[u8] = &[6, 35, 1, 0xC0, 0x80];

#[test]
fn in_h264_svc_a_layer_is_joined_at_a_switching_point_which_an_lrr_asks_for() {
    let mut call = Call::new("H264-SVC", "", "");
    scalable(&mut call, 0, IDR, &[SPS, PPS]);
    call.cap(0);
    assert_eq!(
        [2, 1, 2, 0].map(|layer| scalable(&mut call, layer, SLICE, &[])),
        [false, false, false, true]
    );
    call.cap(2);
    assert_eq!(
        [2, 1, 2, 0].map(|layer| scalable(&mut call, layer, SLICE, &[])),
        [false, false, false, true]
    );
    // Both spatial layers flow, so the indices name dependency layer 1.
    assert_eq!(call.lrrs(), [[(0, 0x10), (2, 0x10)]]);
    // Layer 2 cannot be joined before layer 1.
    assert_eq!(
        [2, 1, 2].map(|layer| scalable(&mut call, layer, SLICE, &[SWITCHING_POINT])),
        [false, true, true]
    );
    assert_eq!([0, 2, 1, 2].map(|layer| scalable(&mut call, layer, SLICE, &[])), [true; 4]);

    call.lrrs();
    call.ask(1, (2, 0x10), (2, 0x20));
    call.ask(2, (2, 0x10), (2, 0));
    assert!(call.lrrs().is_empty());
    // The reserved bit is ignored, and a spatial layer is refreshed with all the others.
    call.ask(3, (2, 0), (2, 0x90));
    assert_eq!(call.lrrs(), [[(9, 9), (2, 0x10)]]);
}

#[test]
fn in_a_nested_stream_every_frame_is_a_switching_point() {
    let mut call = Call::new("H264-SVC", "", "");
    scalable(&mut call, 0, IDR, &[SPS, PPS, &[6, 24, 1, 0x80, 0x80]]);
    call.cap(0);
    assert_eq!(
        [2, 1, 2, 0].map(|layer| scalable(&mut call, layer, SLICE, &[])),
        [false, false, false, true]
    );
    call.cap(2);
    assert_eq!(
        [2, 1, 2, 0].map(|layer| scalable(&mut call, layer, SLICE, &[])),
        [false, true, true, true]
    );
}

#[test]
fn in_h265_a_layer_is_joined_at_a_tsa_or_stsa_picture() {
    const TRAILING: u8 = 1;
    for switching in 2..=5 {
        let mut call = Call::new("H265", "", "");
        let picture = |call: &mut Call, (kind, layer): (u8, u8)| {
            !call.frame(&[&[kind << 1, layer + 1, 0x80]]).is_empty()
        };
        picture(&mut call, (19, 0));
        call.cap(0);
        assert_eq!(
            [2, 1, 0].map(|layer| picture(&mut call, (TRAILING, layer))),
            [false, false, true]
        );
        call.cap(2);
        let frames = [
            (TRAILING, 1),
            (switching, 2),
            (switching, 1),
            (TRAILING, 2),
            (switching, 2),
            (TRAILING, 2),
        ];
        assert_eq!(
            frames.map(|frame| picture(&mut call, frame)),
            [false, false, true, false, true, true]
        );
        assert_eq!(call.lrrs()[0], [(0, 0), (2, 0)]);
    }
}
