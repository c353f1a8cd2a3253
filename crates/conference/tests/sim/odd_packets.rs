//! RTP and RTCP that bends the rules, or keeps to the unusual ones, as real devices send it.

use trestle_conference::Metric;
use trestle_wire::rtcp::{ReportBlock, SenderInfo};

use crate::support::*;

/// Sends 60 frames, each changed by `bend`. All must arrive, with nothing asked of the sender.
#[track_caller]
fn survives(
    feedback: &str,
    mut bend: impl FnMut(&mut Vec<Vec<u8>>, &mut Sim, Id),
) -> (Sim, Id, Id) {
    let mut sim = Sim::new();
    let receiver = sim.receiver("");
    let sender = sim.join(
        &video("sendonly", &format!("nack, ccm fir, {feedback}")).replace("AVPF 96", "AVPF 96 97"),
    );
    for _ in 0..60 {
        let mut frame = sim.next_frame(sender);
        bend(&mut frame, &mut sim, sender);
        sim.send(sender, &frame);
    }
    let serials = sim[receiver].frames().iter().map(Camera::serial_of).collect::<Vec<_>>();
    assert_eq!((serials, sim[sender].feedback()), (Vec::from_iter(1..=60), vec![]));
    (sim, sender, receiver)
}

const RTX: &str = "a=rtpmap:97 rtx/90000, a=fmtp:97 apt=96";

fn as_rtx(original: &[u8], feed: &mut Feed) -> Vec<u8> {
    let packet = rtp::Packet::parse(original).unwrap();
    feed.0.timestamp = packet.header.timestamp;
    feed.packet(0, packet.header.marker, &[&original[2..4], packet.payload].concat())
}

#[test]
fn the_padding_bit_with_a_count_of_zero_means_no_padding() {
    let (sim, _, receiver) =
        survives("", |frame, _, _| frame.iter_mut().for_each(|packet| packet[0] |= 0x20));
    assert!(sim[receiver].rtp.iter().all(|packet| packet.rtp().payload.len() == 1000));
}

#[test]
fn header_extensions_of_other_shapes_are_left_behind() {
    let onvif = [&[0xAB, 0xAC, 0, 3][..], &[7; 12]].concat();
    for extension in [
        &onvif[..],
        &[0xBE, 0xDE, 0, 2, 0x10, 9, 0, 0, 0, 0x20, 9, 0],
        &[0x10, 0, 0, 1, 5, 0, 0, 0],
    ] {
        let (sim, _, receiver) = survives("", |frame, _, _| {
            frame[0][0] |= 0x10;
            frame[0].splice(12..12, extension.iter().copied());
        });
        assert!(sim[receiver].rtp.iter().all(|packet| packet.rtp().extensions.count() == 0));
    }
}

#[test]
fn data_under_another_payload_type_takes_no_pictures_number() {
    for ahead in [0, 1] {
        survives("", |frame, _, _| {
            let mut data = frame[1 + ahead][..20].to_vec();
            data[1] = 50;
            frame.insert(2, data);
        });
    }
}

#[test]
fn a_resend_that_nobody_asked_for_may_bring_the_newest_packet() {
    for original_follows in [false, true] {
        let mut feed = Feed::new(97, 99);
        survives(RTX, |frame, _, _| {
            let resend = as_rtx(&frame[2], &mut feed);
            frame.splice(2..3 - usize::from(original_follows), [resend]);
        });
    }
}

#[test]
fn probes_with_very_old_packets_are_no_restart() {
    let mut feed = Feed::new(97, 99);
    let (sim, sender, _) = survives(RTX, |frame, _, _| {
        let newest = u16::from_be_bytes([frame[0][2], frame[0][3]]);
        for behind in [600, 3000, 10_000].into_iter().flat_map(|behind| (behind..behind + 5).rev())
        {
            let mut old = frame[0].clone();
            old[2..4].copy_from_slice(&newest.wrapping_sub(behind).to_be_bytes());
            old[4] = old[4].wrapping_sub(1);
            frame.push(as_rtx(&old, &mut feed));
        }
    });
    let encoding = sim.source(sender).encodings.remove(0);
    assert_eq!((encoding.packets, encoding.packets_lost), (300, 0));
}

#[test]
fn a_stream_goes_on_after_any_number_of_lost_frames_or_any_run_of_padding() {
    for (lost, padding) in [(254, 0), (255, 0), (256, 0), (0, 5000)] {
        let mut sim = Sim::new();
        let (receiver, sender) = (sim.receiver(""), sim.silent_sender(""));
        let (mut feed, mut picture) = (Feed::new(96, 7), 0u16);
        let mut key_frame = |feed: &mut Feed| {
            picture += 1;
            let [high, low] = (picture | 0x8000).to_be_bytes();
            feed.packet(300, true, &[0x90, 0x80, high, low, 0, 0, 0, 0x9D, 1, 0x2A, 16, 0, 16, 0])
        };
        sim[receiver].assembles = false;
        sim.send(sender, [&key_frame(&mut feed)]);
        (0..lost).for_each(|_| drop(key_frame(&mut feed)));
        for _ in 0..padding {
            feed.0.sequence_number = feed.0.sequence_number.wrapping_add(299);
            sim.send(sender, [&feed.packet(0, false, &[])]);
        }
        sim.run(secs(1));
        sim.send(sender, [&key_frame(&mut feed)]);
        sim.run(ms(100));
        assert_eq!(sim[receiver].rtp.len(), 2, "{lost}, {padding}");
    }
}

#[test]
fn a_late_packet_of_a_sender_without_markers_restarts_nothing() {
    let mut sim = Sim::new();
    let (receiver, sender) = (sim.receiver(""), sim.silent_sender("nack pli"));
    (sim[sender].camera.packets, sim[receiver].assembles) = ([1; 4], false);
    let mut frames = Vec::from_iter((0..20).map(|_| sim[sender].camera.frame()));
    frames.swap(10, 11);
    for mut frame in frames {
        frame[0][1] &= 0x7F;
        sim.send(sender, &frame[..]);
        sim.run(ms(33));
    }
    sim.run(secs(1));
    let sent = sim.source(sender).encodings[0].packets as usize;
    assert_eq!((sim[receiver].rtp.len(), sim[sender].feedback()), (sent, vec![]));
}

#[test]
fn vp8_packets_of_two_or_three_bytes_are_media() {
    let mut sim = Sim::new();
    let (receiver, sender, mut feed) = (sim.receiver(""), sim.silent_sender(""), Feed::new(96, 7));
    let payloads: [&[u8]; 5] = [
        &[0x10, 0, 0, 0, 0x9D, 1, 0x2A, 16, 0, 16, 0],
        &[0, 5],
        &[0x10, 1, 0],
        &[0, 0, 7],
        &[0, 9],
    ];
    for (payload, (ticks, marker)) in
        payloads.iter().zip([(0, false), (0, true), (3000, false), (0, false), (0, true)])
    {
        sim.send(sender, [&feed.packet(ticks, marker, payload)]);
    }
    assert!(sim[receiver].rtp.iter().map(|packet| packet.rtp().payload).eq(payloads));
}

fn sender_report(ssrc: Ssrc, ntp: NtpTime, timestamp: u32) -> Packet {
    let sender_info = Some(SenderInfo { ntp, timestamp, packets: 0, octets: 0 });
    Packet::Report { ssrc, sender_info, blocks: vec![] }
}

/// By how many ticks the bridge's last sender report differs from the slot's last packet before it.
fn report_error(peer: &Peer) -> i32 {
    let reports = peer
        .rtcp
        .iter()
        .flat_map(|datagram| datagram.rtcp().into_iter().map(|packet| (datagram.at, packet)));
    let (at, info) = reports
        .filter_map(|(at, packet)| match packet {
            Packet::Report { sender_info, .. } => Some((at, sender_info?)),
            _ => None,
        })
        .next_back()
        .unwrap();
    let last = peer.rtp.iter().rfind(|packet| packet.at <= at).unwrap();
    info.timestamp.wrapping_sub(last.rtp().header.timestamp) as i32
}

#[test]
fn a_report_counts_though_the_last_member_of_its_compound_is_a_byte_short() {
    let mut sim = Sim::new();
    let (sender, _) = sim.call_between("", "");
    let (ssrc, ntp) = (sim[sender].camera.ssrc, NtpTime(7 << 32));
    let mut datagram =
        compound(&[sender_report(ssrc, ntp, 0), Packet::Cname { ssrc, cname: "cam".into() }]);
    datagram.pop();
    sim.send(sender, [&datagram]);
    sim.run(secs(2));
    let echoes = |packet: Packet| matches!(packet, Packet::Report { blocks, .. } if blocks.iter().any(|block| block.last_sender_report == ntp.compact()));
    assert!(sim[sender].rtcp.last().unwrap().rtcp().into_iter().any(echoes));
}

#[test]
fn a_sender_report_with_a_wild_timestamp_is_not_believed() {
    let mut sim = Sim::new();
    let (receiver, sender) = (sim.receiver(""), sim.silent_sender(""));
    sim.send_rtcp(sender, &[sender_report(sim[sender].camera.ssrc, Sim::EPOCH, 2_269_117_121)]);
    sim.send_frames(sender, 90);
    assert!((0..3100).contains(&report_error(&sim[receiver])));
}

#[test]
fn viewers_go_on_when_a_senders_clock_steps_and_the_reports_still_agree() {
    for step in [-2.0, 6.0, -0.1, 3.0, 11_000.0, 28_800.0] {
        let mut sim = Sim::new();
        let (receiver, sender) = (sim.receiver(""), sim.silent_sender(""));
        for step in [0.0, step] {
            let camera = &mut sim[sender].camera;
            camera.timestamp = camera.timestamp.wrapping_add((step * 90_000.0) as i64 as u32);
            sim.send_frames(sender, 30);
            let report = sender_report(
                sim[sender].camera.ssrc,
                Sim::EPOCH + sim.elapsed(),
                sim[sender].camera.timestamp,
            );
            sim.send_rtcp(sender, &[report]);
            sim.send_frames(sender, 60);
        }
        assert_eq!(sim[receiver].frames().len(), 180, "{step}");
        assert!(
            sim[receiver].timestamp_steps().iter().all(|ticks| [0, 3000].contains(ticks)),
            "{step}"
        );
        assert!((0..3100).contains(&report_error(&sim[receiver])), "{step}");
    }
}

#[test]
fn a_sender_that_sleeps_for_half_the_range_of_its_clock_goes_on() {
    let mut sim =
        Sim::with(1, trestle_conference::Settings { leg_timeout: secs(30_000), ..<_>::default() });
    let (receiver, sender) = (sim.receiver("b=RS:0, b=RR:0"), sim.silent_sender("b=RS:0, b=RR:0"));
    sim.send_frames(sender, 8);
    sim.run(secs(28_800));
    sim[sender].camera.timestamp = sim[sender].camera.timestamp.wrapping_add(28_800 * 90_000);
    sim.send_frames(sender, 8);
    assert_eq!(sim[receiver].frames().len(), 16);
}

#[test]
fn a_negative_count_of_lost_packets_is_no_loss_and_duplicates_go_out_once() {
    let (mut sim, sender, receiver) = survives("", |frame, _, _| frame.push(frame[0].clone()));
    assert_eq!(sim.count(Metric::Dropped(DropReason::Duplicate)), 60);
    for cumulative_lost in [0, -2, 0, -2, 0] {
        let block = ReportBlock { ssrc: sim.ssrc(receiver), cumulative_lost, ..<_>::default() };
        sim.send_rtcp(
            receiver,
            &[Packet::Report { ssrc: ME, sender_info: None, blocks: vec![block] }],
        );
        sim.send_frames(sender, 30);
    }
    let link = sim.view(receiver).link;
    assert!(link.limited_by.is_none() && link.loss_percent < Some(1.0), "{link:?}");
    assert_eq!(sim.source(sender).encodings[0].packets_lost, 0);
}

#[test]
fn the_spare_symbols_of_transport_feedback_are_no_loss() {
    let mut parsed = Vec::new();
    let datagram = [
        0xAF, 205, 0, 6, 0, 0, 0, 1, 0, 0, 0, 2, 0, 9, 0, 3, 0x7F, 0xFF, 0xFF, 0, 0xB8, 0, 4, 4, 4,
        0, 0, 3,
    ];
    trestle_wire::rtcp::parse(&datagram, |packet| parsed.push(packet.unwrap()));
    assert!(
        matches!(&parsed[..], [Packet::Feedback { message: Feedback::Transport(feedback), .. }] if feedback.deltas == [Some(4); 3])
    );
}

#[test]
fn a_packet_from_before_the_last_key_frame_is_resent_as_it_was() {
    let (mut sim, sender, receiver) = survives("", |_, _, _| {});
    sim.send_frames(sender, 1);
    let lost = sim[receiver].rtp.last().unwrap().clone();
    sim[sender].camera.key_due = true;
    sim.send_frames(sender, 4);
    sim.tell(receiver, |media| Feedback::Nack { media, lost: vec![lost.number()] });
    assert_eq!(sim[receiver].rtp.last().unwrap().bytes, lost.bytes);
}
