//! Reports, round-trip time, the timing of RTCP, and how compounds are read.

use std::time::Duration;

use trestle_conference::Metric;
use trestle_wire::rtcp::{Fir, ReportBlock, SenderInfo};

use crate::audio::audio_packet;
use crate::support::FeedbackKind as Kind;
use crate::support::*;

fn sender_report(ssrc: Ssrc, ntp: NtpTime, timestamp: u32) -> Packet {
    let sender_info = Some(SenderInfo { ntp, timestamp, packets: 0, octets: 0 });
    Packet::Report { ssrc, sender_info, blocks: vec![] }
}

fn sender_reports(peer: &Peer, session: u8) -> Vec<SenderInfo> {
    let packets =
        peer.rtcp.iter().filter(|datagram| datagram.session == session).flat_map(Received::rtcp);
    packets
        .filter_map(|packet| {
            if let Packet::Report { sender_info, .. } = packet { sender_info } else { None }
        })
        .collect()
}

#[test]
fn receiver_reports_tell_the_sender_its_loss_and_echo_its_last_report() {
    let mut sim = Sim::new();
    let sender = sim.silent_sender("");
    sim[sender].camera.sequence_number = 65_500;
    let (ssrc, ntp) = (sim[sender].camera.ssrc, NtpTime(0x1234_5678_9ABC_DEF0));
    sim.send_rtcp(sender, &[sender_report(ssrc, ntp, 0)]);
    for _ in 0..12 {
        let mut frame = sim.next_frame(sender);
        frame.remove(1);
        sim.send(sender, &frame);
    }
    sim.run(ms(200));
    let datagram = &sim[sender].rtcp[0];
    let [Packet::Report { sender_info: None, blocks, .. }, Packet::Cname { .. }] =
        &datagram.rtcp()[..]
    else {
        panic!("not a receiver report with a CNAME");
    };
    let expected = ReportBlock {
        ssrc,
        fraction_lost: (12 * 256 / 60) as u8,
        cumulative_lost: 12,
        highest_sequence_number: 65_560,
        jitter: 0,
        last_sender_report: 0x5678_9ABC,
        delay: (datagram.at.as_secs_f64() * 65536.0) as u32,
    };
    assert_eq!(blocks[..], [expected]);
}

#[test]
fn sender_reports_count_what_the_slot_sent() {
    let mut sim = Sim::new();
    let (sender, receiver) = sim.call_between("", "");
    sim[sender].camera.next_frame = None;
    sim.run(ms(2000));
    let (info, packets) = (sender_reports(&sim[receiver], 0).pop().unwrap(), &sim[receiver].rtp);
    let octets: usize = packets.iter().map(|packet| packet.rtp().payload.len()).sum();
    assert_eq!((info.packets as usize, info.octets as usize), (packets.len(), octets));
}

#[test]
fn the_round_trip_comes_from_any_report_block_or_from_a_reference_time() {
    let mut sim = Sim::new();
    let (sender, receiver) = sim.call_between("a=rtcp-xr:rcvr-rtt=all", "");
    sim[sender].set_rtt(ms(80));
    let (ssrc, last) = (sim.ssrc(receiver), sender_reports(&sim[receiver], 0).pop().unwrap().ntp);
    let held = (Sim::EPOCH + sim.elapsed()).seconds_since(last);
    let own = ReportBlock {
        ssrc,
        last_sender_report: last.compact(),
        delay: (held * 65536.0) as u32,
        ..<_>::default()
    };
    sim.run(ms(250));
    sim.send_rtcp(
        receiver,
        &[Packet::Report { ssrc: ME, sender_info: None, blocks: vec![<_>::default(), own] }],
    );
    sim.run(ms(2000));
    assert_eq!((sim.view(receiver).rtt_ms, sim.view(sender).rtt_ms), (Some(250.0), Some(80.0)));
}

#[test]
fn equal_capture_instants_map_alike_when_only_the_video_is_delayed() {
    let mut sim = Sim::new();
    let receiver = sim.join(&(video("recvonly", "") + &opus("recvonly")));
    let sender = sim.join(&(video("sendonly", "") + &opus("sendonly")));
    sim[sender].camera.interval = ms(20);
    // The sender's wall clock is an hour off, and its video takes 300 ms longer than its audio.
    let clock = |tick: u16| Sim::EPOCH + ms(3_600_000 + 20 * u64::from(tick));
    let mut delayed = std::collections::VecDeque::new();
    for tick in 0..250 {
        let mut video = sim[sender].camera.frame();
        if tick % 50 == 1 {
            let camera = &sim[sender].camera;
            video.push(compound(&[sender_report(camera.ssrc, clock(tick), camera.timestamp)]));
            sim.send_in(
                sender,
                1,
                compound(&[sender_report(Ssrc(7), clock(tick), 7 + 960 * u32::from(tick))]),
            );
        }
        sim.send_in(sender, 1, audio_packet(7, 111, 960, tick));
        delayed.push_back(video);
        if delayed.len() > 15 {
            sim.send(sender, &delayed.pop_front().unwrap());
        }
        sim.run(ms(20));
    }
    let first_captured = |session: u8, clock_rate: f64| {
        let report = sender_reports(&sim[receiver], session).pop().unwrap();
        let first =
            sim[receiver].rtp.iter().find(|packet| packet.session == session).unwrap().rtp();
        let ticks = report.timestamp.wrapping_sub(first.header.timestamp);
        report.ntp.seconds_since(Sim::EPOCH) - f64::from(ticks) / clock_rate
    };
    let (video, audio) = (first_captured(0, 90_000.0), first_captured(1, 48_000.0));
    assert!((video - audio).abs() < 0.001 && audio.abs() < 0.001, "{video} and {audio}");
}

#[test]
fn a_slots_clock_runs_straight_through_switches_with_no_sender_reports() {
    let mut sim = Sim::new();
    let (first, receiver) = sim.call_between("ccm fir", "");
    sim.run(ms(17));
    let second = sim.sender("ccm fir");
    for source in [second, first].repeat(10) {
        sim.run(ms(700));
        sim.pin(receiver, source);
    }
    sim[receiver].frames();
    let reports = sender_reports(&sim[receiver], 0);
    for report in &reports {
        let by_timestamp =
            f64::from(report.timestamp.wrapping_sub(reports[0].timestamp)) / 90_000.0;
        assert!((by_timestamp - report.ntp.seconds_since(reports[0].ntp)).abs() < 0.005);
    }
}

#[test]
fn regular_reports_keep_to_the_profiles_interval() {
    for (media, mean) in [
        (video("recvonly", ""), 1000),
        (video("recvonly", "trr-int 3000"), 3000),
        ("m=audio 5000 RTP/AVP 0\n".to_owned(), 4500),
        ("m=audio 5000 RTP/AVP 0\nb=AS:20\n".to_owned(), 5000),
    ] {
        let mut sim = Sim::new();
        let peer = sim.join(&media);
        sim.run(ms(200 * mean));
        let gaps: Vec<_> = sim[peer].rtcp.windows(2).map(|pair| pair[1].at - pair[0].at).collect();
        assert!(gaps.iter().all(|gap| (ms(mean / 2)..=ms(mean * 3 / 2)).contains(gap)), "{media}");
        assert!((185..215).contains(&gaps.len()), "{} reports for {media}", gaps.len());
    }
}

#[test]
fn feedback_goes_at_once_but_a_stream_of_it_keeps_to_the_rtcp_bandwidth() {
    let mut sim = Sim::new();
    let (_, receiver) = sim.call_between("", "ccm tmmbr, b=RS:2000, b=RR:6000");
    sim.run(ms(300));
    sim[receiver].rtcp.clear();
    let start = sim.elapsed();
    for _ in 0..6000 {
        sim.tell(receiver, tmmbr(5_000_000, 40));
        sim.run(ms(10));
    }
    assert_eq!(sim[receiver].rtcp[0].at - start, Duration::ZERO);
    let bits: usize =
        sim[receiver].rtcp.iter().map(|datagram| 8 * (datagram.bytes.len() + 28)).sum();
    assert!((2000..=8000).contains(&(bits / 60)), "{} bit/s", bits / 60);
}

#[test]
fn no_rtcp_is_sent_where_its_bandwidth_is_zero() {
    let mut sim = Sim::new();
    let (_, receiver) = sim.call_between("", "b=RS:0, b=RR:0");
    sim.run(ms(10_000));
    assert!(sim[receiver].rtcp.is_empty() && sim[receiver].frames().len() >= 299);
}

#[test]
fn feedback_is_sent_in_full_compounds_unless_reduced_size_was_agreed() {
    for (extra, any_alone) in [("", false), (", a=rtcp-rsize", true)] {
        let mut sim = Sim::new();
        let (sender, receiver) = sim.call_between(&format!("ccm fir{extra}"), "");
        for number in 0..10 {
            sim.tell(receiver, fir(number));
            sim.run(ms(700));
        }
        let compounds = sim[sender].rtcp.iter().map(Received::rtcp);
        let alone = compounds.filter(|packets| {
            !matches!(packets[..], [Packet::Report { .. }, Packet::Cname { .. }, ..])
        });
        assert_eq!(alone.count() > 0, any_alone);
    }
}

#[test]
fn entries_are_routed_by_their_own_ssrc_and_odd_members_spoil_nothing() {
    let mut sim = Sim::new();
    let receiver = sim.join(&video("recvonly", "ccm fir").repeat(2));
    let (first, second) = (sim.sender("ccm fir"), sim.sender("ccm fir"));
    sim.run(ms(1000));
    let ssrcs: Vec<_> = sim.view(receiver).slots.iter().map(|slot| slot.ssrc).collect();

    let unknown_type = [0x80, 0xC3, 0, 1, 1, 2, 3, 4];
    let empty_fir = [0x84, 206, 0, 2, 0, 0, 0, 1, 0, 0, 0, 0];
    let short_report = [0x81, 201, 0, 1, 0, 0, 0, 1];
    // The header names the first slot; the entries name a stranger and the second slot.
    let two_entries =
        [0x84CE_0006, 1, ssrcs[0], 99, 1 << 24, ssrcs[1], 1 << 24].map(u32::to_be_bytes);
    sim.send_in(
        receiver,
        1,
        [&unknown_type[..], &empty_fir, &short_report, two_entries.as_flattened()].concat(),
    );
    sim.run(ms(100));

    assert_eq!(sim[first].feedback(), []);
    assert_eq!(
        sim[second].feedback()[0].1,
        Feedback::Fir(Fir { ssrc: sim[second].camera.ssrc, number: 1 })
    );
    assert_eq!(
        (
            sim.count(Metric::Dropped(DropReason::Malformed)),
            sim.count(Metric::Suppressed(Kind::Fir))
        ),
        (1, 1)
    );
}

#[test]
fn a_legs_recent_feedback_is_kept_both_ways_and_runs_of_it_take_one_entry() {
    let mut sim = Sim::new();
    let (receiver, sender) = (sim.receiver("nack, ccm tmmbr"), sim.sender("ccm fir"));
    sim.run(secs(1));
    sim.tell(receiver, |ssrc| {
        Feedback::Tmmbr(trestle_wire::rtcp::TmmbEntry::new(
            ssrc,
            trestle_wire::Bitrate(9_000_000),
            40,
        ))
    });
    for _ in 0..100 {
        sim.run(ms(10));
        sim.tell(receiver, |media| Feedback::Nack { media, lost: vec![1, 2, 3] });
    }
    let mut recent = |peer: Id| {
        let leg = sim[peer].leg;
        let all = sim.call(peer, |conference, io| conference.recent_feedback(leg, io.now)).unwrap();
        Vec::from_iter(
            all.iter()
                .map(|it| format!("{} {:?} {:?} x{}", it.kind, it.outcome, it.value, it.count)),
        )
    };
    assert_eq!(
        recent(receiver),
        [
            "nack Suppressed Some(3) x100",
            "tmmbn Sent Some(8999936) x1",
            "tmmbr Heeded Some(8999936) x1"
        ]
    );
    assert_eq!(recent(sender), [""; 0]);
    sim.tell(receiver, |media| Feedback::Pli { media });
    sim.run(ms(100));
    let leg = sim[sender].leg;
    assert_eq!(
        sim.call(sender, |conference, io| conference.recent_feedback(leg, io.now)).unwrap()[0].kind,
        "fir"
    );
}
