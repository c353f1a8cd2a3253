//! A slot is never without a picture in silence, and a receiver that starts late gets one.

use trestle_conference::Pressure;
use trestle_conference::view::SlotState;

use crate::support::*;

fn reason(sim: &Sim, receiver: Id) -> Option<String> {
    sim.slot(receiver).no_picture.map(|why| why.reason)
}

fn set_listening(sim: &mut Sim, id: Id, listening: bool) {
    let leg = sim[id].leg;
    sim.call(id, |conference, io| conference.set_listening(leg, 0, listening, io));
}

#[test]
fn each_cause_is_named_with_a_remedy_and_its_time_is_counted() {
    type Cause = fn(&mut Sim) -> Id;
    let causes: [(&str, &str, Cause); 8] = [
        ("no_key_frame", "cannot be asked", |sim| sim.receiver("")),
        ("codec", "video_codecs", |sim| sim.join(&video("recvonly", "").replace("VP8", "H264"))),
        ("frame_size", "640x360", |sim| sim.receiver("a=fmtp:96 max-fs=99")),
        ("bitrate", "b= line", |sim| sim.receiver("b=AS:20")),
        ("not_listening", "start the receiver", |sim| {
            let id = sim.receiver("");
            set_listening(sim, id, false);
            id
        }),
        ("no_key_frame", "cannot be asked", |sim| {
            let id = sim.receiver("");
            [false, true].into_iter().for_each(|listening| set_listening(sim, id, listening));
            id
        }),
        ("unreachable", "no address", |sim| {
            let id = sim.receiver("");
            let leg = sim[id].leg;
            sim.call(id, |conference, io| conference.path_down(leg, 0, io));
            id
        }),
        ("overload", "more workers", |sim| {
            let id = sim.receiver("");
            sim.call(id, |conference, io| conference.shed(Pressure::FULL, io));
            id
        }),
    ];
    for (expected, remedy, cause) in causes {
        let mut sim = Sim::new();
        let sender = sim.sender("");
        sim.run(secs(2));
        let receiver = cause(&mut sim);
        sim.run(secs(6));
        let why = sim.slot(receiver).no_picture.expect(expected);
        assert_eq!((&why.reason[..], why.source), (expected, sim.source(sender).id));
        assert!(why.detail.contains(remedy), "{}", why.detail);
        assert!((secs(4)..=secs(6)).contains(&sim.time_without_picture()[expected]), "{expected}");
    }
}

#[test]
fn a_leg_whose_video_was_declined_is_told_what_it_cannot_see() {
    let mut sim = Sim::new();
    let phone = sim.join(&(pcmu("") + "m=video 5000 RTP/AVP 45\na=rtpmap:45 AV1/90000\n"));
    sim.sender("");
    sim.run(secs(3));
    let why = sim.view(phone).cannot_see.remove(0);
    assert!(why.reason == "codec" && why.detail.contains("offers only AV1"), "{why:?}");
    assert!(sim.time_without_picture()["codec"] >= secs(2));
}

#[test]
fn a_good_call_a_hold_and_a_sender_that_has_stopped_have_nothing_to_explain() {
    let mut sim = Sim::new();
    let (sender, receiver) = sim.call_between("ccm fir", "");
    let (late, held) = (sim.join(&video("recvonly", "").repeat(3)), sim.receiver(""));
    sim.reoffer(held, &video("recvonly", "c=IN IP4 0.0.0.0"));
    for next_frame in [Some(sim.elapsed()), None] {
        sim[sender].camera.next_frame = next_frame;
        sim.run(secs(5));
        assert_eq!([receiver, late, held].map(|id| reason(&sim, id)), [None, None, None]);
    }
    assert!(sim.time_without_picture().is_empty());
}

#[test]
fn a_receiver_that_starts_late_is_sent_one_key_frame_however_that_shows() {
    let signs: [fn(&mut Sim, Id); 2] = [
        |sim, id| sim.report_as(id, ME),
        |sim, id| [false, true].into_iter().for_each(|listening| set_listening(sim, id, listening)),
    ];
    for (sign, feedback) in signs.into_iter().flat_map(|sign| [(sign, ""), (sign, "nack pli")]) {
        let mut sim = Sim::new();
        let (sender, receiver) = sim.call_between("ccm fir", feedback);
        sim.run(secs(1));
        sim[receiver].restart_decoder();
        sign(&mut sim, receiver);
        sim.run(ms(200));
        assert!(sim[receiver].frames_despite_loss().iter().any(|frame| frame.key));
        for _ in 0..20 {
            sim.run(secs(1));
        }
        set_listening(&mut sim, receiver, true);
        assert_eq!(
            (kinds(&sim[sender].feedback()), reason(&sim, receiver)),
            (vec![FeedbackKind::Fir], None)
        );
    }
}

#[test]
fn only_a_first_report_asks_and_a_restarted_player_has_a_first_again() {
    let mut sim = Sim::new();
    let (sender, receiver) = sim.call_between("ccm fir", "");
    for (ssrc, requests) in [(7, 1), (7, 0), (8, 1), (7, 0), (8, 0)] {
        sim.report_as(receiver, Ssrc(ssrc));
        sim.run(secs(1));
        assert_eq!(sim[sender].feedback().len(), requests);
    }
    assert_eq!(sim.slot(receiver).state, SlotState::Forwarding);
}
