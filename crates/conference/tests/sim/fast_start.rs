//! A first picture at once, from a sender that makes no key frame on request.

use std::time::Duration;

use trestle_conference::view::SlotState;
use trestle_conference::{Conference, PrefetchBudget};
use trestle_endpoint::assembler::Frame;
use trestle_endpoint::capture::{self, Captured};

use crate::support::*;

fn prefetching() -> Sim {
    Sim::new().prefetching(&PrefetchBudget::new(64 << 20))
}

/// A sender of 1.2 Mbit/s, six seconds after its key frame.
fn lecturer(sim: &mut Sim, feedback: &str) -> Id {
    let sender = sim.sender(feedback);
    let camera = &mut sim[sender].camera;
    camera.set_pattern(Pattern::NO_LAYERS);
    (camera.lifelike, camera.obeys) = (Some(fastrand::Rng::with_seed(1)), false);
    sim.run(secs(6));
    sender
}

fn serials(frames: &[Frame]) -> Vec<u32> {
    frames.iter().map(Camera::serial_of).collect()
}

#[test]
fn a_recording_gets_nothing_from_before_it_began() {
    let mut sim = prefetching();
    lecturer(&mut sim, "");
    let (tap, viewer) = (sim.tap(trestle_conference::Tap::Meeting), sim.receiver(""));
    sim.run(secs(1));
    assert_eq!([tap, viewer].map(|leg| sim[leg].rtp.is_empty()), [true, false]);
}

#[test]
fn a_viewer_gets_every_frame_since_the_key_frame_and_is_live_within_three_seconds() {
    let mut sim = prefetching();
    let sender = lecturer(&mut sim, "");
    let (joined, viewer) = (sim.elapsed(), sim.receiver(""));
    sim.run(secs(3));
    assert_eq!(sim[viewer].rtp[0].at, joined);
    assert_eq!(serials(&sim[viewer].frames()), Vec::from_iter(1..=sim[sender].camera.serial));

    // Timestamps keep step with sending, through the replay and after it.
    sim.run(secs(8));
    let first = sim[viewer].rtp[0].rtp().header.timestamp;
    for packet in &sim[viewer].rtp {
        let stamped = f64::from(packet.rtp().header.timestamp.wrapping_sub(first)) / 90_000.0;
        assert!((stamped - (packet.at - joined).as_secs_f64()).abs() < 0.003);
    }
    let bursts = sim[viewer].rtp[20..].chunk_by(|a, b| a.at == b.at);
    assert_eq!(bursts.map(<[_]>::len).max(), Some(5));
}

#[test]
fn a_plain_receiver_can_tell_the_frame_rate_from_its_first_frames_whenever_it_opens_its_port() {
    for wait in [0, 410, 1230, 4000] {
        let mut sim = prefetching();
        lecturer(&mut sim, "");
        let viewer = sim.receiver("");
        let leg = sim[viewer].leg;
        sim.call(viewer, |conference, io| conference.set_listening(leg, 0, false, io));
        sim.run(ms(wait));
        let missed = sim[viewer].frames().len();
        sim.run(ms(150));
        sim.call(viewer, |conference, io| conference.set_listening(leg, 0, true, io));
        sim.run(secs(1));
        let frames = sim[viewer].frames();
        let mut steps =
            frames[..24].windows(2).map(|it| it[1].timestamp.wrapping_sub(it[0].timestamp));
        assert!(steps.all(|step| step == 3000 || step == 6000), "after {missed} frames");
    }
}

#[test]
fn sender_reports_during_a_replay_hold_for_the_live_stream() {
    let mut sim = prefetching();
    lecturer(&mut sim, "");
    let viewer = sim.receiver("");
    sim.run(secs(10));
    let last = sim[viewer].rtp.last().unwrap();
    let reports =
        sim[viewer].rtcp.iter().flat_map(|it| it.rtcp().into_iter().map(|own| (it.at, own)));
    let errors = Vec::from_iter(reports.filter_map(|(at, packet)| {
        let Packet::Report { sender_info: Some(info), .. } = packet else { return None };
        let ticks = last.rtp().header.timestamp.wrapping_sub(info.timestamp) as i32;
        Some((f64::from(ticks) / 90_000.0 - (last.at.as_secs_f64() - at.as_secs_f64())).abs())
    }));
    assert!(errors.len() >= 2 && errors.iter().all(|error| *error < 0.005), "{errors:?}");
}

#[test]
fn a_replay_of_chromiums_stream_decodes_exactly_at_every_layer_and_joining_time() {
    let datagrams = own_capture("chromium-l1t3.pcap");
    let (_, stream) = capture::streams(&datagrams, 96).remove(0);
    let mut judge = Judge::default();
    judge.learn(&stream);
    let (start, length) = (stream[0].at, stream.last().unwrap().at - stream[0].at);
    for (layer, share) in [(0, 0.3), (1, 0.5), (2, 0.7), (2, 0.1)] {
        let mut sim = prefetching();
        let sender = sim.silent_sender("");
        let shifted = |it: &Captured| Captured { at: it.at - start, bytes: it.bytes.clone() };
        sim[sender].script = stream.iter().map(shifted).collect();
        sim.run(length.mul_f64(share));
        let viewer = sim.receiver("");
        sim.cap_layer(viewer, layer);
        sim.run(ms(20));
        assert!(!sim[viewer].rtp.is_empty());
        sim.run(length);
        let (right, wrong) = judge.judge(&sim[viewer].frames());
        assert!(right > 10 && wrong == 0, "{right} right, {wrong} wrong");
    }
}

#[test]
fn packets_of_a_replay_that_are_lost_are_retransmitted() {
    let mut sim = prefetching();
    let sender = lecturer(&mut sim, "");
    let viewer = sim.receiver("nack");
    sim[viewer].repairs = true;
    sim.run(ms(10));
    sim[viewer].down.set(NetemConfig::new().loss(random_loss(0.03)).seed(3));
    sim.run(secs(3));
    sim[viewer].down.set(NetemConfig::new());
    sim.run(secs(1));
    assert!(sim.slot(viewer).packets_resent > 10);
    assert_eq!(sim[viewer].frames().len() as u32, sim[sender].camera.serial);
}

#[test]
fn a_key_frame_that_overtakes_a_replay_is_started_from_at_once() {
    let mut sim = prefetching();
    let sender = lecturer(&mut sim, "");
    let (joined, viewer) = (sim.elapsed(), sim.receiver(""));
    sim.run(ms(300));
    sim[sender].camera.key_due = true;
    sim.run(ms(100));
    let frames = sim[viewer].frames();
    assert_eq!(frames.iter().filter(|frame| frame.key).count(), 2);
    assert_eq!(serials(&frames).last(), Some(&sim[sender].camera.serial));
    let stamped = frames.last().unwrap().timestamp.wrapping_sub(frames[0].timestamp) / 90;
    assert!(ms(stamped.into()).abs_diff(sim.elapsed() - joined) < ms(40), "{stamped}");
}

/// Returns the frames that a browser behind this link has after three seconds, the share of the sender's
/// that those are, and the longest that any packet waited on the link.
fn behind_a_link(rate: u64) -> (usize, f64, Duration) {
    let mut sim = prefetching();
    let sender = lecturer(&mut sim, "");
    let (joined, viewer) = (sim.elapsed(), sim.viewer_behind(BROWSER, 1, rate));
    sim.run(secs(3));
    let decoded = sim.playout(viewer).frames.iter().filter(|it| it.decodable.is_some()).count();
    let waits = sim.passages(viewer, joined, sim.elapsed()).iter().map(|it| it.wait.unwrap());
    let longest = waits.max().unwrap();
    let share = decoded as f64 / f64::from(sim[sender].camera.serial);

    sim[sender].camera.key_due = true;
    sim.run(secs(1));
    assert_eq!(sim.slot(viewer).state, SlotState::Forwarding);
    (decoded, share, longest)
}

#[test]
fn a_link_with_room_is_replayed_to_within_its_rate() {
    for rate in [100_000_000, 10_000_000, 7_000_000] {
        let (_, share, longest_wait) = behind_a_link(rate);
        assert!(share > 0.99 && longest_wait < ms(150), "{rate}: {share}, {longest_wait:?}");
    }
}

#[test]
fn a_link_without_room_is_sent_little_more_than_the_key_frame_and_waits() {
    for rate in [3_000_000, 1_600_000] {
        let (frames, _, longest_wait) = behind_a_link(rate);
        assert!(
            (1..10).contains(&frames) && longest_wait < ms(150),
            "{rate}: {frames}, {longest_wait:?}"
        );
    }
}

#[test]
fn a_stated_limit_that_leaves_no_room_gets_no_replay() {
    let mut sim = prefetching();
    lecturer(&mut sim, "");
    let [narrow, wide] = ["b=AS:2000", "b=AS:8000"].map(|limit| sim.receiver(limit));
    sim.run(secs(3));
    assert_eq!(sim[narrow].rtp.len(), 0);
    let bytes: usize = sim[wide].rtp.iter().map(|packet| packet.bytes.len() + 28).sum();
    assert!(sim[wide].frames().len() >= 269 && bytes * 8 / 3 < 8_000_000);
}

#[test]
fn a_backlog_with_a_hole_or_past_its_age_is_not_replayed() {
    for spoil in [
        |sim: &mut Sim, sender: Id| drop(sim[sender].camera.frame()),
        |sim: &mut Sim, _| sim.run(secs(15)),
    ] {
        let mut sim = prefetching();
        let sender = lecturer(&mut sim, "");
        spoil(&mut sim, sender);
        sim.run(ms(50));
        let viewer = sim.receiver("");
        sim.run(secs(1));
        assert_eq!(sim[viewer].rtp.len(), 0);
        sim[sender].camera.key_due = true;
        sim.run(secs(1));
        let later = sim.receiver("");
        sim.run(secs(2));
        assert_eq!(serials(&sim[later].frames()), serials(&sim[viewer].frames()));
    }
}

#[test]
fn conferences_share_the_budget_equally_however_many_senders_each_has() {
    let budget = PrefetchBudget::new(4 << 20);
    let [mut crowded, mut modest] = [(); 2].map(|()| Sim::new().prefetching(&budget));
    let has_backlog = |sim: &mut Sim| {
        let viewer = sim.receiver("");
        sim.run(ms(10));
        !sim[viewer].rtp.is_empty()
    };
    (0..8).for_each(|_| _ = crowded.sender(""));
    crowded.run(secs(3));
    lecturer(&mut modest, "");
    assert_eq!([has_backlog(&mut crowded), has_backlog(&mut modest)], [false, true]);
    modest.run(secs(4));
    assert!(!has_backlog(&mut modest));
}

#[test]
fn a_sender_that_takes_requests_is_not_kept_unless_it_ignores_them() {
    let memory = |mut sim: Sim| {
        sim.sender("ccm fir");
        sim.run(secs(10));
        Conference::packet_memory(&sim.shards[0])
    };
    assert_eq!(memory(prefetching()), memory(Sim::new()));

    let mut sim = prefetching();
    let sender = lecturer(&mut sim, "nack pli");
    let first = sim.receiver("");
    sim.run(secs(3));
    assert_eq!(sim[first].rtp.len(), 0);
    sim[sender].camera.key_due = true;
    sim.run(secs(3));
    let second = sim.receiver("");
    sim.run(secs(2));
    assert_eq!(serials(&sim[second].frames()), serials(&sim[first].frames()));
}

#[test]
fn a_receiver_that_starts_to_listen_late_is_started_again_and_a_pli_replays_nothing() {
    let mut sim = prefetching();
    let viewer = sim.receiver("nack pli");
    let leg = sim[viewer].leg;
    sim.call(viewer, |conference, io| conference.set_listening(leg, 0, false, io));
    let sender = lecturer(&mut sim, "");
    sim[viewer].restart_decoder();
    sim.call(viewer, |conference, io| conference.set_listening(leg, 0, true, io));
    sim.run(secs(3));
    assert_eq!(serials(&sim[viewer].frames()), Vec::from_iter(1..=sim[sender].camera.serial));
    sim.tell(viewer, pli);
    sim.run(secs(1));
    assert!(sim[viewer].frames().iter().all(|frame| !frame.key));
}

#[test]
fn a_receiver_that_has_missed_the_key_frame_of_a_replay_is_given_one_more() {
    let mut sim = prefetching();
    lecturer(&mut sim, "");
    let viewer = sim.receiver("nack pli");
    for _ in 0..10 {
        sim.run(ms(200));
        sim.tell(viewer, pli);
    }
    sim.run(secs(1));
    let frames = sim[viewer].frames();
    assert_eq!(frames.iter().filter(|frame| frame.key).count(), 2);
    assert!(frames.len() > 9 * 30);
}

#[test]
fn nothing_that_was_sent_during_a_mute_is_replayed() {
    let mut sim = prefetching();
    let (viewer, sender) = (sim.receiver(""), lecturer(&mut sim, ""));
    sim.mute(sender, true);
    sim.run(secs(1));
    sim[sender].camera.key_due = true;
    sim.run(secs(1));
    sim[viewer].frames();
    sim.mute(sender, false);
    let later = sim.receiver("");
    sim.run(secs(1));
    assert_eq!([viewer, later].map(|id| sim[id].frames().len()), [0, 0]);
}

#[test]
fn the_first_viewer_on_another_worker_or_node_is_sent_the_backlog_too() {
    for cascaded in [false, true] {
        let mut sim = prefetching();
        (sim.spread, sim.cascaded, sim.trunk_delay) = (2, cascaded, ms(2));
        let sender = lecturer(&mut sim, "");
        for _ in 0..3 {
            let (joined, viewer) = (sim.elapsed(), sim.receiver(""));
            sim.run(ms(3005));
            assert!(sim[viewer].rtp[0].at < joined + ms(50));
            assert_eq!(
                serials(&sim[viewer].frames()),
                Vec::from_iter(1..=sim[sender].camera.serial)
            );
            assert!(sim.slot(viewer).bitrate.abs_diff(1_200_000) < 100_000);
        }
    }
}
