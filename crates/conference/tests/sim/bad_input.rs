//! Whatever one leg sends, nothing panics and the others never notice.

use proptest::prelude::*;
use trestle_conference::{Metric, Settings};
use trestle_wire::rtcp::{LayerIndex, Lrr, ReportBlock, SenderInfo, TmmbEntry, TradeOff, Vbcm};

use crate::support::*;

#[test]
fn malformed_packets_are_counted_and_dropped() {
    let mut sim = Sim::new();
    let (sender, receiver) = sim.call_between("", "");
    let header = |first: u8| [&[first, 96, 0, 0, 0, 0, 0, 0][..], &[9; 4]].concat();
    let junk = [
        vec![],
        vec![0x80, 96, 0],
        header(0x40),
        header(0x8F),
        [header(0x90), vec![0xBE, 0xDE, 0, 9]].concat(),
        [header(0xA0), vec![1, 200]].concat(),
        [header(0x80), vec![0x90, 0x80]].concat(),
        vec![0x80, 200, 0, 50, 0, 0, 0, 1],
    ];
    sim.send(sender, &junk);
    sim.run(ms(1000));
    assert_eq!(sim.count(Metric::Dropped(DropReason::Malformed)), junk.len() as u64);
    assert_eq!(sim[receiver].frames().len(), 30);
}

#[test]
fn the_bridges_own_packets_are_not_taken_back_in() {
    let mut sim = Sim::new();
    let (_, receiver) = sim.call_between("", "");
    let mirror = sim.silent_sender("");
    let own = sim[receiver].rtp[0].bytes.clone();
    sim.send(mirror, [&own]);
    assert_eq!((sim.count(Metric::Dropped(DropReason::Loop)), sim.source(mirror).live), (1, false));
}

#[test]
fn a_flood_of_feedback_is_cut_off() {
    let mut sim = Sim::new();
    let (_, receiver) = sim.call_between("", "");
    (0..5000).for_each(|_| sim.tell(receiver, pli));
    assert_eq!(sim.count(Metric::Dropped(DropReason::FeedbackFlood)), 3000);
}

/// Well-formed RTCP about the right streams, with any values in it.
fn wild_rtcp(rng: &mut fastrand::Rng, slot: Ssrc, own: Ssrc) -> Packet {
    let mut r = rng.fork();
    let bytes: Vec<u8> = (0..rng.usize(..6)).map(|_| rng.u8(..)).collect();
    let index = |temporal| LayerIndex { temporal, layer: 0 };
    let message = match rng.u8(..13) {
        0 => Feedback::Nack { media: slot, lost: (0..20).map(|_| r.u16(..)).collect() },
        1 => Feedback::Sli { media: slot, first: 0, number: 0, picture: r.u8(..64) },
        2 => Feedback::Rpsi { media: slot, payload_type: 96, bits: bytes },
        3 => Feedback::Tmmbr(TmmbEntry { ssrc: slot, word: r.u32(..) >> r.u8(..8) }),
        4 => Feedback::Tmmbn(vec![TmmbEntry { ssrc: slot, word: r.u32(..) }]),
        5 => Feedback::Tstr(TradeOff { ssrc: slot, number: r.u8(..), index: r.u8(..32) }),
        6 => Feedback::Vbcm(Vbcm { ssrc: slot, number: r.u8(..), payload_type: 96, octets: bytes }),
        7 => {
            let current = r.bool().then(|| index(r.u8(..8)));
            Feedback::Lrr(Lrr {
                ssrc: slot,
                number: r.u8(..),
                payload_type: 96,
                target: index(r.u8(..8)),
                current,
            })
        }
        8 => Feedback::Remb { bitrate: Bitrate(r.u64(..) >> r.u8(..64)), ssrcs: vec![slot] },
        9 => return Packet::Bye { ssrcs: vec![own] },
        10 => fir(r.u8(..))(slot),
        _ => {
            let info =
                SenderInfo { ntp: NtpTime(r.u64(..)), timestamp: r.u32(..), packets: 0, octets: 0 };
            let block = ReportBlock {
                ssrc: slot,
                last_sender_report: r.u32(..),
                delay: r.u32(..),
                ..<_>::default()
            };
            return Packet::Report { ssrc: own, sender_info: Some(info), blocks: vec![block] };
        }
    };
    Packet::Feedback { sender: own, message }
}

proptest! {
    #![proptest_config(cases(100))]

    #[test]
    fn a_leg_that_sends_damaged_media_and_wild_feedback_costs_its_neighbour_no_frame(seed: u64) {
        let mut sim = Sim::with(seed, Settings::default());
        let everything = format!("{ALL_FEEDBACK}, ack rpsi");
        let (sender, neighbour) = sim.call_between(&everything, "");
        let (vandal, victim) = (sim.join(&video("sendrecv", &everything)), sim.receiver(&everything));
        sim.pin(victim, vandal);
        sim[victim].assembles = false;
        let (slot, own) = (sim.ssrc(vandal), sim[vandal].camera.ssrc);
        for _ in 0..150 {
            let mut datagrams = sim.next_frame(vandal);
            datagrams.extend((0..3).map(|_| compound(&[wild_rtcp(&mut sim.rng, slot, own)])));
            for datagram in &mut datagrams {
                let (place, len) = (sim.rng.usize(..30), datagram.len());
                match sim.rng.u8(..12) {
                    0 => datagram.truncate(place),
                    1 | 2 => datagram[place % len] ^= 1 << sim.rng.u8(..8),
                    _ => {}
                }
            }
            sim.rng.shuffle(&mut datagrams);
            sim.send(vandal, &datagrams);
            sim.view(vandal);
        }
        let last = sim[neighbour].frames().iter().map(Camera::serial_of).collect::<Vec<_>>();
        prop_assert_eq!(last, Vec::from_iter(62..=sim[sender].camera.serial));
    }
}

#[test]
fn a_sender_that_repeats_one_number_under_new_timestamps_takes_over_only_once() {
    let mut sim = Sim::new();
    let sender = sim.join(&opus("sendonly"));
    let packet =
        |n: u16| [&[0x80, 111, 0, 1, 0, 0][..], &n.to_be_bytes(), &[9; 4], &[0xFC]].concat();
    sim.send(sender, &(0..500).map(packet).collect::<Vec<_>>());
    sim.run(ms(1100));
    sim.send(sender, [&packet(500)]);
    assert_eq!(sim.source(sender).encodings[0].packets, 2);
}

/// Stamped anew, a second copy would be another packet under the same SRTP nonce.
#[test]
fn a_late_packet_that_starts_a_slot_is_sent_once() {
    let mut sim = Sim::new();
    let (receiver, sender) = (sim.receiver(""), sim.silent_sender(""));
    let mut key_frame = sim.next_frame(sender);
    key_frame.rotate_left(1);
    sim.send(sender, &key_frame);
    sim.run(ms(20));
    assert_eq!(sim[receiver].rtp.len(), key_frame.len());
}
