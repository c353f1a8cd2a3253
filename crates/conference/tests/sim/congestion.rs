//! A leg gets what its link can carry, by whatever feedback it gives.

use str0m_netem::LossModel;
use trestle_conference::view::{Limit, Method, Restraint, SlotState};
use trestle_conference::{Metric, Repair, ReportEstimator, Settings};
use trestle_wire::rtcp::ReportBlock;

use crate::support::*;
use crate::trials::*;

fn estimate(sim: &Sim, viewer: Id) -> u64 {
    sim.view(viewer).link.estimate.unwrap()
}

#[test]
fn the_picture_follows_steps_in_capacity_and_keeps_moving() {
    for seed in 1..=3 {
        let (steps, _) = capacity_steps(seed, BUFFER);
        assert!(steps.under_capacity <= secs(1) && steps.back_on_top <= secs(8), "{steps:?}");
        assert!(steps.p95_wait.iter().all(|wait| *wait < ms(100)), "{steps:?}");
        assert!(steps.longest_freeze <= ms(500), "{steps:?}");
    }
}

#[test]
fn a_steady_link_is_well_used_and_the_encoding_stays() {
    for (capacity, sharp) in
        [(150_000, false), (600_000, false), (1_300_000, true), (2_000_000, false)]
    {
        let steady = steady_link(1, capacity, sharp);
        assert!(steady.video >= 0.85 * steady.best && steady.changes <= 2, "{steady:?}");
        assert!(steady.p95_wait < ms(100), "{steady:?}");
    }
}

#[test]
fn the_bridges_own_estimators_share_a_link_with_a_download() {
    for estimator in ESTIMATORS.into_iter().filter(|(name, ..)| *name != "REMB") {
        let (share, trace) = beside_reno(1, estimator);
        assert!((0.5..=2.0).contains(&share), "{}: {share}", estimator.0);
        let afterwards =
            trace.iter().rev().take(80).filter_map(|moment| moment.estimate).fold(0.0, f64::max);
        assert!(afterwards > 2e6, "{} did not take the link back", estimator.0);
    }
}

#[test]
fn one_bad_leg_among_ten_costs_the_others_nothing() {
    let (frame_rate, height, _) = one_among_ten(1, None);
    for capacity in [50_000, 300_000] {
        let beside = one_among_ten(1, Some(capacity));
        assert!(beside.0 > 0.95 * frame_rate && beside.1 > 0.95 * height, "{beside:?}");
    }
}

#[test]
fn video_returns_after_a_squeeze_below_the_lowest_layer_for_every_kind_of_feedback() {
    let without_rtx =
        [("", "transport-cc", ReportEstimator::Aimd), ("", "goog-remb", ReportEstimator::Aimd)];
    for (_, features, report_estimator) in ESTIMATORS.into_iter().chain(without_rtx) {
        let mut sim = Sim::with(1, Settings { report_estimator, ..Settings::default() });
        let (viewer, _) = (sim.viewer(features, 1), sim.sender("ccm fir"));
        sim.run(secs(5));
        sim.bottleneck(viewer).rate = 150_000;
        let paused =
            (0..120).any(|_| (sim.run(SAMPLE), sim.slot(viewer).state).1 == SlotState::Paused);
        assert!(paused, "{features}, {report_estimator:?}");
        sim.run(secs(2));
        sim.bottleneck(viewer).rate = 5_000_000;
        sim.run(secs(if features.contains("transport-cc") { 10 } else { 60 }));
        let end = sim.elapsed() - ms(200);
        let frames = sim.playout(viewer).between(end - secs(1), end);
        assert_eq!(
            frames.filter(|frame| frame.decodable.is_some()).count(),
            30,
            "{features}, {report_estimator:?}"
        );
    }
}

#[test]
fn a_leg_that_was_paused_behind_a_deep_queue_and_then_heard_nothing_is_probed_again() {
    let mut sim = Sim::new();
    let (viewer, sender) = (sim.viewer(BROWSER, 1), sim.sender("ccm fir"));
    sim[sender].camera.set_pattern(Pattern::NO_LAYERS);
    *sim.bottleneck(viewer) = Bottleneck::new(800_000, secs(5));
    sim.run(secs(10));
    assert_eq!(sim.slot(viewer).state, SlotState::Paused);
    sim.bottleneck(viewer).rate = 5_000_000;
    sim.run(secs(8));
    assert_eq!(sim.slot(viewer).state, SlotState::Forwarding);
}

#[test]
fn a_remb_leg_is_not_padded_for_a_slot_that_its_own_cap_holds_down() {
    let mut sim = Sim::new();
    let (viewer, _) = (sim.viewer("goog-remb, nack, rtx", 2), sim.sender("ccm fir"));
    let (leg, cap) = (sim[viewer].leg, Some(Bitrate::kbps(600)));
    sim.call(viewer, |conference, io| {
        conference.set_preferences(leg, 0, |own| own.caps.max_bitrate = cap, io)
    })
    .unwrap();
    sim.run(secs(20));
    assert_eq!(
        (sim.slot(viewer).temporal_layer, sim.count(Metric::Repair(Repair::Probe))),
        (Some(0), 0)
    );
}

#[test]
fn the_estimate_of_a_leg_that_has_vanished_stops_binding_its_sender() {
    let mut sim = Sim::slowest();
    let (viewer, sender) = (sim.viewer(BROWSER, 1), sim.sender("ccm fir, ccm tmmbr"));
    sim.bottleneck(viewer).rate = 700_000;
    sim.run(secs(5));
    assert!(sim.source(sender).requested_bitrate.is_some());
    sim[viewer].up.set(NetemConfig::new().loss(random_loss(1.0)));
    sim.run(secs(33));
    assert_eq!(sim.source(sender).requested_bitrate, None);
}

#[test]
fn loss_on_a_senders_uplink_does_not_move_a_clean_receivers_estimate() {
    for (name, features, report_estimator) in ESTIMATORS {
        // Only transport-cc holds a narrow link without loss of its own.
        let narrow = (name == "transport-cc").then_some((true, 900_000));
        for (repairs, capacity) in
            [(false, 1_000_000_000), (true, 1_000_000_000)].into_iter().chain(narrow)
        {
            let mean_estimate = |loss| {
                let mut sim = Sim::with(1, Settings { report_estimator, ..Settings::default() });
                let viewer = sim.viewer(features, 1);
                let sender = sim.sender(if repairs { "nack, nack pli" } else { "nack pli" });
                (sim[sender].repairs, sim.bottleneck(viewer).rate) = (repairs, capacity);
                sim.run(secs(10));
                sim[sender].up.set(NetemConfig::new().latency(ms(25)).loss(loss));
                let trace = watch(&mut sim, viewer, secs(40));
                trace.iter().map(|moment| moment.estimate.unwrap_or(f64::INFINITY)).sum::<f64>()
                    / 160.0
            };
            let (clean, lossy) = (mean_estimate(LossModel::None), mean_estimate(random_loss(0.1)));
            // A REMB follows what comes in, and is the receiver's own affair.
            let unmoved = clean == lossy || (lossy / clean - 1.0).abs() < 0.1 || name == "REMB";
            assert!(unmoved, "{name}, {repairs}, {capacity}: {clean} and {lossy}");
        }
    }
}

#[test]
fn a_narrow_link_thins_at_once_then_bounds_the_sender_until_its_leg_leaves() {
    let mut sim = Sim::slowest();
    let (viewer, sender) = (sim.viewer(BROWSER, 1), sim.sender("ccm fir, ccm tmmbr"));
    sim[sender].camera.adapts = true;
    sim[sender].set_rtt(ms(400));
    sim.run(secs(5));
    sim.bottleneck(viewer).rate = 700_000;
    sim.run(ms(500));
    let slot = sim.slot(viewer);
    assert_eq!((slot.temporal_layer, slot.limited_by), (Some(0), Some(Restraint::Congestion)));
    sim.run(secs(8));
    let (source, link) = (sim.source(sender), sim.view(viewer).link);
    assert_eq!((link.method, link.limited_by), (Some(Method::TransportCc), Some(Limit::Delay)));
    assert_eq!(source.bounding_set[0].owner, sim.view(viewer).id);
    assert!((550_000..700_000).contains(&source.bounding_set[0].bitrate), "{source:?}");
    assert!(source.requested_bitrate.unwrap() < 700_000);
    assert_eq!(sim.slot(viewer).temporal_layer, Some(2));

    sim.leave(viewer);
    sim.run(secs(2));
    assert_eq!(sim.source(sender).requested_bitrate, None);
}

#[test]
fn a_sender_that_came_down_for_a_link_goes_up_again_with_it() {
    let mut sim = Sim::new();
    let (viewer, sender) = (sim.viewer(BROWSER, 1), sim.sender("ccm fir, ccm tmmbr"));
    sim[sender].camera.adapts = true;
    sim[sender].camera.set_pattern(Pattern::NO_LAYERS);
    sim.bottleneck(viewer).rate = 500_000;
    sim.run(secs(20));
    assert!(
        (250..400).contains(&sim[sender].camera.packet_len),
        "{}",
        sim[sender].camera.packet_len
    );
    sim.bottleneck(viewer).rate = 5_000_000;
    sim.run(secs(15));
    assert_eq!(sim[sender].camera.packet_len, 1000);
}

#[test]
fn a_good_link_is_neither_paced_nor_probed_through_jitter_and_stalls() {
    let (mut sim, viewer, _) = call(1, BROWSER, Settings::default());
    sim[viewer].down.set(NetemConfig::new().latency(ms(40)).jitter(ms(15)));
    for _ in 0..10 {
        sim.run(secs(3));
        let now = sim.now;
        sim.bottleneck(viewer).stall(ms(200), now);
    }
    assert_eq!(
        (sim.view(viewer).link.limited_by, sim.count(Metric::Repair(Repair::Probe))),
        (None, 0)
    );
    assert!((1_500_000..2_000_000).contains(&estimate(&sim, viewer)));
}

#[test]
fn audio_passes_a_key_frame_and_frames_stay_whole_where_there_is_room() {
    let (mut sim, viewer, camera) = call(1, BROWSER, Settings::default());
    sim.bottleneck(viewer).rate = 2_200_000;
    sim.run(secs(10));
    let probed = loop {
        let probes = sim.count(Metric::Repair(Repair::Probe));
        sim.run(ms(500));
        if sim.count(Metric::Repair(Repair::Probe)) == probes {
            break sim.elapsed();
        }
    };
    sim[camera].more_cameras[0].key_due = true;
    sim.run(ms(500));
    let key = sim.playout(viewer).frames.iter().rfind(|frame| frame.key).unwrap();
    assert!(key.decodable.unwrap() - key.sent > ms(150));
    let audio: Vec<_> =
        sim.passages(viewer, probed, sim.elapsed()).iter().filter(|p| p.size == 100).collect();
    assert!(
        audio.len() == 25 && audio.iter().all(|packet| packet.wait.unwrap() < ms(40)),
        "{audio:?}"
    );

    sim.bottleneck(viewer).rate = 20_000_000;
    for (wait, limited) in [(10, true), (65, false)] {
        sim.run(secs(wait));
        let video = sim
            .passages(viewer, sim.elapsed() - secs(1), sim.elapsed())
            .iter()
            .filter(|p| p.size > 500);
        assert_eq!(video.collect::<Vec<_>>().chunk_by(|a, b| a.at == b.at).count(), 30);
        assert_eq!(sim.view(viewer).link.limited_by.is_some(), limited);
    }
}

#[test]
fn a_policer_with_no_queue_is_found_by_its_loss() {
    let (mut sim, viewer, _) = call(1, BROWSER, Settings::default());
    sim.run(secs(5));
    *sim.bottleneck(viewer) = Bottleneck::new(900_000, ms(0));
    sim.bottleneck(viewer).burst_bytes = 20_000;
    sim.run(secs(2));
    assert_eq!(
        (sim.view(viewer).link.limited_by, sim.slot(viewer).height),
        (Some(Limit::Loss), Some(360))
    );
    sim.run(secs(100));
    assert!(changes_of_encoding(&sim, viewer, secs(40), secs(100)) <= 2);
}

#[test]
fn probes_that_a_shapers_burst_has_fooled_grow_longer() {
    let (mut sim, viewer, _) = call(1, BROWSER, Settings::default());
    (sim.bottleneck(viewer).rate, sim.bottleneck(viewer).burst_bytes) = (1_200_000, 16_000);
    sim.run(secs(100));
    assert!(changes_of_encoding(&sim, viewer, secs(40), secs(100)) <= 2);
    assert_eq!(sim.slot(viewer).height, Some(360));
}

#[test]
fn heavy_random_loss_is_soon_told_from_congestion() {
    let (mut sim, viewer, _) = call(1, BROWSER, Settings::default());
    sim.set_path(viewer, ms(50), random_loss(0.2));
    sim.run(secs(30));
    assert_eq!(sim.slot(viewer).height, Some(720));
    assert!((12.0..28.0).contains(&sim.view(viewer).link.loss_percent.unwrap()));
}

#[test]
fn neither_the_estimate_nor_a_probe_goes_over_a_stated_limit() {
    let (mut sim, viewer, _) = call(1, BROWSER, Settings::default());
    sim.bottleneck(viewer).rate = 400_000;
    sim.run(secs(5));
    sim.tell(viewer, tmmbr(540_000, 68));
    sim.bottleneck(viewer).rate = 10_000_000;
    sim.run(secs(20));
    assert!(estimate(&sim, viewer) <= 580_000);
    assert!(
        (5..25).all(|second| sim.sent_rate(viewer, secs(second), secs(second + 1)) < 650_000.0)
    );
}

/// A plain receiver of 1.25 Mbit/s that reports these losses, a second apart. Returns its estimates in kbit/s.
fn estimates_for(settings: Settings, rtt_ms: u32, losses: &[f64]) -> Vec<Option<u64>> {
    let mut sim = Sim::with(1, settings);
    let (_, receiver) = sim.call_between("", "");
    let step = |loss: &f64| {
        sim.run(secs(1));
        let sent = (Sim::EPOCH + (sim.elapsed() - ms(rtt_ms.into()))).compact();
        let block = ReportBlock {
            ssrc: sim.ssrc(receiver),
            fraction_lost: (loss * 256.0) as u8,
            last_sender_report: sent,
            ..<_>::default()
        };
        sim.send_rtcp(
            receiver,
            &[Packet::Report { ssrc: ME, sender_info: None, blocks: vec![block] }],
        );
        let link = sim.view(receiver).link;
        link.limited_by.map(|_| link.estimate.unwrap() / 1000)
    };
    losses.iter().map(step).collect()
}

#[test]
fn aimd_takes_an_eighth_off_over_4_percent_holds_between_and_adds_50_kbit_under_2() {
    // The smoothed loss is 0, 3.05, 5.18, 6.67, 4.67, 3.27, 2.29, 1.60 and 1.12%.
    let estimates = estimates_for(
        Settings::default(),
        50,
        &[0.0, 0.102, 0.102, 0.102, 0.0, 0.0, 0.0, 0.0, 0.0],
    );
    let [None, None, Some(first), ref rest @ ..] = estimates[..] else { panic!("{estimates:?}") };
    let (second, third) = (first * 7 / 8, first * 49 / 64);
    assert!((1050..1150).contains(&first));
    let expected = [second, third, third, third, third + 50, third + 100];
    assert!(
        rest.iter().zip(expected).all(|(got, expected)| got.unwrap().abs_diff(expected) <= 1),
        "{estimates:?}"
    );
}

#[test]
fn the_estimate_from_reports_keeps_to_its_bounds() {
    let bounded = Settings {
        min_estimate: Bitrate::kbps(600),
        max_estimate: Some(Bitrate::kbps(900)),
        ..Settings::default()
    };
    let estimates = estimates_for(bounded, 50, &[[0.3; 10], [0.0; 10], [0.0; 10]].concat());
    assert_eq!((estimates[9], estimates[29]), (Some(600), Some(900)));
}

#[test]
fn the_tcp_friendly_rate_falls_with_the_round_trip() {
    let tfrc = Settings {
        report_estimator: ReportEstimator::Tfrc,
        min_estimate: Bitrate::ZERO,
        ..Settings::default()
    };
    let [near, far] = [100, 200].map(|rtt| estimates_for(tfrc, rtt, &[0.02; 20])[19].unwrap());
    // At a loss event rate of 1% the equation gives 1312 kbit/s for 100 ms, and at 2% 856.
    assert!((856..=1312).contains(&near) && (856 / 2..=1312 / 2).contains(&far), "{near}, {far}");
}
