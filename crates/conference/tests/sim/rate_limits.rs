//! TMMBR and REMB: thinning at once, the bounding set, and what the sender is asked.
//!
//! The camera's layers carry 480, 720 and 1200 kbit/s of payload, in 60, 90 and 150 packets a second.

use std::time::Duration;

use trestle_conference::view::SlotState;
use trestle_conference::{RatePolicy, Settings};
use trestle_wire::rtcp::TmmbEntry;

use crate::support::FeedbackKind as Kind;
use crate::support::*;

fn remb(bitrate: u64) -> impl FnOnce(Ssrc) -> Feedback {
    move |ssrc| Feedback::Remb { bitrate: Bitrate(bitrate), ssrcs: vec![ssrc] }
}

/// The limits that a sender has been sent since the last call, in kbit/s.
fn limits(sim: &mut Sim, sender: Id) -> Vec<(Duration, u64)> {
    let limit = |(at, message)| match message {
        Feedback::Tmmbr(entry) => Some((at, entry.bitrate().0 / 1000)),
        Feedback::Remb { bitrate, .. } => Some((at, bitrate.0 / 1000)),
        _ => None,
    };
    sim[sender].feedback().into_iter().filter_map(limit).collect()
}

#[track_caller]
fn only_limit(sim: &mut Sim, sender: Id) -> u64 {
    match limits(sim, sender)[..] {
        [(_, limit)] => limit,
        ref other => panic!("expected one limit, got {other:?}"),
    }
}

fn top_layer(sim: &mut Sim, receiver: Id) -> Option<u8> {
    layers(&sim[receiver].frames()).into_iter().max()
}

fn bounds(sim: &Sim, sender: Id) -> Vec<(String, u64, u16)> {
    sim.source(sender).bounding_set.into_iter().map(|b| (b.owner, b.bitrate, b.overhead)).collect()
}

#[test]
fn every_kind_of_limit_thins_the_slot_at_once_and_no_other() {
    let ways: [fn(&mut Sim, Id, u64); 4] = [
        |sim, id, rate| sim.tell(id, tmmbr(rate, 40)),
        |sim, id, rate| sim.tell(id, remb(rate)),
        |sim, id, rate| sim.cap(id, |caps| caps.max_bitrate = Some(Bitrate(rate))),
        |sim, id, rate| sim.reoffer(id, &video("recvonly", &format!("b=AS:{}", rate / 1000))),
    ];
    for limit in ways {
        let mut sim = Sim::new();
        let other = sim.receiver("");
        let (sender, receiver) = sim.call_between(ALL_FEEDBACK, ALL_FEEDBACK);
        for (rate, layer) in [(900_000, 1), (600_000, 0), (900_000, 1), (2_000_000, 2)] {
            limit(&mut sim, receiver, rate);
            sim.run(ms(4000));
            assert_eq!(top_layer(&mut sim, receiver), Some(layer), "at {rate}");
        }
        assert_eq!(sim[other].frames().len(), 541);
        assert_eq!(
            limits(&mut sim, sender),
            [],
            "the lowest layer fits, so the sender is not asked"
        );
    }
}

#[test]
fn a_limit_of_zero_pauses_the_slot_and_not_the_sender() {
    for mut sim in [Sim::new(), Sim::slowest()] {
        let (sender, receiver) = sim.call_between(ALL_FEEDBACK, ALL_FEEDBACK);
        sim.tell(receiver, tmmbr(0, 0));
        sim.run(ms(3000));
        assert_eq!((sim[receiver].frames(), sim[sender].feedback()), (vec![], vec![]));
        assert_eq!(sim.slot(receiver).state, SlotState::Paused);
        sim.tell(receiver, tmmbr(5_000_000, 40));
        sim.run(ms(600));
        assert!(sim[receiver].frames()[0].key);
    }
}

#[test]
fn every_tmmbr_is_answered_with_the_legs_own_word_unchanged() {
    let mut sim = Sim::new();
    let stranger = sim.receiver("ccm tmmbr");
    let (_, receiver) = sim.call_between(ALL_FEEDBACK, "ccm tmmbr");
    sim.tell(stranger, tmmbr(200_000, 40));
    // 1,048,576 bit/s as 1 × 2^20, which nobody would encode that way again; then exponent 63.
    for word in [20 << 26 | 1 << 9 | 40, 20 << 26 | 1 << 9 | 40, u32::MAX] {
        sim[receiver].rtcp.clear();
        sim.tell(receiver, |ssrc| Feedback::Tmmbr(TmmbEntry { ssrc, word }));
        sim.run(ms(100));
        let message = Feedback::Tmmbn(vec![TmmbEntry { ssrc: ME, word }]);
        let answer = Packet::Feedback { sender: sim.ssrc(receiver), message };
        assert!(sim[receiver].rtcp.iter().any(|datagram| datagram.rtcp().contains(&answer)));
    }
    sim.run(ms(3000));
    assert_eq!(sim.slot(receiver).temporal_layer, Some(2));
}

#[test]
fn the_set_is_exact_again_when_an_owner_leaves() {
    let mut sim = Sim::slowest();
    let (sender, a) = sim.call_between("ccm tmmbr", "ccm tmmbr");
    let [b, c] = [(); 2].map(|()| sim.receiver("ccm tmmbr"));
    for (receiver, rate, overhead) in [(a, 35_000, 40), (b, 40_000, 60), (c, 38_000, 40)] {
        sim.tell(receiver, tmmbr(rate, overhead));
    }
    let [a_id, b_id, c_id] = [a, b, c].map(|id| sim.view(id).id);
    sim.let_shards_agree();
    assert_eq!(bounds(&sim, sender), [(a_id, 35_000, 40), (b_id.clone(), 40_000, 60)]);
    sim.leave(a);
    sim.let_shards_agree();
    assert_eq!(bounds(&sim, sender), [(c_id, 38_000, 40), (b_id, 40_000, 60)]);
}

#[test]
fn the_sender_gets_the_net_rate_that_binds_at_its_packet_rate_plus_its_own_overhead() {
    // At 20 packets a second A binds, with 28.6 kbit/s net; at 40, B binds with 20.8.
    for (packets, net) in [(2, 28_600), (4, 20_800)] {
        let mut sim = Sim::slowest();
        let [a, b] = [(); 2].map(|()| sim.receiver("ccm tmmbr"));
        let sender = sim.sender("ccm tmmbr");
        let camera = &mut sim[sender].camera;
        (camera.interval, camera.packets, camera.packet_len) = (ms(100), [packets; 4], 200);
        sim.run(ms(4005));
        sim.tell(a, tmmbr(35_000, 40));
        sim.tell(b, tmmbr(40_000, 60));
        sim.run(ms(100));
        let Some((_, Feedback::Tmmbr(entry))) = sim[sender].feedback().pop() else {
            panic!("no TMMBR")
        };
        assert_eq!((entry.ssrc, entry.overhead()), (sim[sender].camera.ssrc, 40));
        assert!(
            entry.bitrate().0.abs_diff(net + packets as u64 * 10 * 8 * 40) < 400,
            "{:?}",
            entry.bitrate()
        );
    }
}

#[test]
fn under_slowest_thinning_covers_the_time_until_the_sender_has_come_down() {
    // A REMB leaves out the headers of 150 packets a second.
    for (feedback, asked) in [("ccm tmmbr", 595..=600), ("goog-remb", 547..=552)] {
        let mut sim = Sim::slowest();
        let (sender, receiver) = sim.call_between(feedback, "ccm tmmbr");
        sim[sender].camera.adapts = true;
        sim.tell(receiver, tmmbr(600_000, 40));
        sim.run(ms(300));
        assert_eq!(top_layer(&mut sim, receiver), Some(0));
        sim.run(ms(4000));
        sim[receiver].frames();
        sim.run(ms(10_000));
        assert!(sim[receiver].frames().len() >= 299);
        assert!(limits(&mut sim, sender).iter().all(|(_, limit)| asked.contains(limit)));
        assert_eq!(sim[sender].camera.packet_len, 460);
    }
}

#[test]
fn under_layered_the_sender_comes_down_only_as_far_as_its_lowest_layer_needs() {
    let mut sim = Sim::new();
    let other = sim.receiver("");
    let (sender, receiver) = sim.call_between("ccm tmmbr", "ccm tmmbr");
    sim[sender].camera.adapts = true;
    sim.tell(receiver, tmmbr(300_000, 40));
    sim.run(ms(20_000));
    assert!((700..800).contains(&only_limit(&mut sim, sender)));
    assert!(sim[receiver].frames().len() >= 149);
    assert_eq!(sim[other].frames().len(), 661);
}

#[test]
fn a_stream_without_layers_behaves_as_under_slowest() {
    let mut sim = Sim::new();
    let (receiver, sender) = (sim.receiver("ccm tmmbr"), sim.sender("ccm tmmbr"));
    sim[sender].camera.set_pattern(Pattern::NO_LAYERS);
    sim[sender].camera.adapts = true;
    sim.run(ms(2000));
    sim.tell(receiver, tmmbr(300_000, 40));
    sim.run(ms(20_000));
    assert!((298..=300).contains(&only_limit(&mut sim, sender)));
    assert_eq!(sim[receiver].frames().len(), 661);
}

#[test]
fn below_the_floor_the_leg_pauses_and_the_sender_is_left_alone() {
    let settings = Settings { min_sender_bitrate: Some(Bitrate::kbps(500)), ..Settings::default() };
    for rate_policy in [RatePolicy::Layered, RatePolicy::Slowest] {
        let mut sim = Sim::with(1, Settings { rate_policy, ..settings });
        let (sender, receiver) = sim.call_between(ALL_FEEDBACK, ALL_FEEDBACK);
        sim.tell(receiver, tmmbr(150_000, 40));
        sim.run(ms(5000));
        assert_eq!((sim[receiver].frames(), sim[sender].feedback()), (vec![], vec![]));
    }
}

#[test]
fn a_slot_pauses_if_its_sender_does_not_come_down_and_returns_when_freed() {
    let mut sim = Sim::new();
    let (_, receiver) = sim.call_between("ccm tmmbr, ccm fir", ALL_FEEDBACK);
    sim.tell(receiver, remb(200_000));
    sim.run(ms(5000));
    assert_eq!(sim.slot(receiver).state, SlotState::Paused);
    sim.tell(receiver, remb(3_000_000));
    sim.run(ms(500));
    assert_eq!(sim.slot(receiver).temporal_layer, Some(2));
    sim[receiver].frames();
}

#[test]
fn our_tmmbr_is_repeated_until_any_tmmbn_answers_it() {
    let mut sim = Sim::slowest();
    let (sender, receiver) = sim.call_between("ccm tmmbr", "ccm tmmbr");
    sim[sender].camera.obeys = false;
    sim.tell(receiver, tmmbr(600_000, 40));
    sim.run(ms(2000));
    assert_eq!(kinds(&sim[sender].feedback()), [Kind::Tmmbr; 3]);
    let ssrc = sim[sender].camera.ssrc;
    sim.send_rtcp(sender, &[Packet::Feedback { sender: ssrc, message: Feedback::Tmmbn(vec![]) }]);
    sim.run(ms(20_000));
    assert_eq!(sim[sender].feedback(), []);
}

#[test]
fn cuts_go_at_once_rises_wait_and_small_changes_are_not_passed_on() {
    let mut sim = Sim::slowest();
    let (sender, receiver) = sim.call_between("ccm tmmbr", "ccm tmmbr");
    for (rate, passed_on, delay) in [
        (1000, true, 0..60),
        (950, false, 0..0),
        (1150, false, 0..0),
        (850, true, 0..60),
        (1100, true, 1000..1300),
    ] {
        let told = sim.elapsed();
        sim.tell(receiver, tmmbr(rate * 1000, 40));
        sim.run(ms(3000));
        let sent = limits(&mut sim, sender);
        assert_eq!(sent.len(), usize::from(passed_on), "at {rate}: {sent:?}");
        for (at, limit) in sent {
            assert!(
                limit.abs_diff(rate) <= 1 && delay.contains(&(at - told).as_millis()),
                "{limit} at {at:?}"
            );
        }
    }
}

#[test]
fn a_rise_waits_two_round_trips_of_the_slowest_leg() {
    let mut sim = Sim::slowest();
    let (sender, receiver) = sim.call_between("ccm tmmbr", "ccm tmmbr");
    sim[receiver].set_rtt(ms(1000));
    sim.tell(receiver, tmmbr(600_000, 40));
    sim.run(ms(5000));
    sim[sender].feedback();
    sim.tell(receiver, tmmbr(2_000_000, 40));
    sim.run(ms(2450));
    assert_eq!((sim.slot(receiver).temporal_layer, sim[sender].feedback()), (Some(0), vec![]));
    sim.run(ms(1000));
    assert_eq!((sim.slot(receiver).temporal_layer, limits(&mut sim, sender).len()), (Some(2), 1));
}

#[test]
fn a_limit_lifts_within_two_seconds_however_its_owner_goes() {
    let exits: [fn(&mut Sim, Id); 3] = [
        Sim::leave,
        |sim, id| sim.send_rtcp(id, &[Packet::Bye { ssrcs: vec![ME] }]),
        |sim, _| sim.run(ms(29_000)),
    ];
    for (exit, feedback) in exits.into_iter().zip(["ccm tmmbr", "goog-remb", "ccm tmmbr"]) {
        let mut sim = Sim::slowest();
        let (sender, receiver) = sim.call_between(feedback, "ccm tmmbr");
        sim.tell(receiver, tmmbr(600_000, 40));
        sim.run(ms(1000));
        exit(&mut sim, receiver);
        sim.run(ms(2000));
        assert!(limits(&mut sim, sender).last().unwrap().1 > 99_000);
        assert_eq!((bounds(&sim, sender), sim.source(sender).requested_bitrate), (vec![], None));
    }
}

#[test]
fn a_legs_cap_gives_everyone_the_lowest_layer_before_anyone_more() {
    let mut sim = Sim::new();
    let viewer = sim.join(&video("recvonly", "").repeat(3));
    (0..3).for_each(|_| _ = sim.sender(""));
    sim.run(ms(2000));
    sim.cap(viewer, |caps| caps.max_bitrate = Some(Bitrate::kbps(1950)));
    sim.run(ms(5000));
    let chosen: Vec<_> = sim.view(viewer).slots.iter().map(|slot| slot.temporal_layer).collect();
    assert_eq!(chosen, [1, 0, 0].map(Some));
}

#[test]
fn nothing_is_sent_that_was_not_negotiated() {
    let mut sim = Sim::slowest();
    let (sender, receiver) = sim.call_between("", "");
    sim.tell(receiver, tmmbr(600_000, 40));
    sim.tell(receiver, fir(1));
    sim.tell(receiver, |ssrc| {
        Feedback::Tstr(trestle_wire::rtcp::TradeOff { ssrc, number: 1, index: 3 })
    });
    sim.run(ms(5000));
    assert_eq!((sim[sender].feedback(), sim[receiver].feedback()), (vec![], vec![]));
    assert_eq!(top_layer(&mut sim, receiver), Some(0));
}

#[test]
fn a_paused_slot_returns_for_a_limit_too_close_to_be_passed_on() {
    let mut sim = Sim::slowest();
    let first = sim.receiver("ccm tmmbr");
    let (sender, second) = sim.call_between("ccm tmmbr, ccm fir", "ccm tmmbr");
    sim[sender].camera.set_pattern(Pattern::NO_LAYERS);
    sim[sender].camera.adapts = true;
    sim.tell(first, tmmbr(500_000, 40));
    sim.tell(second, tmmbr(0, 40));
    sim.run(ms(5000));
    sim.tell(second, tmmbr(470_000, 40));
    sim.run(ms(1000));
    assert_eq!(sim.slot(second).state, SlotState::Forwarding);
}

#[test]
fn a_receiver_whose_limit_timed_out_is_told_by_an_empty_tmmbn() {
    let mut sim = Sim::new();
    let (_, receiver) = sim.call_between("", "ccm tmmbr");
    sim.tell(receiver, tmmbr(600_000, 40));
    sim.run(ms(31_000));
    assert_eq!(sim[receiver].feedback()[1], (ms(32_000), Feedback::Tmmbn(vec![])));
}

#[test]
fn a_sender_that_later_drops_our_limit_is_asked_again() {
    let tighter = TmmbEntry::new(Ssrc(9), Bitrate::kbps(200), 40);
    for (entries, requests) in [
        (vec![], 1),
        (vec![TmmbEntry::new(Ssrc(9), Bitrate::kbps(900), 40)], 1),
        (vec![tighter], 0),
    ] {
        let mut sim = Sim::slowest();
        let (sender, receiver) = sim.call_between("ccm tmmbr", "ccm tmmbr");
        sim.tell(receiver, tmmbr(600_000, 40));
        sim.run(secs(3));
        sim[sender].feedback();
        let message = Feedback::Tmmbn(entries);
        sim.send_rtcp(sender, &[Packet::Feedback { sender: sim[sender].camera.ssrc, message }]);
        sim.run(secs(5));
        assert_eq!(limits(&mut sim, sender).len(), requests);
    }
}

#[test]
fn a_slot_that_cannot_show_a_source_has_no_say_in_it() {
    let mut sim = Sim::new();
    let (sender, receiver) = sim.call_between(ALL_FEEDBACK, "");
    let small = sim.receiver("a=fmtp:96 max-fs=99, b=AS:128, ccm tmmbr, ccm tstr");
    sim.tell(small, tmmbr(150_000, 40));
    sim.tell(small, |ssrc| {
        Feedback::Tstr(trestle_wire::rtcp::TradeOff { ssrc, number: 1, index: 3 })
    });
    sim.run(secs(5));
    assert_eq!((sim[sender].feedback(), bounds(&sim, sender)), (vec![], vec![]));
    assert_eq!(sim[receiver].frames().len(), 150);
}

#[test]
fn no_speaker_is_asked_below_what_speech_needs() {
    for (opus_codec, rate, asked) in
        [(true, 1, false), (true, 25_000, false), (true, 40_000, true), (false, 60_000, false)]
    {
        let mut sim = Sim::slowest();
        let line = |direction| if opus_codec { opus(direction) } else { pcmu(&format!("a={direction}")) } + "a=rtcp-fb:* ccm tmmbr\n";
        let (listener, speaker) = (sim.join(&line("recvonly")), sim.join(&line("sendonly")));
        let mut feed = Feed::new(if opus_codec { 111 } else { 0 }, 7);
        sim.speak(speaker, &mut feed, 20, 100);
        sim.tell(listener, tmmbr(rate, 40));
        sim.speak(speaker, &mut feed, 20, 100);
        assert_eq!(
            (!limits(&mut sim, speaker).is_empty(), sim[listener].rtp.len()),
            (asked, 200),
            "{rate}"
        );
    }
}

/// A camera with no layers that sends 30 packets a second of this length.
fn small_stream(sim: &mut Sim, packet_len: usize) -> Id {
    let sender = sim.sender("ccm fir");
    sim[sender].camera.set_pattern(Pattern::NO_LAYERS);
    (sim[sender].camera.packets, sim[sender].camera.packet_len) = ([1; 4], packet_len);
    sender
}

#[test]
fn tias_counts_payload_and_as_counts_headers_too() {
    // 96 kbit/s of payload, and 106 with headers.
    for (session, media, state) in [
        ("", "b=TIAS:100000", SlotState::Forwarding),
        ("", "b=AS:100, b=TIAS:100000", SlotState::Forwarding),
        ("b=TIAS:100000\n", "", SlotState::Forwarding),
        ("", "b=AS:100", SlotState::Paused),
        ("b=AS:100\n", "", SlotState::Paused),
        ("", "b=TIAS:90000", SlotState::Paused),
        ("b=TIAS:90000\n", "", SlotState::Paused),
    ] {
        let mut sim = Sim::new();
        let receiver = sim.join(&(session.to_owned() + &video("recvonly", media)));
        small_stream(&mut sim, 400);
        sim.run(secs(6));
        assert_eq!(sim.slot(receiver).state, state, "{session}{media}");
    }
}

#[test]
fn a_remb_that_only_follows_what_arrives_never_pauses_a_slot() {
    let mut sim = Sim::new();
    let (receiver, sender) = (sim.receiver("goog-remb"), small_stream(&mut sim, 100));
    sim.run(secs(3));
    // It starts at the payload that came, and creeps up behind a scene that begins to move.
    for step in 0..40 {
        sim.tell(receiver, remb((26_000.0 * 1.04f64.powi(step)) as u64));
        sim[sender].camera.packet_len = if step < 10 { 100 } else { 300 };
        sim.run(ms(500));
    }
    assert_eq!(sim[receiver].frames().len(), sim[sender].camera.serial as usize);
}

#[test]
fn a_remb_that_stays_put_is_a_limit_on_payload() {
    for (packet_len, state) in [(105, SlotState::Forwarding), (300, SlotState::Paused)] {
        let mut sim = Sim::new();
        let (receiver, sender) = (sim.receiver("goog-remb"), small_stream(&mut sim, 100));
        sim.run(secs(3));
        for _ in 0..10 {
            sim.tell(receiver, remb(26_000));
            sim[sender].camera.packet_len = packet_len;
            sim.run(ms(500));
        }
        sim.run(secs(5));
        assert_eq!(sim.slot(receiver).state, state);
    }
}
