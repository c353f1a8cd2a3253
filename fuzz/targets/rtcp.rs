//! RTCP: whatever is read can be written, and then reads the same.
#![no_main]

use std::collections::BTreeSet;

use trestle_fuzz::seeds;
use trestle_wire::rtcp::{self, Feedback, Packet};
use trestle_wire::{Bitrate, rtp};

libfuzzer_sys::fuzz_target!(init: seeds::plant(seeds()), |datagram: &[u8]| {
    rtcp::parse(datagram, |packet| packet.into_iter().for_each(check));
});

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    let captured = seeds::captured().into_iter().filter(|datagram| rtp::is_rtcp(datagram));
    let blank = |kind, count: u8| [&[0x80 | count, kind, 0, 8][..], &[0; 32]].concat();
    let every_kind = (200..=207).flat_map(move |kind| (0..16).map(move |count| blank(kind, count)));
    captured.take(100).chain(every_kind)
}

fn check(packet: Packet) {
    let (mut written, mut again) = (Vec::new(), Vec::new());
    packet.write(&mut written);
    rtcp::parse(&written, |packet| again.push(packet.unwrap()));
    match &packet {
        // Replacing what is not UTF-8 can make it too long for its item.
        Packet::Cname { cname, .. } if cname.len() > 255 => return,
        // A rate too high for 64 bits is read as the highest, which is written rounded down.
        Packet::Feedback { message: Feedback::Remb { bitrate: Bitrate::MAX, .. }, .. } => return,
        // A number that is named twice may be written once.
        Packet::Feedback { message: Feedback::Nack { .. }, .. } => {
            return assert_eq!(lost(&again[0]), lost(&packet));
        }
        Packet::Feedback { message: Feedback::Vbcm(vbcm), .. } => _ = vbcm.messages().count(),
        Packet::Feedback { message: Feedback::Tmmbr(entry), .. } => {
            let encoded = rtcp::TmmbEntry::new(entry.ssrc, entry.bitrate(), entry.overhead());
            assert!(encoded.bitrate() == entry.bitrate() || entry.bitrate() == Bitrate::MAX);
        }
        _ => {}
    }
    assert_eq!(again, [packet]);
}

fn lost(packet: &Packet) -> BTreeSet<u16> {
    match packet {
        Packet::Feedback { message: Feedback::Nack { lost, .. }, .. } => {
            lost.iter().copied().collect()
        }
        _ => BTreeSet::new(),
    }
}
