//! Several encodings of one source.

use trestle_conference::SlotPreferences;
use trestle_endpoint::capture;
use trestle_wire::rtcp::{LayerIndex, Lrr, TradeOff};

use crate::support::*;

const RIDS: &str =
    "a=extmap:10 urn:ietf:params:rtp-hdrext:sdes:rtp-stream-id, a=simulcast:send f;h;~q";

/// A sender of 720, 360 and 180 lines, whose whole encodings take about 1250, 450 and 170 kbit/s.
pub(super) fn simulcast_sender(sim: &mut Sim, feedback: &str) -> Id {
    let sender = sim.silent_sender(&format!("{RIDS}, {feedback}"));
    for (rid, height, packet_len) in [("f", 720, 1000), ("h", 360, 330), ("q", 180, 100)] {
        let mut camera = Camera::new(&mut sim.rng);
        (camera.size, camera.packet_len, camera.next_frame) =
            ((height * 16 / 9, height), packet_len, Some(sim.elapsed()));
        camera.extensions = vec![(10, rid.into())];
        sim[sender].more_cameras.push(camera);
    }
    sender
}

fn call(feedback: &str) -> (Sim, Id, Id) {
    let mut sim = Sim::new();
    let receiver = sim.receiver(feedback);
    let sender = simulcast_sender(&mut sim, "ccm fir");
    sim.run(ms(2000));
    (sim, sender, receiver)
}

fn limit_height(sim: &mut Sim, receiver: Id, height: u16) {
    let (leg, change) =
        (sim[receiver].leg, |own: &mut SlotPreferences| own.max_height = Some(height));
    sim.call(receiver, |conference, io| conference.set_preferences(leg, 0, change, io)).unwrap();
}

fn showing(sim: &Sim, receiver: Id) -> (u16, u8) {
    (sim.slot(receiver).height.unwrap(), sim.slot(receiver).temporal_layer.unwrap())
}

#[test]
fn every_counter_rises_by_one_over_a_thousand_switches_between_encodings() {
    let (mut sim, sender, receiver) = call("");
    // Senders stop labelling their packets once they have been reported on.
    sim[sender].more_cameras.iter_mut().for_each(|camera| camera.extensions.clear());
    for height in [180, 360, 720].into_iter().cycle().take(1000) {
        let (cap, span) = (sim.rng.u8(0..=2), sim.rng.u64(400..500));
        limit_height(&mut sim, receiver, height);
        sim.cap_layer(receiver, cap);
        sim.run(ms(span));
        assert_eq!(showing(&sim, receiver).0, height);
    }
    let frames = sim[receiver].frames();
    assert_eq!(frames.iter().filter(|frame| frame.key).count(), 1001);
    assert!(
        frames
            .windows(2)
            .all(|pair| pair[0].csrc == pair[1].csrc && pair[0].timestamp != pair[1].timestamp)
    );
}

#[test]
fn only_the_encoding_that_is_switched_to_is_asked_for_a_key_frame() {
    let (mut sim, sender, receiver) = call("");
    limit_height(&mut sim, receiver, 400);
    sim.run(ms(1000));
    let [(_, Feedback::Fir(fir))] = sim[sender].feedback()[..] else { panic!("not one FIR") };
    assert_eq!(fir.ssrc, sim[sender].more_cameras[1].ssrc);
}

#[test]
fn requests_for_two_encodings_are_kept_far_enough_apart_for_a_browser_to_heed_both() {
    let (mut sim, sender, receiver) = call("");
    let other = sim.receiver("");
    limit_height(&mut sim, receiver, 180);
    sim.run(ms(1000));
    let [(first, _), (second, _)] = sim[sender].feedback()[..] else { panic!("not two requests") };
    assert_eq!(
        (second - first, showing(&sim, receiver).0, showing(&sim, other).0),
        (ms(350), 180, 720)
    );
}

#[test]
fn when_the_watched_encoding_stops_the_slot_falls_back_and_later_returns() {
    let (mut sim, sender, receiver) = call("");
    sim[sender].more_cameras[0].next_frame = None;
    for _ in 0..20 {
        let padding = sim[sender].more_cameras[0].padding();
        sim.send(sender, [&padding]);
        sim.run(ms(100));
    }
    assert_eq!(showing(&sim, receiver), (360, 2));
    sim[sender].more_cameras[0].next_frame = Some(sim.elapsed());
    sim.run(ms(600));
    assert_eq!(showing(&sim, receiver), (720, 2));
    sim[receiver].frames();
}

#[test]
fn encodings_that_all_slow_to_one_frame_in_five_seconds_have_not_stopped() {
    let (mut sim, sender, receiver) = call("");
    for (camera, lag) in sim[sender].more_cameras.iter_mut().zip([30, 0, 0]) {
        (camera.interval, camera.next_frame) = (ms(5000), camera.next_frame.map(|at| at + ms(lag)));
    }
    sim.run(ms(60_000));
    assert_eq!((showing(&sim, receiver).0, sim[sender].feedback()), (720, vec![]));
}

#[test]
fn within_one_rate_tstr_chooses_between_sharp_and_smooth_and_lrr_raises_the_layer() {
    let (mut sim, _, receiver) = call(ALL_FEEDBACK);
    sim.tell(receiver, tmmbr(600_000, 40));
    for (number, (index, expected)) in (0..).zip([(0, (720, 0)), (31, (360, 2)), (3, (720, 0))]) {
        sim.tell(receiver, |ssrc| Feedback::Tstr(TradeOff { ssrc, number, index }));
        sim.run(ms(3000));
        assert_eq!(showing(&sim, receiver), expected);
        assert_eq!(
            sim[receiver].feedback().pop().unwrap().1,
            Feedback::Tstn(TradeOff { ssrc: ME, number, index })
        );
    }
    let [current, target] = [0, 2].map(|temporal| LayerIndex { temporal, layer: 0 });
    sim.tell(receiver, |ssrc| {
        Feedback::Lrr(Lrr { ssrc, number: 0, payload_type: 96, target, current: Some(current) })
    });
    sim.run(ms(1000));
    assert_eq!(showing(&sim, receiver), (360, 2));
    sim[receiver].frames();
}

#[test]
fn max_fs_and_max_height_choose_the_encoding_and_the_smallest_is_never_too_tall() {
    let (mut sim, _, receiver) = call("a=fmtp:96 max-fs=1200");
    assert_eq!(showing(&sim, receiver), (360, 2));
    limit_height(&mut sim, receiver, 10);
    sim.run(ms(100));
    assert_eq!(showing(&sim, receiver), (180, 2));
}

#[test]
fn chromiums_encodings_decode_exactly_by_ssrc_group_and_when_their_rids_never_appear() {
    let datagrams = own_capture("chromium-simulcast.pcap");
    let (streams, mut judge) = (capture::streams(&datagrams, 96), Judge::default());
    streams.iter().for_each(|(_, stream)| _ = judge.learn(stream));
    let group = format!("a=ssrc-group:SIM {} {} {}", streams[2].0, streams[1].0, streams[0].0);
    for (declaration, first, second) in [(RIDS, 720, 180), (&group, 180, 360)] {
        let mut sim = Sim::new();
        let (receiver, sender) = (sim.receiver(""), sim.silent_sender(declaration));
        sim[sender].script = datagrams.iter().cloned().collect();
        // The capture has key frames at its start and after six seconds.
        for height in [first, second] {
            limit_height(&mut sim, receiver, height);
            for _ in 0..25 {
                let cap = sim.rng.u8(0..=2);
                sim.cap_layer(receiver, cap);
                sim.run(ms(200));
            }
            assert_eq!(showing(&sim, receiver).0, height);
        }
        let frames = sim[receiver].frames();
        assert!(frames.len() > 75);
        assert_eq!(judge.judge(&frames), (frames.len(), 0));
    }
}

#[test]
fn under_a_storm_of_requests_the_encodings_take_turns() {
    let mut sim = Sim::new();
    let sender = simulcast_sender(&mut sim, "ccm fir");
    let receivers = [180, 360, 720].map(|height| {
        let receiver = sim.receiver("nack pli");
        limit_height(&mut sim, receiver, height);
        receiver
    });
    for _ in 0..105 {
        sim.run(ms(100));
        receivers.iter().for_each(|receiver| sim.tell(*receiver, pli));
    }
    let asked = sim.source(sender).encodings.into_iter().map(|e| e.key_frame_requests);
    assert!(asked.clone().all(|count| (8..=11).contains(&count)), "{:?}", Vec::from_iter(asked));
}

#[test]
fn encodings_of_one_size_rank_by_their_rates_whatever_their_order() {
    let mut sim = Sim::new();
    let (free, squeezed) = (sim.receiver(""), sim.receiver("b=AS:250"));
    let sender = simulcast_sender(&mut sim, "ccm fir");
    sim[sender].more_cameras.iter_mut().for_each(|camera| camera.size = (640, 360));
    sim.run(secs(6));
    assert_eq!(
        [free, squeezed].map(|id| sim[id].rtp.last().unwrap().rtp().payload.len()),
        [992, 92]
    );
}

#[test]
fn an_encoding_that_is_offered_as_paused_is_used_once_it_flows() {
    let mut sim = Sim::new();
    let (receiver, sender) = (sim.receiver(""), simulcast_sender(&mut sim, "ccm fir"));
    sim[sender].more_cameras[2].next_frame = None;
    limit_height(&mut sim, receiver, 180);
    sim.run(secs(20));
    assert_eq!(showing(&sim, receiver), (360, 2));
    sim[sender].more_cameras[2].next_frame = Some(sim.elapsed());
    sim.run(secs(2));
    assert_eq!(showing(&sim, receiver), (180, 2));
}

#[test]
fn switches_between_encodings_with_equal_timestamps_repeat_none_and_do_not_drift() {
    let mut sim = Sim::new();
    let (receiver, sender) = (sim.receiver(""), simulcast_sender(&mut sim, "ccm fir"));
    sim[sender].more_cameras.iter_mut().for_each(|camera| camera.timestamp = 2_538_709_271);
    for height in [720, 180].repeat(50) {
        limit_height(&mut sim, receiver, height);
        sim.run(ms(700));
    }
    let times = Vec::from_iter(sim[receiver].frames().iter().map(|frame| frame.timestamp));
    assert!(times.windows(2).all(|pair| pair[1].wrapping_sub(pair[0]) as i32 > 0));
    let drift = times[times.len() - 1].wrapping_sub(times[0]).abs_diff(70 * 90_000);
    assert!(drift < 9000, "{drift}");
}
