//! Other people's packets parse to their stated values, and nothing panics on any input.

mod support;

use proptest::prelude::*;
use trestle_wire::payload::vp8::Descriptor;
use trestle_wire::payload::{Codec, Context, Normalizer, PictureId, Resolution};
use trestle_wire::rtcp::{self, Feedback, Fir, Packet};
use trestle_wire::rtp::{self, Head};
use trestle_wire::{Bitrate, Ssrc};

/// A file of other people's, which is not part of the project.
fn shared(name: &str) -> Vec<u8> {
    let path = format!("{}/../../../shared/data/{name}", env!("CARGO_MANIFEST_DIR"));
    std::fs::read(&path).unwrap_or_else(|error| panic!("{path}: {error}"))
}

fn packets(datagram: &[u8]) -> Vec<Packet> {
    let mut packets = Vec::new();
    rtcp::parse(datagram, |packet| packets.push(packet.unwrap()));
    packets
}

fn messages(datagram: &[u8]) -> Vec<Feedback> {
    let message =
        |packet| if let Packet::Feedback { message, .. } = packet { Some(message) } else { None };
    packets(datagram).into_iter().filter_map(message).collect()
}

fn written(packets: &[Packet]) -> Vec<u8> {
    let mut datagram = Vec::new();
    packets.iter().for_each(|packet| packet.write(&mut datagram));
    datagram
}

fn unhex(line: &str) -> Vec<u8> {
    (0..line.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&line[at..at + 2], 16).unwrap())
        .collect()
}

#[test]
#[ignore = "needs ../shared/data"]
fn shared_data_libwebrtcs_and_mediasoups_rate_limits() {
    let [request, notification] =
        [shared("rtcp/libwebrtc-tmmbr.bin"), shared("rtcp/libwebrtc-tmmbn.bin")];
    let [Packet::Feedback { sender: Ssrc(0x1234_5678), message: Feedback::Tmmbr(entry) }] =
        packets(&request)[..]
    else {
        panic!("not a TMMBR");
    };
    assert_eq!(
        (entry.ssrc, entry.bitrate(), entry.overhead()),
        (Ssrc(0x2345_6789), Bitrate(312_000), 510)
    );
    assert_eq!(entry, rtcp::TmmbEntry::new(entry.ssrc, Bitrate(312_000), 510));
    assert_eq!(messages(&notification), [Feedback::Tmmbn(vec![entry])]);

    let [Feedback::Tmmbr(entry)] = messages(&shared("rtcp/mediasoup-tmmbr.bin"))[..] else {
        panic!("not a TMMBR")
    };
    assert_eq!(
        (entry.ssrc, entry.bitrate(), entry.overhead()),
        (Ssrc(0x02D0_3702), Bitrate(365_504), 0)
    );
}

#[test]
#[ignore = "needs ../shared/data"]
fn shared_data_mediasoups_and_pions_feedback() {
    let fir = |ssrc, number| Feedback::Fir(Fir { ssrc: Ssrc(ssrc), number });
    let ssrcs = vec![Ssrc(0x02D0_3702), Ssrc(0x04A7_6747)];
    for (name, expected) in [
        ("mediasoup-fir", vec![fir(0x02D0_3702, 4)]),
        ("pion-fir-one-entry", vec![fir(0x1234_5678, 0x42)]),
        ("pion-fir-two-entry", vec![fir(0x1234_5678, 0x42), fir(0x9876_5432, 0x57)]),
        ("mediasoup-remb", vec![Feedback::Remb { bitrate: Bitrate(122_754), ssrcs }]),
        ("mediasoup-sli", vec![Feedback::Sli { media: Ssrc(0), first: 1, number: 4, picture: 1 }]),
        (
            "mediasoup-rpsi",
            vec![Feedback::Rpsi { media: Ssrc(0), payload_type: 2, bits: vec![0, 0, 0, 0, 1] }],
        ),
        ("aiortc-rtcp_psfb_pli", vec![Feedback::Pli { media: Ssrc(0x2301_3FB9) }]),
    ] {
        assert_eq!(messages(&shared(&format!("rtcp/{name}.bin"))), expected, "{name}");
    }
}

#[test]
#[ignore = "needs ../shared/data"]
fn shared_data_aiortcs_reports() {
    let [Packet::Report { sender_info: Some(info), blocks, .. }] =
        &packets(&shared("rtcp/aiortc-rtcp_sr.bin"))[..]
    else {
        panic!("not a sender report");
    };
    assert_eq!(
        (info.ntp.0, info.timestamp, info.packets, info.octets),
        (0xDE46_475B_151A_005C, 0x66A8_DD3E, 269, 13_557)
    );
    assert_eq!(
        (blocks[0].ssrc, blocks[0].highest_sequence_number, blocks[0].jitter),
        (Ssrc(0x8EF8_91ED), 246, 127)
    );
    let cname = "{63f459ea-41fe-4474-9d33-9707c9ee79d1}".to_owned();
    assert_eq!(
        packets(&shared("rtcp/aiortc-rtcp_sdes.bin")),
        [Packet::Cname { ssrc: Ssrc(0x6D24_53EA), cname }]
    );
    let [Feedback::Nack { lost, .. }] = &messages(&shared("rtcp/aiortc-rtcp_rtpfb.bin"))[..] else {
        panic!("not a NACK")
    };
    assert_eq!(lost[..], [12, 32, 39, 54, 76, 110, 123, 142, 183, 187, 223, 236, 271, 292]);
    assert_eq!(
        packets(&shared("rtcp/aiortc-rtcp_bye.bin")),
        [Packet::Bye { ssrcs: vec![Ssrc(0xAE52_8B43)] }]
    );
    for name in ["bye_no_sources", "bye_padding"] {
        assert_eq!(
            packets(&shared(&format!("rtcp/aiortc-rtcp_{name}.bin"))),
            [Packet::Bye { ssrcs: vec![] }]
        );
    }
}

#[test]
#[ignore = "needs ../shared/data"]
fn shared_data_other_peoples_packets_are_written_back_byte_for_byte() {
    let aiortc =
        ["sr", "rr", "sdes", "bye", "rtpfb", "psfb_pli"].map(|name| format!("aiortc-rtcp_{name}"));
    let others = [
        "libwebrtc-tmmbr",
        "libwebrtc-tmmbn",
        "mediasoup-fir",
        "mediasoup-remb",
        "mediasoup-sli",
        "mediasoup-rpsi",
    ];
    for name in aiortc.iter().map(String::as_str).chain(others) {
        let datagram = shared(&format!("rtcp/{name}.bin"));
        assert_eq!(written(&packets(&datagram)), datagram, "{name}");
    }
}

#[test]
#[ignore = "needs ../shared/data"]
fn shared_data_gstreamers_compounds_and_one_with_an_unknown_member() {
    for line in String::from_utf8(shared("rtcp/gstreamer-sr-sdes.hex")).unwrap().lines() {
        let [Packet::Report { sender_info: Some(_), .. }, Packet::Cname { cname, .. }] =
            &packets(&unhex(line))[..]
        else {
            panic!("not a sender report with a CNAME");
        };
        assert_eq!(cname, "user2465330910@host-447eb16f");
    }
    let compound = unhex(
        String::from_utf8(shared("rtcp/compound-unknown-type-then-remb.hex")).unwrap().trim(),
    );
    assert_eq!(
        messages(&compound),
        [Feedback::Remb { bitrate: Bitrate(38_656), ssrcs: vec![Ssrc(0xA4B3_8285)] }]
    );
}

#[test]
#[ignore = "needs ../shared/data"]
fn shared_data_aiortcs_rtp_packets() {
    for name in ["only_padding", "only_padding_with_header_extensions"] {
        assert!(
            rtp::Packet::parse(&shared(&format!("rtcp/aiortc-rtp_{name}.bin")))
                .unwrap()
                .payload
                .is_empty()
        );
    }
    let [with_csrc, with_mid] =
        [shared("rtcp/aiortc-rtp_with_csrc.bin"), shared("rtcp/aiortc-rtp_with_sdes_mid.bin")];
    let packet = rtp::Packet::parse(&with_csrc).unwrap();
    assert_eq!(
        (packet.header.sequence_number, packet.csrc, packet.payload.len()),
        (16_082, Some(Ssrc(0xABCD_EF01)), 160)
    );
    assert_eq!(
        rtp::Packet::parse(&with_mid).unwrap().extensions.collect::<Vec<_>>(),
        [(9, &b"0"[..])]
    );
}

#[test]
fn a_tmmbr_exponent_of_63_saturates() {
    assert_eq!(rtcp::TmmbEntry { ssrc: Ssrc(0), word: u32::MAX }.bitrate(), Bitrate::MAX);
}

#[test]
fn the_descriptors_of_rfc_7741_section_4_6() {
    let picture = |bytes| Descriptor::parse(bytes).unwrap().0.picture;
    assert_eq!(picture(&[0x90, 0x80, 0x11]), Some(PictureId { value: 17, wide: false }));
    assert_eq!(picture(&[0x90, 0x80, 0x92, 0x67]), Some(PictureId::wide(4711)));
    let discardable = Codec::Vp8.inspect(&[0x30, 1], true).unwrap();
    assert!(discardable.discardable && discardable.starts_frame && !discardable.refresh_point);
    assert!(!Codec::Vp8.inspect(&[0x91, 0x80, 0x11, 0], true).unwrap().starts_frame);
}

#[test]
fn tid_and_keyidx_are_ignored_where_their_bits_are_clear() {
    let parse = |present| Descriptor::parse(&[0x80, present, 0b1010_0011]).unwrap().0;
    assert_eq!((parse(0x10).tid, parse(0x10).key_idx), (None, Some(3)));
    assert_eq!((parse(0x2F).tid, parse(0x2F).key_idx), (Some(2), None));
}

#[test]
fn max_fs_bounds_each_side_as_well_as_the_area() {
    let fits = |width, height| Resolution { width, height }.fits(1200);
    assert!(fits(640, 480) && fits(1552, 16));
    assert!(!fits(656, 480) && !fits(1568, 16));
}

proptest! {
    #![proptest_config(support::repeatable(3000))]

    #[test]
    fn whatever_rtcp_parses_is_written_back_with_the_same_meaning(
        first in 0x80..0xC0u8,
        kind in 200..208u8,
        words in prop::collection::vec(prop::array::uniform4(prop_oneof![0..4u8, any::<u8>()]), 0..12),
    ) {
        let datagram = [&[first, kind, 0, words.len() as u8], words.as_flattened()].concat();
        let mut parsed = Vec::new();
        rtcp::parse(&datagram, |packet| parsed.extend(packet));
        parsed.retain(|packet| !matches!(packet, Packet::Feedback { message: Feedback::Nack { .. }, .. }));
        if !parsed.is_empty() {
            prop_assert_eq!(packets(&written(&parsed)), parsed);
        }
    }

    #[test]
    fn a_nack_names_the_same_packets_when_read_back(first: u16, steps in prop::collection::vec(1..40u16, 1..50)) {
        let lost = steps.iter().scan(first, |number, step| { *number = number.wrapping_add(*step); Some(*number) });
        let nack = [Packet::Feedback { sender: Ssrc(1), message: Feedback::Nack { media: Ssrc(2), lost: lost.collect() } }];
        prop_assert_eq!(packets(&written(&nack)), nack);
    }

    #[test]
    fn whatever_descriptor_parses_is_written_back_with_the_same_meaning(bytes in prop::collection::vec(any::<u8>(), 0..40)) {
        let _ = (Codec::Vp8.is_long_term_reference(&bytes), Codec::Vp8.resolution(&bytes));
        if let Ok((descriptor, _)) = Descriptor::parse(&bytes) {
            let mut head = Head::new();
            descriptor.write(&mut head);
            prop_assert_eq!(Descriptor::parse(&head), Ok((descriptor, &[][..])));
        }
    }

    #[test]
    fn no_run_of_payloads_panics_the_normalizer_or_piles_up_in_it(
        codec in prop::sample::select(&[Codec::Vp8, Codec::H264, Codec::H265][..]),
        payloads in prop::collection::vec(prop::collection::vec(prop_oneof![
            // Start codes, and the headers of fragments, aggregates, parameter sets and slices.
            3 => prop::sample::select(&[0, 0, 0, 0, 1, 1, 0x7C, 0x62, 0x78, 0x60, 0x87, 0xA1, 0x47, 0x67, 0x42, 0x65, 0x26, 0x90][..]),
            1 => any::<u8>(),
        ], 0..30), 1..20),
    ) {
        let (mut normalizer, context) = (Normalizer::default(), Context::default());
        for (number, payload) in (0..).zip(payloads) {
            let header = rtp::Header { sequence_number: number, timestamp: u32::from(number / 2), ..<_>::default() };
            let payload = normalizer.repack(codec, &header, &payload).unwrap_or(payload);
            if let Ok(mut unit) = context.inspect(codec, &payload, false) {
                normalizer.verify(codec, &header, &payload, &mut unit);
            }
        }
        prop_assert!(normalizer.take_detached().len() <= 32);
    }

    #[test]
    fn extensions_are_read_back(values in prop::collection::vec((1..15u8, prop::collection::vec(any::<u8>(), 1..=16)), 0..5)) {
        let (values, mut head) = (Vec::from_iter(values.iter().map(|(id, value)| (*id, &value[..]))), Head::new());
        rtp::Header::default().write(Some(Ssrc(5)), &values, false, &mut head);
        prop_assert_eq!(Vec::from_iter(rtp::Packet::parse(&head).unwrap().extensions), values);
    }
}
