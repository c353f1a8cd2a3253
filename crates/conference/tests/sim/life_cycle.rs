//! How legs end, and how they do not.

use trestle_conference::Exit;

use crate::support::*;

fn exit(sim: &Sim, id: Id) -> Option<(u64, Exit)> {
    sim[id].exit.map(|(at, exit)| (at.as_secs(), exit))
}

#[test]
fn a_receiver_that_never_says_a_word_is_served_for_good() {
    let mut sim = Sim::new();
    let (sender, receiver) = sim.call_between("", ALL_FEEDBACK);
    sim[sender].camera.packet_len = 0;
    sim.run(ms(600_000));
    assert_eq!((exit(&sim, receiver), sim.slot(receiver).temporal_layer), (None, Some(2)));
}

#[test]
fn silence_ends_a_leg_that_had_spoken_or_that_must() {
    let mut sim = Sim::new();
    let (sender, receiver) = sim.call_between("", "");
    let never = sim.silent_sender("");
    sim.tell(receiver, pli);
    sim[sender].camera.next_frame = None;
    sim.run(ms(400_000));
    assert_eq!(exit(&sim, receiver), Some((122, Exit::Timeout)));
    assert_eq!(exit(&sim, sender), Some((121, Exit::Timeout)));
    assert_eq!(exit(&sim, never), Some((302, Exit::NeverConnected)));
    assert!(sim.shards.iter().all(|shard| shard.next_deadline().is_none()));
}

#[test]
fn bye_ends_the_leg_unless_the_sender_comes_back() {
    for comes_back in [false, true] {
        let mut sim = Sim::new();
        let (sender, receiver) = sim.call_between("", "");
        sim.send_rtcp(sender, &[Packet::Bye { ssrcs: vec![sim[sender].camera.ssrc] }]);
        sim[sender].camera = Camera::new(&mut sim.rng);
        sim[sender].camera.next_frame = comes_back.then(|| sim.elapsed() + ms(500));
        sim.run(ms(5000));
        assert_eq!(exit(&sim, sender), (!comes_back).then_some((4, Exit::Bye)));
        assert_eq!(sim[receiver].frames().len(), if comes_back { 136 } else { 0 });
    }
}

#[test]
fn a_bye_for_some_other_ssrc_ends_nothing() {
    let mut sim = Sim::new();
    let (sender, receiver) = sim.call_between("", "");
    sim.send_rtcp(sender, &[Packet::Bye { ssrcs: vec![Ssrc(5)] }]);
    sim.send_rtcp(
        receiver,
        &[
            Packet::Report { ssrc: ME, sender_info: None, blocks: vec![] },
            Packet::Bye { ssrcs: vec![Ssrc(5)] },
        ],
    );
    sim.run(ms(5000));
    assert_eq!(sim[receiver].frames().len(), 150);
}

#[test]
fn a_deleted_leg_is_told_goodbye() {
    let mut sim = Sim::new();
    let (_, receiver) = sim.call_between("", "");
    let ssrc = sim.ssrc(receiver);
    sim.leave(receiver);
    sim.run(ms(10));
    let last = sim[receiver].rtcp.last().unwrap().rtcp();
    assert!(
        matches!(&last[..], [Packet::Report { .. }, Packet::Cname { .. }, Packet::Bye { ssrcs }] if *ssrcs == [ssrc])
    );
}

#[test]
fn a_new_offer_keeps_the_stream_going_and_can_add_m_lines() {
    let mut sim = Sim::new();
    let (sender, receiver) = sim.call_between("", "");
    let (ssrc, other) = (sim.ssrc(receiver), sim.sender("ccm fir"));
    sim.reoffer(sender, &video("sendonly", "ccm fir"));
    sim.reoffer(receiver, &video("recvonly", "nack").repeat(2));
    sim.run(ms(1000));
    assert_eq!((sim.ssrc(receiver), sim[receiver].frames().len()), (ssrc, 30));
    assert_eq!(sim.view(receiver).slots[1].source, Some(sim.source(other).id));
    sim.tell(receiver, pli);
    assert_eq!(kinds(&sim[sender].feedback()), [FeedbackKind::Fir]);
}

#[test]
fn a_silent_receiver_outlasts_a_long_hold() {
    let mut sim = Sim::new();
    let receiver = sim.receiver("");
    sim.run(ms(400_000));
    sim.reoffer(receiver, &video("inactive", ""));
    sim.run(ms(400_000));
    assert_eq!(exit(&sim, receiver), None);
}

#[test]
fn of_video_that_nobody_watches_only_the_numbers_are_kept() {
    let mut sim = Sim::new();
    let sender = sim.sender(ALL_FEEDBACK);
    let memory = |sim: &mut Sim| -> usize {
        sim.run(std::time::Duration::from_secs(5));
        sim.call(sender, |conference, _| conference.packet_memory()).values().sum()
    };
    let (unwatched, receiver) = (memory(&mut sim), sim.receiver(""));
    let watched = memory(&mut sim);
    assert!(sim[receiver].frames().len() > 140);
    // Another shard keeps what its own viewer needs.
    assert!(
        unwatched < 100_000 && (watched > 3 * unwatched || sim.spread > 1),
        "{unwatched}, {watched}"
    );
}
