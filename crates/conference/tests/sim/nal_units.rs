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
    video(direction, "nack, ccm fir, ccm lrr")
        .replace("VP8", codec)
        .replace("AVPF 96", "AVPF 96 97")
        + &format!("a=fmtp:96 {parameters}\n")
}

struct Call {
    sim: Sim,
    sender: Id,
    receiver: Id,
    header: rtp::Header,
    /// From one frame to the next.
    ticks: u32,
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
            ticks: 3000,
        }
    }

    /// Sends a frame of one packet for each payload, 5 ms apart. Returns the payloads that come out.
    fn frame(&mut self, payloads: &[&[u8]]) -> Vec<Vec<u8>> {
        let before = self.sim[self.receiver].rtp.len();
        self.header.timestamp = self.header.timestamp.wrapping_add(self.ticks);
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

#[test]
fn every_stated_limit_counts_of_the_format_that_is_used() {
    let two_levels =
        "profile-level-id=42e00d\na=rtpmap:97 H264/90000\na=fmtp:97 profile-level-id=42e028";
    for (receiver, ticks, outcome) in [
        (two_levels, 3000, Ok(97)),
        ("profile-level-id=42e00d;max-recv-level=e01f", 3000, Ok(96)),
        ("profile-level-id=42e00d", 3000, Err("frame_size")),
        ("profile-level-id=42e01f", 3000, Ok(96)),
        ("profile-level-id=42e01f", 1500, Err("macroblock_rate")),
        ("profile-level-id=42e01f;max-mbps=216000", 1500, Ok(96)),
        ("profile-level-id=42e00d;max-fs=3600;max-mbps=54000", 1500, Err("macroblock_rate")),
        ("profile-level-id=42e00d;max-fs=3600;max-mbps=54000", 6000, Ok(96)),
    ] {
        let mut call = Call::new("H264", "", receiver);
        call.ticks = ticks;
        call.frame(&[SPS, PPS, IDR]);
        let sent = (0..60).map(|_| call.frame(&[SLICE])).last().unwrap();
        let unseen = call.sim.view(call.receiver).cannot_see.pop().map(|why| why.reason);
        let payload_type =
            call.sim[call.receiver].rtp.last().map(|packet| packet.rtp().header.payload_type);
        assert_eq!(
            unseen.as_deref().map_or_else(|| Ok(payload_type.unwrap()), Err),
            outcome,
            "{receiver}"
        );
        assert_eq!(sent.is_empty(), outcome.is_err(), "{receiver}");
    }
}

#[test]
fn a_browser_is_exempt_from_its_level_and_is_told_of_b_frames_that_it_is_sent() {
    let mut call = Call::new("H264", "", "");
    let offer = line("recvonly", "H264", "profile-level-id=42e00d")
        .replace("RTP/AVPF", "UDP/TLS/RTP/SAVPF");
    let browser = call.sim.join(&offer);
    call.sim[browser].assembles = false;
    call.frame(&[SPS, PPS, IDR]);
    assert!(call.sim.view(browser).cannot_see.is_empty());
    for ticks in [9000, 6000u32.wrapping_neg(), 3000].repeat(40) {
        call.ticks = ticks;
        call.frame(&[SLICE]);
    }
    let why = call.sim.view(browser).cannot_see.remove(0);
    assert!(why.reason == "b_frames" && why.detail.contains("bframes=0"), "{why:?}");
    assert_eq!(call.sim[browser].rtp.len(), 123);
    assert!(
        call.sim.view(call.receiver).cannot_see.is_empty()
            && call.sim.time_without_picture()["b_frames"] > secs(1)
    );
}

#[test]
fn the_bit_rate_of_a_level_binds_unless_max_br_raises_it() {
    let (mut small, mut slice) = (SPS.to_vec(), vec![0x9A; 4000]);
    // 352 by 288.
    small.splice(5.., [0x05, 0x82, 0x59]);
    slice[0] = 0x41;
    for (receiver, state) in [
        ("profile-level-id=42e00d", SlotState::Paused),
        ("profile-level-id=42e00d;max-br=2000", SlotState::Forwarding),
    ] {
        let mut call = Call::new("H264", "", receiver);
        call.frame(&[&small, PPS, IDR]);
        (0..120).for_each(|_| drop(call.frame(&[&slice])));
        assert_eq!(
            (call.sim.source(call.sender).encodings[0].width, call.sim.slot(call.receiver).state),
            (Some(352), state)
        );
    }
}

#[test]
fn an_h265_level_binds_unless_max_recv_level_id_or_max_lps_raises_it() {
    for (parameters, macroblocks) in [
        ("level-id=90", 2160),
        ("level-id=90;max-recv-level-id=93", 3840),
        ("level-id=90;max-lps=921600", 3600),
    ] {
        let call = Call::new("H265", "", parameters);
        let format = call.sim[call.receiver].agreement.terms.lines[0].as_ref().unwrap().formats[0];
        assert_eq!(format.max_macroblocks, Some(macroblocks));
    }
}

#[test]
fn baseline_is_shown_to_constrained_baseline_unless_it_has_slice_groups_or_redundant_pictures() {
    for (flags, pps, shown) in [
        (0, PPS, true),
        (0x80, PPS, true),
        (0, &[0x68, 0xC5, 0x4C, 0x71, 0xE4], false),
        (0x80, &[0x68, 0xCE, 0x3D, 0x80], false),
    ] {
        let mut call = Call::new("H264", "", "profile-level-id=42e01f");
        let sps = [&SPS[..2], &[flags], &SPS[3..]].concat();
        assert_eq!(call.frame(&[&sps, pps, IDR]).len(), if shown { 3 } else { 0 }, "{pps:x?}");
    }
}

#[test]
fn a_mode_0_viewer_is_never_sent_a_fragment() {
    const MODE_1: &str =
        "packetization-mode=0\na=rtpmap:97 H264/90000\na=fmtp:97 packetization-mode=1";
    let fragments: [&[u8]; 2] = [&[0x7C, 0x85, 0x88], &[0x7C, 0x45, 0x11]];
    for (payload_type, receiver, out) in [(97, "", None), (96, "", None), (97, MODE_1, Some(97))] {
        let mut call = Call::new("H264", MODE_1, receiver);
        call.frame(&[SPS, PPS, IDR]);
        call.header.payload_type = payload_type;
        let sent = call.frame(&fragments).len();
        let view = call.sim.view(call.receiver);
        let last = call.sim[call.receiver].rtp.last().unwrap().rtp().header.payload_type;
        assert_eq!((sent > 0).then_some(last), out);
        assert_eq!(
            view.cannot_see.first().map(|why| &why.reason[..]),
            out.is_none().then_some("packetization_mode")
        );
    }
}

#[test]
fn a_parameter_set_that_came_with_a_withheld_picture_goes_before_the_next() {
    const SECOND_PPS: &[u8] = &[0x68, 0x53, 0x8F, 0x20];
    let mut call = Call::new("H264", "", "");
    call.frame(&[SPS, PPS, IDR]);
    call.cap(0);
    assert!(call.frame(&[SECOND_PPS, &[0x01, 0x9E]]).is_empty());
    assert_eq!(call.frame(&[SLICE]), [SPS, PPS, SECOND_PPS, SLICE]);
    assert_eq!(call.frame(&[SLICE]), [SLICE]);

    let late = call.sim.join(&line("recvonly", "H264", ""));
    call.sim[late].assembles = false;
    call.sim.run(ms(20));
    call.frame(&[IDR]);
    assert!(
        call.sim[late]
            .rtp
            .iter()
            .map(|packet| packet.rtp().payload)
            .eq([SPS, PPS, SECOND_PPS, IDR])
    );
}

#[test]
fn so_does_one_that_comes_after_that_picture() {
    const SECOND_PPS: &[u8] = &[0x68, 0x53, 0x8F, 0x20];
    let mut call = Call::new("H264", "", "");
    call.frame(&[SPS, PPS, IDR]);
    call.cap(0);
    call.header.sequence_number += 1;
    let mut feed =
        Feed(rtp::Header { sequence_number: call.header.sequence_number - 1, ..call.header });
    let late = feed.packet(call.ticks, false, SECOND_PPS);
    call.frame(&[&[0x01, 0x9E]]);
    call.sim.send(call.sender, [&late]);
    call.frame(&[SLICE]);
    assert!(call.sim[call.receiver].rtp.iter().any(|packet| packet.rtp().payload == SECOND_PPS));
}

#[test]
fn a_viewer_that_joins_late_has_its_markers_put_right_from_its_first_picture() {
    const SECOND_SLICE: &[u8] = &[0x41, 0x4A];
    let (mut sim, mut feed) = (Sim::new(), Feed::new(96, 5));
    let sender = sim.join(&line("sendonly", "H264", ""));
    let mut frame = |sim: &mut Sim, payloads: &[&[u8]]| {
        for (index, payload) in payloads.iter().enumerate() {
            sim.send(sender, [&feed.packet(if index == 0 { 3000 } else { 0 }, true, payload)]);
        }
        sim.run(ms(33));
    };
    frame(&mut sim, &[SPS, PPS, IDR]);
    (0..60).for_each(|_| frame(&mut sim, &[SLICE, SECOND_SLICE]));
    let late = sim.join(&line("recvonly", "H264", ""));
    sim[late].assembles = false;
    sim.run(ms(20));
    frame(&mut sim, &[SPS, PPS, IDR, &[0x65, 0x4A]]);
    frame(&mut sim, &[SLICE]);
    let markers = sim[late].rtp.iter().take(4).map(|packet| packet.rtp().header.marker);
    assert_eq!(Vec::from_iter(markers), [false, false, false, true]);
}

#[test]
fn a_sender_that_can_be_asked_has_a_second_to_make_an_idr_picture() {
    const RECOVERY_POINT: &[u8] = &[6, 6, 1, 0xC4, 0x80];
    let mut call = Call::new("H264", "", "");
    call.frame(&[SPS, PPS, IDR]);
    let late = call.sim.join(&line("recvonly", "H264", ""));
    call.sim[late].assembles = false;
    call.sim.run(ms(20));
    call.frame(&[RECOVERY_POINT, SLICE]);
    (0..30).for_each(|_| drop(call.frame(&[SLICE])));
    assert!(call.sim[late].rtp.is_empty());
    (0..20).for_each(|_| drop(call.frame(&[SLICE])));
    assert!(call.sim[late].rtp.iter().take(4).map(|packet| packet.rtp().payload).eq([
        SPS,
        PPS,
        RECOVERY_POINT,
        SLICE
    ]));
}
