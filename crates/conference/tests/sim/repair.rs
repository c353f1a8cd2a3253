//! Resends, parity in both directions, and key frames for a leg that cannot ask.

use proptest::prelude::*;
use trestle_conference::{Metric, Repair, Settings};
use trestle_endpoint::assembler::Assembler;
use trestle_endpoint::capture;
use trestle_endpoint::libvpx::Decoder;
use trestle_wire::fec;
use trestle_wire::payload::Codec;
use trestle_wire::payload::vp8::Descriptor;
use trestle_wire::rtcp::{ReportBlock, TransportFeedback};

use crate::support::*;
use crate::trials::*;

fn with_fec(direction: &str, feedback: &str) -> String {
    video(direction, feedback).replace("AVPF 96", "AVPF 96 98 99")
        + "a=rtpmap:98 red/90000\na=rtpmap:99 ulpfec/90000\n"
}

fn report(sim: &mut Sim, receiver: Id, loss: f64) {
    let block = ReportBlock {
        ssrc: sim.ssrc(receiver),
        fraction_lost: (loss * 256.0) as u8,
        ..<_>::default()
    };
    sim.send_rtcp(receiver, &[Packet::Report { ssrc: ME, sender_info: None, blocks: vec![block] }]);
}

#[test]
fn under_5_percent_loss_nearly_all_frames_are_decodable_in_time() {
    for (rtt, least) in [(50, 0.99), (300, 0.95)] {
        for loss in [random_loss(0.05), burst_loss(0.05)] {
            let repaired =
                lossy_link(1, BROWSER, (ms(rtt), loss), Settings::default().playout_delay);
            assert!(
                repaired.in_time >= least && repaired.top_share > 0.95,
                "{rtt} ms, {loss:?}: {repaired:?}"
            );
            // Parity is sent only where resends would not do.
            assert_eq!(repaired.overhead > 0.1, rtt == 300);
        }
    }
}

#[test]
fn a_late_packet_is_resent_only_if_later_frames_wait_for_it() {
    let mut sim = Sim::new();
    let (_, receiver) = sim.call_between("", "nack");
    let sent = std::mem::take(&mut sim[receiver].rtp);
    for (age, layer, resent) in
        [(200, 2, true), (450, 2, false), (450, 1, false), (450, 0, true), (1050, 0, false)]
    {
        let fits = |packet: &&Received| {
            packet.at + ms(age) < sim.elapsed()
                && Descriptor::parse(packet.rtp().payload).unwrap().0.tid == Some(layer)
        };
        let lost = vec![sent.iter().rfind(fits).unwrap().number()];
        sim.tell(receiver, |media| Feedback::Nack { media, lost });
        assert_eq!(
            sim[receiver].rtp.drain(..).count(),
            usize::from(resent),
            "{age} ms, layer {layer}"
        );
    }
    assert_eq!((sim.slot(receiver).packets_resent, sim.slot(receiver).resends_too_late), (2, 3));
}

#[test]
fn repair_counts_against_the_legs_rate() {
    let (mut sim, viewer, _) = call(1, BROWSER, Settings::default());
    sim.cap(viewer, |caps| caps.max_bitrate = Some(Bitrate::kbps(2000)));
    sim.run(secs(5));
    assert_eq!(sim.slot(viewer).height, Some(720));
    sim.set_path(viewer, ms(300), random_loss(0.05));
    sim.run(secs(35));
    let link = sim.view(viewer).link;
    assert!(link.fec_percent > 20.0 && link.repair_percent > 10.0, "{link:?}");
    assert!(
        (10..40).all(|second| sim.sent_rate(viewer, secs(second), secs(second + 1)) < 2_100_000.0)
    );
    assert_eq!(sim.slot(viewer).height, Some(360));

    sim.set_path(viewer, ms(300), str0m_netem::LossModel::None);
    sim.run(secs(30));
    assert_eq!((sim.view(viewer).link.fec_percent, sim.slot(viewer).height), (0.0, Some(720)));
}

#[test]
fn without_rtx_a_resend_is_the_same_packet_whether_parity_has_begun_or_ended_since() {
    let mut sim = Sim::with(1, Settings { playout_delay: ms(100), ..Settings::default() });
    let (receiver, _) = (sim.join(&with_fec("recvonly", "nack")), sim.sender(""));
    // The peer itself checks that no number ever carries two packets.
    sim[receiver].assembles = false;
    let mut changes = 0..2;
    for loss in [0.0, 0.03, 0.03].into_iter().chain([0.0; 30]) {
        let before = sim.view(receiver).link.fec_percent > 0.0;
        sim.run(ms(500));
        report(&mut sim, receiver, loss);
        sim.run(ms(200));
        if before != (sim.view(receiver).link.fec_percent > 0.0) && changes.next().is_some() {
            let lost = sim[receiver].rtp.iter().rev().take(90).map(Received::number).collect();
            sim.tell(receiver, |media| Feedback::Nack { media, lost });
        }
    }
    let types: Vec<_> =
        sim[receiver].rtp.iter().map(|packet| packet.rtp().header.payload_type).collect();
    assert_eq!((types[0], types.contains(&98), types[types.len() - 1]), (96, true, 96));
    assert!(sim.slot(receiver).packets_resent > 40 && sim.slot(receiver).fec_packets > 10);
}

#[test]
fn a_packet_with_a_send_time_is_never_resent_under_its_own_number() {
    let mut sim = Sim::new();
    let stamped = format!("goog-remb, a=extmap:2 {}", rtp::Extension::SendTime.uri());
    let (_, receiver) = sim.call_between("", &stamped);
    let last = sim[receiver].rtp.last().unwrap().clone();
    assert!(last.rtp().extensions.get(2).is_some());
    sim.run(ms(10));
    sim.tell(receiver, |media| Feedback::Nack { media, lost: vec![last.number()] });
    assert_eq!(sim.count(Metric::Resent), 0);
}

#[test]
fn a_pli_after_a_nack_for_parity_costs_no_key_frame() {
    let mut sim = Sim::with(1, Settings { playout_delay: ms(100), ..Settings::default() });
    let (receiver, sender) =
        (sim.join(&with_fec("recvonly", "nack, nack pli")), sim.sender("nack pli"));
    sim[receiver].assembles = false;
    sim.run(secs(1));
    report(&mut sim, receiver, 0.05);
    sim.run(secs(1));
    let is_parity = |packet: &&Received| {
        packet.rtp().header.payload_type == 98 && packet.rtp().payload[0] == 99
    };
    let lost = vec![sim[receiver].rtp.iter().rfind(is_parity).unwrap().number()];
    sim.tell(receiver, |media| Feedback::Nack { media, lost });
    sim.tell(receiver, pli);
    sim.run(secs(1));
    assert_eq!(sim[sender].feedback(), []);
}

#[test]
fn forced_key_frames_end_when_the_leg_learns_to_ask_or_stops_reporting() {
    for reoffers in [true, false] {
        let mut sim = Sim::new();
        let (sender, receiver) = sim.call_between("nack pli", "");
        report(&mut sim, receiver, 0.03);
        sim.run(ms(3300));
        // One is for its first report.
        assert_eq!(sim[sender].feedback().len(), 1 + 3);
        match reoffers {
            true => sim.reoffer(receiver, &video("recvonly", "nack pli")),
            false => sim.run(secs(14)),
        }
        sim[sender].feedback();
        sim.run(secs(3));
        assert_eq!(sim[sender].feedback(), []);
    }
}

#[test]
fn packets_that_gstreamer_protected_are_recovered_and_go_on_without_its_parity() {
    let tools = Tools::new();
    tools.run("gst-launch-1.0 -q videotestsrc num-buffers=90 pattern=snow ! video/x-raw,width=160,height=90 \
        ! vp8enc deadline=1 target-bitrate=800000 ! rtpvp8pay pt=96 mtu=1100 picture-id-mode=15-bit \
        ! rtpulpfecenc pt=99 percentage=100 ! rtpredenc pt=98 allow-no-red-blocks=true \
        ! rtpstreampay ! filesink location=sent");
    let packets = tools.read_packets("sent");
    let receive = |lose: bool| {
        let mut sim = Sim::new();
        let (receiver, sender) = (sim.receiver(""), sim.join(&with_fec("sendonly", "")));
        let (mut media, mut frames, mut lost) = (0, 0, 0);
        for packet in &packets {
            let rtp::Packet { header, payload, .. } = rtp::Packet::parse(packet).unwrap();
            media += usize::from(payload[0] == 96);
            if lose && payload[0] == 96 && frames > 2 && media % 11 == 0 {
                lost += 1;
            } else {
                sim.send(sender, [packet]);
            }
            frames += usize::from(header.marker);
            sim.run(ms(3));
        }
        assert_eq!(sim.source(sender).encodings[0].packets_recovered, lost);
        assert!(sim[receiver].rtp.iter().all(|packet| packet.rtp().header.payload_type == 96));
        (lost, sim[receiver].frames().into_iter().map(|frame| frame.data).collect::<Vec<_>>())
    };
    let ((_, whole), (lost, mended)) = (receive(false), receive(true));
    assert!(lost > 10 && whole.len() == 90 && mended == whole);
}

#[test]
fn a_leg_that_can_ask_for_nothing_keeps_a_picture_only_with_key_frames_at_intervals() {
    let (with, without) = (mute_receiver(1, true), mute_receiver(1, false));
    assert!(with > 10.0 && without < 1.0, "{with} and {without}");
}

/// The slot's key frame interval after each of some reports.
fn intervals(feedback: &str, quantizer_byte: u8, losses: &[f64]) -> Vec<u32> {
    let mut sim = Sim::new();
    let (receiver, sender) = (sim.receiver(feedback), sim.sender("nack pli"));
    sim[sender].camera.filler = quantizer_byte;
    let step = |loss: &f64| {
        sim.run(secs(1));
        report(&mut sim, receiver, *loss);
        sim.slot(receiver).key_frame_interval_ms.unwrap_or(0.0) as u32
    };
    losses.iter().map(step).collect()
}

#[test]
fn the_key_frame_interval_jumps_short_shortens_by_steps_and_lengthens_after_four_good_reports() {
    let steps = intervals("", 0, &[&[0.0, 0.03, 0.03, 0.03, 0.03][..], &[0.0; 20]].concat());
    let runs: Vec<_> = steps.chunk_by(|a, b| a == b).map(|run| (run[0], run.len())).collect();
    assert_eq!(
        runs,
        [(0, 1), (1000, 1), (750, 1), (500, 5), (750, 4), (1000, 4), (2000, 4), (4000, 4), (0, 1)]
    );
}

#[test]
fn the_interval_stays_long_for_a_coarse_picture_and_off_for_a_leg_that_can_ask() {
    assert_eq!(intervals("", 0xFF, &[0.03; 3]), [4000; 3]);
    assert_eq!(intervals("nack pli", 0, &[0.03; 3]), [0; 3]);
}

#[test]
fn the_quantizer_of_a_key_frame_is_read_as_libvpx_reads_it() {
    let mut seen = std::collections::HashSet::new();
    for name in ["chromium-l1t2.pcap", "chromium-l1t3.pcap", "chromium-simulcast.pcap"] {
        for (_, stream) in capture::streams(&own_capture(name), 96) {
            let mut assembler = Assembler::keeping_data();
            stream.iter().for_each(|packet| assembler.push(&packet.bytes));
            for frame in assembler.frames.iter().filter(|frame| frame.key) {
                let mut decoder = Decoder::new().unwrap();
                decoder.decode(&frame.data).unwrap();
                let ours = Codec::Vp8.coarseness(&[&[0x10][..], &frame.data].concat()).unwrap();
                assert_eq!(Some((ours * 127.0).round() as i32), decoder.quantizer());
                seen.insert(decoder.quantizer());
            }
        }
    }
    assert!(seen.len() > 3, "{seen:?}");
}

proptest! {
    #![proptest_config(cases(30))]

    #[test]
    fn wild_parity_and_wild_feedback_on_arrivals_cost_a_neighbour_no_frame(seed: u64) {
        let mut sim = Sim::with(seed, Settings::default());
        let (sender, neighbour) = sim.call_between("ccm fir", "");
        let (liar, vandal) = (sim.viewer(BROWSER, 1), sim.join(&with_fec("sendonly", "nack")));
        (sim[liar].viewer, sim[liar].assembles) = (None, false);
        let ssrc = sim.ssrc(liar);
        for _ in 0..300 {
            let mut frame = sim.next_frame(vandal);
            let mut parity = Vec::new();
            fec::protect(frame.iter().map(|packet| &packet[..]), &mut parity);
            frame.push([&sim[vandal].camera.padding()[..12], &[99], &parity].concat());
            let (r, last) = (&mut sim.rng, frame.len() - 1);
            frame[last][..2].copy_from_slice(&[0x80, 98]);
            frame[last][r.usize(12..40)] ^= r.u8(..);
            frame.swap_remove(r.usize(..last));
            let deltas = (0..r.usize(..30)).map(|_| (r.u8(..4) > 0).then(|| r.i16(..) >> r.u8(..16))).collect();
            let (reference_time, back) = (r.u32(..1 << 24) >> r.u8(..24), r.u16(..40));
            let block = ReportBlock { ssrc, fraction_lost: r.u8(..), cumulative_lost: r.i32(..) >> 8, jitter: r.u32(..), ..<_>::default() };
            let newest = sim[liar].rtp.last().and_then(|packet| packet.rtp().extensions.get(3)?.first_chunk().copied());
            let base = newest.map_or(0, u16::from_be_bytes).wrapping_sub(back);
            let message = Feedback::Transport(TransportFeedback { media: ssrc, base, reference_time, number: 0, deltas });
            sim.send(vandal, &frame);
            sim.send_rtcp(liar, &[Packet::Report { ssrc: ME, sender_info: None, blocks: vec![block] }, Packet::Feedback { sender: ME, message }]);
            sim.view(liar);
        }
        let serials = sim[neighbour].frames().iter().map(Camera::serial_of).collect::<Vec<_>>();
        prop_assert_eq!(serials, Vec::from_iter(62..=sim[sender].camera.serial));
        prop_assert!(sim.count(Metric::Repair(Repair::ParityReceived)) > 0);
    }
}
