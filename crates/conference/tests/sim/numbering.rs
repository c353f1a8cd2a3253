//! A slot's numbers run on unbroken through thinning, switching, loss and restarts.

use trestle_conference::Metric;

use trestle_conference::view::SlotState;

use crate::support::*;

/// A call in which the test sends each frame, with one whole pattern sent.
fn call(cap: impl Into<Option<u8>>) -> (Sim, Id, Id) {
    let mut sim = Sim::new();
    let (receiver, sender) = (sim.receiver("nack"), sim.silent_sender("nack, ccm fir"));
    sim.cap_layer(receiver, cap);
    sim.send_frames(sender, 8);
    sim[receiver].frames();
    (sim, sender, receiver)
}

fn missing(sim: &Sim, receiver: Id) -> usize {
    sim[receiver].assembler.missing().count()
}

#[test]
fn every_counter_rises_by_one_over_a_thousand_source_switches() {
    let mut sim = Sim::new();
    let receiver = sim.receiver("");
    let senders = [Ids::Wide, Ids::Narrow, Ids::Wide].map(|ids| {
        sim.run(ms(11));
        let sender = sim.sender("ccm fir");
        (sim[sender].camera.ids, sim[sender].camera.packets, sim[sender].camera.packet_len) =
            (ids, [2; 4], 0);
        sender
    });
    sim.run(ms(100));
    for switch in 1..=1000 {
        let (cap, span) = (sim.rng.u8(0..=2), sim.rng.u64(200..300));
        sim.pin(receiver, senders[switch % 3]);
        sim.cap_layer(receiver, cap);
        sim.run(ms(span));
    }
    let frames = sim[receiver].frames();
    let switches: Vec<_> = frames.windows(2).filter(|pair| pair[0].csrc != pair[1].csrc).collect();
    assert_eq!(switches.len(), 1000);
    for pair in switches {
        let [before, after] = [0, 1].map(|index| pair[index].descriptor.key_idx.unwrap());
        assert!(pair[1].key && after == (before + 1) % 32);
        assert!((90..90 * 200).contains(&pair[1].timestamp.wrapping_sub(pair[0].timestamp)));
    }
}

#[test]
fn the_old_source_flows_until_the_new_ones_key_frame() {
    let mut sim = Sim::new();
    let (old, receiver) = sim.call_between("", "");
    let new = sim.sender("");
    sim.run(ms(100));
    sim.pin(receiver, new);
    sim.run(ms(1000));
    let csrc = |sim: &Sim, id| Some(sim[id].camera.ssrc);
    let frames = sim[receiver].frames();
    assert!(frames.len() > 30 && frames.iter().all(|frame| frame.csrc == csrc(&sim, old)));

    sim[new].camera.key_due = true;
    sim.run(ms(200));
    let frames = sim[receiver].frames();
    let first = frames.iter().position(|frame| frame.csrc == csrc(&sim, new)).unwrap();
    assert!(frames[first].key && frames[first..].iter().all(|frame| frame.csrc == csrc(&sim, new)));
}

/// The old source is half-way through a frame when the new one's key frame comes.
fn switch_in_mid_frame() -> (Sim, Id, Id, Vec<Vec<u8>>) {
    let (mut sim, old, receiver) = call(None);
    let new = sim.sender("ccm fir");
    sim.run(ms(10));
    let mut frame = sim.next_frame(old);
    let rest = frame.split_off(4);
    sim.send(old, &frame);
    sim.pin(receiver, new);
    sim.run(ms(30));
    (sim, old, receiver, rest)
}

#[test]
fn a_switch_waits_a_moment_for_the_old_frame_to_end() {
    let (mut sim, old, receiver, rest) = switch_in_mid_frame();
    sim.send(old, &rest);
    assert!(sim[receiver].frames().iter().map(|frame| frame.key).eq([false, true]));
}

#[test]
fn a_frame_cut_short_by_a_switch_leaves_a_hole_and_its_late_packets_are_dropped() {
    let (mut sim, old, receiver, rest) = switch_in_mid_frame();
    sim.run(ms(100));
    assert_eq!(missing(&sim, receiver), 1);
    let sent = sim[receiver].rtp.len();
    sim.send(old, &rest);
    assert_eq!(sim[receiver].rtp.len(), sent);
    assert!(sim[receiver].frames_despite_loss()[0].key);
}

#[test]
fn a_switch_starts_from_a_key_frame_whose_first_packet_came_late() {
    let mut sim = Sim::new();
    let (receiver, sender) = (sim.receiver(""), sim.silent_sender(""));
    let key = sim.next_frame(sender);
    sim.send(sender, &key[1..]);
    sim.send_frames(sender, 2);
    assert_eq!(sim[receiver].rtp.len(), 0);
    sim.send(sender, &key[..1]);
    assert_eq!(layers(&sim[receiver].frames()), [0, 2, 1]);
}

#[test]
fn a_resent_base_packet_goes_out_under_its_own_number() {
    let (mut sim, sender, receiver) = call(1);
    let mut base = sim.next_frame(sender);
    let lost = base.remove(3);
    sim.send(sender, &base);
    sim.send_frames(sender, 2);
    assert_eq!(missing(&sim, receiver), 1);
    sim.send(sender, [&lost]);
    assert_eq!(layers(&sim[receiver].frames()), [0, 1]);
}

#[test]
fn a_hole_inside_a_withheld_frame_leaves_none() {
    for lost in [0..1, 1..3, 3..4] {
        let (mut sim, sender, receiver) = call(1);
        sim.send_frames(sender, 1);
        let mut withheld = sim.next_frame(sender);
        let late: Vec<_> = withheld.drain(lost).collect();
        sim.send(sender, &withheld);
        sim.send_frames(sender, 1);
        sim.send(sender, &late);
        assert_eq!(layers(&sim[receiver].frames()), [0, 1]);
    }
}

#[test]
fn whole_lost_frames_leave_no_hole_if_the_base_index_shows_that_they_were_withheld() {
    let (mut sim, sender, receiver) = call(0);
    sim.send_frames(sender, 1);
    (0..3).for_each(|_| drop(sim.next_frame(sender)));
    sim.send_frames(sender, 1);
    assert_eq!(layers(&sim[receiver].frames()), [0, 0]);
}

#[test]
fn a_hole_that_turns_out_to_hold_a_withheld_frame_is_filled_with_padding() {
    let (mut sim, sender, receiver) = call(1);
    sim.send_frames(sender, 1);
    let late = sim.next_frame(sender);
    sim.send_frames(sender, 1);
    assert_eq!(missing(&sim, receiver), 4);
    sim.send(sender, &late);
    assert_eq!(layers(&sim[receiver].frames()), [0, 1]);
    assert_eq!(
        sim[receiver].rtp.iter().filter(|packet| packet.rtp().payload.is_empty()).count(),
        4
    );
}

#[test]
fn nothing_drifts_over_200_000_packets_however_the_picture_id_is_written() {
    for ids in [Ids::Absent, Ids::Narrow, Ids::Wide, Ids::Growing] {
        let mut sim = Sim::new();
        let (receiver, sender) = (sim.receiver(""), sim.sender(""));
        let camera = &mut sim[sender].camera;
        (camera.ids, camera.picture, camera.timestamp, camera.packet_len) =
            (ids, 100, u32::MAX - 90_000, 0);
        let mut offsets = std::collections::HashSet::new();
        while sim[sender].camera.serial < 40_000 {
            let cap = sim.rng.u8(0..=2);
            sim.cap_layer(receiver, cap);
            sim.run(ms(3000));
            let frames = sim[receiver].frames();
            assert!(frames.len() >= 22, "{ids:?}");
            offsets.extend(
                frames.iter().map(|f| f.timestamp.wrapping_sub(Camera::serial_of(f) * 3000)),
            );
            sim[receiver].rtp.clear();
        }
        assert_eq!(offsets.len(), 1);
    }
}

#[test]
fn padding_is_not_forwarded_leaves_no_hole_and_is_not_asked_for() {
    let (mut sim, sender, receiver) = call(None);
    for _ in 0..8 {
        let padding = [sim[sender].camera.padding(), sim[sender].camera.padding()];
        sim.send(sender, &padding);
        sim.send_frames(sender, 1);
    }
    assert_eq!(sim[receiver].frames().len(), 8);
    assert!(sim[receiver].rtp.iter().all(|packet| !packet.rtp().payload.is_empty()));
    assert_eq!(sim[sender].feedback(), []);
    assert_eq!(sim.source(sender).encodings[0].packets_lost, 0);
}

#[test]
fn lost_padding_leaves_no_hole_either() {
    let (mut sim, sender, receiver) = call(None);
    sim[sender].camera.padding();
    sim.send_frames(sender, 2);
    assert_eq!(sim[receiver].frames().len(), 2);
}

#[test]
fn viewers_resume_with_unbroken_numbers_when_a_sender_restarts_or_jumps() {
    let changes: [fn(&mut Camera); 6] = [
        |camera| (camera.ssrc, camera.sequence_number) = (Ssrc(77), 5),
        |camera| camera.sequence_number = camera.sequence_number.wrapping_add(20_000),
        |camera| camera.sequence_number = camera.sequence_number.wrapping_sub(100),
        // With a packet missing, nothing shows that the pictures go on.
        |camera| (camera.padding(), camera.timestamp = camera.timestamp.wrapping_add(1 << 30)).1,
        |camera| (camera.frame(), camera.picture = camera.picture.wrapping_add(9000)).1,
        |camera| (camera.frame(), camera.base = camera.base.wrapping_add(90)).1,
    ];
    for (index, change) in changes.into_iter().enumerate() {
        // A sender that starts with a key frame loses nothing; one that does not is asked for one.
        for (feedback, starts_with_key, least_frames) in [("", true, 60), ("ccm fir", false, 48)] {
            let mut sim = Sim::new();
            let (sender, receiver) = sim.call_between(feedback, "");
            change(&mut sim[sender].camera);
            sim[sender].camera.key_due = starts_with_key;
            sim.run(ms(2000));
            let frames = sim[receiver].frames();
            assert!(
                frames.len() >= least_frames && frames[0].key,
                "change {index}: {} frames",
                frames.len()
            );
            let span = frames.last().unwrap().timestamp.wrapping_sub(frames[0].timestamp);
            assert!(span <= 2 * 90_000);
        }
    }
}

#[test]
fn a_stream_that_has_lost_nothing_goes_on_whatever_its_other_counters_do() {
    let changes: [fn(&mut Camera); 4] = [
        |camera| camera.timestamp = camera.timestamp.wrapping_add(1 << 30),
        |camera| camera.timestamp = camera.timestamp.wrapping_sub(1 << 20),
        |camera| camera.picture = camera.picture.wrapping_add(9000),
        |camera| camera.base = camera.base.wrapping_add(90),
    ];
    for change in changes {
        let mut sim = Sim::new();
        let (sender, receiver) = sim.call_between("ccm fir", "");
        change(&mut sim[sender].camera);
        sim.run(ms(2000));
        assert_eq!((sim[receiver].frames().len(), sim[sender].feedback()), (60, vec![]));
    }
}

#[test]
fn two_senders_on_one_port_do_not_make_it_flap() {
    let mut sim = Sim::new();
    let (sender, receiver) = sim.call_between("ccm fir", "");
    let mut intruder = Camera::new(&mut sim.rng);
    for _ in 0..300 {
        intruder.key_due = true;
        sim.send(sender, &intruder.frame());
        sim.run(intruder.interval);
    }
    let frames = sim[receiver].frames();
    assert!(
        frames.len() >= 299
            && frames.iter().all(|f| f.csrc == Some(sim[sender].camera.ssrc) && !f.key)
    );
    assert_eq!(sim.count(Metric::Dropped(DropReason::Foreign)), 300 * 8);
}

#[test]
fn numbers_start_low_and_stand_still_while_a_slot_is_on_hold() {
    let mut sim = Sim::new();
    let (_, receiver) = sim.call_between("ccm fir", "");
    assert!(sim[receiver].rtp[0].number() < 32_768);
    sim.reoffer(receiver, &video("inactive", ""));
    sim.run(ms(5000));
    assert_eq!(sim[receiver].frames(), []);
    sim.reoffer(receiver, &video("recvonly", ""));
    sim.run(ms(500));
    assert!(sim[receiver].frames()[0].key);
}

#[test]
fn packets_that_outgrow_the_mtu_are_sent_whole_and_counted() {
    let (mut sim, sender, receiver) = call(None);
    sim[sender].camera.packet_len = 1460;
    let frame = sim.next_frame(sender);
    assert_eq!(frame[0].len(), 1472);
    sim.send(sender, &frame);
    assert_eq!(sim[receiver].frames()[0].data.len(), 8 * (1460 - 6));
    assert_eq!(sim.count(Metric::Oversize), 8);
}

#[test]
fn payload_types_are_mapped_between_legs() {
    let mut sim = Sim::new();
    let receiver = sim.join("m=video 5000 RTP/AVP 120\na=rtpmap:120 vp8/90000\na=recvonly\n");
    sim.sender("");
    sim.run(ms(100));
    let headers: Vec<_> = sim[receiver].rtp.iter().map(|packet| packet.rtp().header).collect();
    assert!(
        headers.len() > 8
            && headers.iter().all(|h| h.payload_type == 120 && h.ssrc == sim.ssrc(receiver))
    );
}

#[test]
fn a_picture_id_that_stands_still_hides_no_lost_frame() {
    let mut sim = Sim::new();
    let (receiver, sender) = (sim.receiver(""), sim.silent_sender("ccm fir"));
    sim[sender].camera.set_pattern(Pattern::NO_LAYERS);
    for index in 0..20 {
        sim[sender].camera.picture = 5;
        let frame = sim.next_frame(sender);
        sim.send(sender, frame.iter().filter(|_| index != 3));
    }
    let frames = sim[receiver].frames_despite_loss();
    let key = frames.iter().rposition(|frame| frame.key).unwrap();
    assert!(
        key > 3
            && frames
                .iter()
                .enumerate()
                .all(|(at, frame)| frame.decodable != (3..key).contains(&at))
    );
}

#[test]
fn a_stream_that_the_pacer_never_let_begin_uses_up_no_counter() {
    let mut sim = Sim::new();
    let (viewer, senders) =
        (sim.viewer("transport-cc", 1), [(); 3].map(|()| sim.sender("ccm fir")));
    sim[viewer].viewer.as_mut().unwrap().inspector = Some(<_>::default());
    sim.bottleneck(viewer).rate = 800_000;
    sim.run(secs(10));
    for turn in 0..200 {
        sim.pin(viewer, senders[turn % 3]);
        // It is muted as soon as it has taken over.
        let took_over =
            (0..1000).any(|_| (sim.run(ms(1)), sim.slot(viewer).state).1 == SlotState::Forwarding);
        let (sender, leg) = (senders[turn % 3], sim[senders[turn % 3]].leg);
        for muted in [took_over, false] {
            sim.call(sender, |conference, io| conference.mute(leg, 0, muted, io)).unwrap();
            sim.run(ms(300));
        }
        sim.run(secs(1));
    }
    let mut assembler = sim[viewer].viewer.take().unwrap().inspector.unwrap();
    assembler.finish();
    assert!(assembler.frames.len() > 100);
    assert_eq!(assembler.faults, []);
}
