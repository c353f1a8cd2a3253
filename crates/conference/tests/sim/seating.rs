//! Which source is in which slot.

use trestle_conference::NotFound;
use trestle_conference::view::SlotState;

use crate::support::*;

fn seats(sim: &Sim, id: Id) -> Vec<Option<String>> {
    sim.view(id).slots.into_iter().map(|slot| slot.source).collect()
}

fn watching(sim: &Sim, viewer: Id, sender: Id) -> bool {
    sim[viewer].rtp.last().is_some_and(|packet| packet.rtp().csrc == Some(sim[sender].camera.ssrc))
}

#[test]
fn empty_slots_fill_by_themselves_and_sources_keep_their_places() {
    let mut sim = Sim::new();
    let viewer = sim.join(&video("recvonly", "").repeat(3));
    assert_eq!(sim.slot(viewer).state, SlotState::Empty);
    let senders = [(); 4].map(|()| sim.sender("ccm fir"));
    sim.run(ms(500));
    let ids = senders.map(|sender| Some(sim.source(sender).id));
    assert_eq!(seats(&sim, viewer), ids[..3]);

    sim.leave(senders[0]);
    sim.run(ms(500));
    assert_eq!(seats(&sim, viewer), [3, 1, 2].map(|index| ids[index].clone()));
    assert!(sim.view(viewer).slots.iter().all(|slot| slot.state == SlotState::Forwarding));
    assert!(sim[viewer].frames().len() >= 29);
}

#[test]
fn a_leg_never_receives_its_own_source() {
    let mut sim = Sim::new();
    let alone = sim.join(&video("sendrecv", ""));
    sim[alone].camera.next_frame = Some(ms(0));
    sim.run(ms(500));
    assert_eq!((seats(&sim, alone), sim[alone].rtp.len()), (vec![None], 0));
    let (leg, own) = (sim[alone].leg, sim.source(alone).id);
    let pinned = sim.call(alone, |conference, io| {
        conference.set_preferences(leg, 0, |w| w.pin = Some(own.clone()), io)
    });
    assert_eq!(pinned, Err(NotFound::Source(own)));
}

#[test]
fn a_source_that_sends_displaces_one_that_only_might() {
    let mut sim = Sim::new();
    let (viewer, _lurker) = (sim.join(&video("sendrecv", "")), sim.join(&video("sendrecv", "")));
    sim.sender("");
    sim.run(ms(10));
    assert!(sim[viewer].frames()[0].key);
}

#[test]
fn viewers_fall_back_within_two_seconds_when_their_source_stops() {
    let mut sim = Sim::new();
    let (first, viewer) = sim.call_between("ccm fir", "");
    let second = sim.sender("ccm fir");
    sim.run(ms(1000));
    sim[first].camera.next_frame = None;
    // Padding keeps nothing alive.
    for _ in 0..20 {
        let padding = sim[first].camera.padding();
        sim.send(first, [&padding]);
        sim.run(ms(100));
    }
    assert!(watching(&sim, viewer, second));
    sim[viewer].frames();
}

#[test]
fn a_screen_with_one_frame_in_five_seconds_is_not_dead() {
    let mut sim = Sim::new();
    let (viewer, screen, _camera) =
        (sim.receiver(""), sim.sender("ccm fir"), sim.sender("ccm fir"));
    sim[screen].camera.interval = ms(5000);
    sim.run(ms(59_000));
    assert_eq!(sim[viewer].frames().len(), 12);
    assert_eq!(sim[screen].feedback(), []);
}

#[test]
fn slides_may_stand_still_at_any_time_and_go_to_the_slot_for_slides() {
    let mut sim = Sim::new();
    let room = sim.join(&(video("recvonly", "") + &video("recvonly", "a=content:slides")));
    let (camera, _other) = (sim.sender(""), sim.sender(""));
    sim.run(ms(100));
    assert_eq!(seats(&sim, room), [Some(sim.source(camera).id), None]);
    let slides = sim.sender("a=content:slides");
    sim.run(ms(2000));
    sim[slides].camera.next_frame = None;
    sim.run(ms(8000));
    assert_eq!(seats(&sim, room)[1], Some(sim.source(slides).id));
    assert!(sim.source(slides).live);
}

#[test]
fn two_sources_with_one_ssrc_get_different_csrcs() {
    let mut sim = Sim::new();
    let (first, second) = (sim.sender(""), sim.sender(""));
    sim[second].camera.ssrc = sim[first].camera.ssrc;
    sim.run(ms(100));
    assert_eq!(sim.source(first).csrc, Some(sim[first].camera.ssrc.0));
    assert_ne!(sim.source(second).csrc, sim.source(first).csrc);
}

#[test]
fn legs_with_a_great_many_slots_are_seated_in_turns() {
    let mut sim = Sim::new();
    let types = Vec::from_iter((96..128).map(|number| number.to_string()));
    let maps = String::from_iter(types.iter().map(|it| format!("a=rtpmap:{it} VP8/90000\n")));
    let line = format!("m=video 5000 RTP/AVPF {}\n{maps}a=recvonly\n", types.join(" "));
    let viewers = [(); 30].map(|()| sim.join(&line.repeat(100)));
    let seated = |sim: &Sim, count| {
        viewers.iter().filter(|id| seats(sim, **id).iter().flatten().count() == count).count()
    };
    let mut took_turns = false;
    for count in 1..=20 {
        sim.silent_sender("");
        took_turns |= seated(&sim, count) < viewers.len();
        sim.run(ms(20));
        assert_eq!(seated(&sim, count), viewers.len());
    }
    assert!(took_turns);
}
