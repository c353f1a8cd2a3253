//! FIR, PLI and VBCM, and the one limiter that they all go through.

use trestle_conference::Metric;
use trestle_wire::rtcp::{Fir, Vbcm};

use crate::support::FeedbackKind as Kind;
use crate::support::*;

type Request<'a> = Box<dyn FnOnce(Ssrc) -> Feedback + 'a>;

fn vbcm(number: u8, octets: &[u8]) -> impl FnOnce(Ssrc) -> Feedback {
    move |ssrc| Feedback::Vbcm(Vbcm { ssrc, number, payload_type: 96, octets: octets.to_vec() })
}

#[test]
fn a_steady_call_asks_for_nothing() {
    let mut sim = Sim::new();
    let (receiver, sender) = (sim.receiver(ALL_FEEDBACK), sim.sender(ALL_FEEDBACK));
    sim.run(ms(60_000));
    assert_eq!((sim[sender].feedback(), sim[receiver].feedback()), (vec![], vec![]));
    assert_eq!(sim[receiver].frames().len(), 1801);
}

#[test]
fn a_join_asks_the_sender_under_the_bridges_own_ssrc() {
    let mut sim = Sim::new();
    let (sender, _) = sim.call_between(ALL_FEEDBACK, "");
    sim[sender].rtcp.clear();
    let late = sim.receiver("");
    sim.run(ms(100));
    assert!(sim[late].frames()[0].key);
    let own = sim[sender].agreement.terms.lines[0].as_ref().unwrap().ssrc;
    let message = Feedback::Fir(Fir { ssrc: sim[sender].camera.ssrc, number: 1 });
    assert!(sim[sender].rtcp[0].rtcp().contains(&Packet::Feedback { sender: own, message }));
}

#[test]
fn each_request_becomes_the_first_fitting_message_that_the_sender_negotiated() {
    let lost = [1, 5, 0, 0, 0, 9, 0x80];
    for (negotiated, for_fir, for_loss) in [
        ("ccm fir, nack pli", Some(Kind::Fir), Some(Kind::Pli)),
        ("nack pli", Some(Kind::Pli), Some(Kind::Pli)),
        ("ccm fir", Some(Kind::Fir), Some(Kind::Fir)),
        ("ccm vbcm 5", Some(Kind::Vbcm), Some(Kind::Vbcm)),
        ("nack, ccm vbcm 1", None, None),
    ] {
        let requests: [(Request, _); 5] = [
            (Box::new(fir(9)), for_fir),
            (Box::new(vbcm(1, &[5, 1, 0x80])), for_fir),
            (Box::new(pli), for_loss),
            (Box::new(vbcm(1, &lost)), for_loss),
            (Box::new(vbcm(1, &[0, 1, 0x80])), None),
        ];
        for (request, expected) in requests {
            let mut sim = Sim::new();
            let (sender, receiver) = sim.call_between(negotiated, ALL_FEEDBACK);
            sim.tell(receiver, request);
            sim.run(ms(2000));
            assert_eq!(kinds(&sim[sender].feedback()), Vec::from_iter(expected), "{negotiated}");
        }
    }
}

#[test]
fn repeated_fir_number_asks_the_sender_once() {
    let mut sim = Sim::new();
    let (sender, receiver) = sim.call_between("ccm fir", "ccm fir");
    for _ in 0..5 {
        sim.tell(receiver, fir(7));
        sim.run(ms(100));
    }
    sim.run(ms(2000));
    assert_eq!(kinds(&sim[sender].feedback()), [Kind::Fir]);
    assert_eq!(sim.count(Metric::Suppressed(Kind::Fir)), 4);
}

#[test]
fn the_same_number_well_after_the_key_frame_is_a_new_request() {
    let mut sim = Sim::new();
    let (_, receiver) = sim.call_between("ccm fir", "ccm fir");
    for _ in 0..3 {
        sim.tell(receiver, fir(0));
        sim.run(ms(600));
    }
    assert_eq!(sim[receiver].frames().iter().filter(|frame| frame.key).count(), 3);
}

#[test]
fn state_is_kept_by_leg_and_not_by_the_senders_ssrc() {
    let mut sim = Sim::new();
    let other = sim.receiver("ccm fir");
    let (sender, receiver) = sim.call_between("ccm fir", "ccm fir");
    sim.tell(receiver, fir(7));
    sim.run(ms(100));
    sim.tell(other, fir(7));
    sim.run(ms(1000));
    assert_eq!(kinds(&sim[sender].feedback()), [Kind::Fir; 2]);
}

#[test]
fn a_storm_of_every_cause_stays_within_one_request_for_each_gap() {
    for (rtt, gap) in [(20, 500), (400, 800)] {
        let mut sim = Sim::new();
        let (sender, receiver) =
            sim.call_between("ccm fir, nack pli, a=rtcp-xr:rcvr-rtt=all", ALL_FEEDBACK);
        sim[sender].set_rtt(ms(rtt));
        sim.run(ms(3000));
        for round in 0..200 {
            let joiner = sim.receiver("");
            sim.tell(receiver, fir(round));
            sim.tell(receiver, pli);
            let leg = sim[sender].leg;
            sim.call(sender, |conference, io| conference.request_key_frames(leg, io.now));
            sim.run(ms(40));
            sim.leave(joiner);
        }
        let times: Vec<_> = sim[sender].feedback().into_iter().map(|(at, _)| at).collect();
        assert!(times.windows(2).all(|pair| pair[1] - pair[0] >= ms(gap - 1)), "{times:?}");
        assert!(times.len() as u64 >= 8000 / gap - 1);
    }
}

#[test]
fn a_held_request_is_sent_later_or_cancelled_by_a_key_frame() {
    for (key_frame_comes, requests) in [(false, 2), (true, 1)] {
        let mut sim = Sim::new();
        let (sender, receiver) = sim.call_between("ccm fir", "ccm fir");
        sim.tell(receiver, fir(1));
        sim.run(ms(100));
        sim.tell(receiver, fir(2));
        sim[sender].camera.key_due = key_frame_comes;
        sim.run(ms(2000));
        assert_eq!(sim[sender].feedback().len(), requests);
    }
}

#[test]
fn requests_to_a_sender_that_never_answers_keep_their_number_and_back_off() {
    let mut sim = Sim::new();
    let (sender, receiver) = sim.call_between("ccm fir", "ccm fir");
    sim[sender].camera.obeys = false;
    for number in 0..30 {
        sim.tell(receiver, fir(number));
        sim.run(ms(1000));
    }
    let asked = sim[sender].feedback();
    assert!(asked.iter().all(|(_, message)| *message == asked[0].1));
    let gaps: Vec<_> =
        asked.windows(2).map(|pair| (pair[1].0 - pair[0].0).as_millis() / 100).collect();
    assert_eq!(gaps, [5, 10, 20, 40, 80, 80]);

    sim.leave(receiver);
    sim.run(ms(20_000));
    assert_eq!(sim[sender].feedback(), []);
}

#[test]
fn a_key_frame_that_is_lost_on_the_way_is_asked_for_under_a_new_number() {
    let mut sim = Sim::new();
    let sender = sim.silent_sender("ccm fir");
    sim.send_frames(sender, 8);
    let receiver = sim.receiver("");
    drop(sim.next_frame(sender));
    sim.send_frames(sender, 30);
    assert!(sim[receiver].frames()[0].key);
}

#[test]
fn a_fir_during_a_switch_that_is_called_off_still_counts_when_repeated() {
    let mut sim = Sim::new();
    let (sender, receiver) = sim.call_between("ccm fir", "ccm fir");
    let deaf = sim.sender("");
    sim.run(ms(100));
    for source in [deaf, sender] {
        sim.pin(receiver, source);
        sim.tell(receiver, fir(0));
    }
    assert_eq!(kinds(&sim[sender].feedback()), [Kind::Fir]);
}
