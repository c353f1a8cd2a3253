//! What was agreed with a device outlasts its offers, and what it owned ends with it.

use proptest::prelude::*;
use trestle_conference::view::SlotState;
use trestle_conference::{Exit, RatePolicy, Settings};

use crate::support::*;

const FEEDBACK: &str = "ccm fir, ccm tmmbr";

#[derive(Debug, Clone, Copy, PartialEq)]
enum Hold {
    Direction(&'static str),
    NoAddress(&'static str),
    PortZero,
}

const HOLDS: [Hold; 6] = [
    Hold::Direction("sendonly"),
    Hold::Direction("recvonly"),
    Hold::Direction("inactive"),
    Hold::NoAddress("sendonly"),
    Hold::NoAddress("sendrecv"),
    Hold::PortZero,
];

/// A video phone, which never makes a key frame unasked.
#[derive(Debug)]
struct Phone {
    id: Id,
    hold: Option<Hold>,
    port: u16,
    key: u8,
    payload_type: u8,
    kilobits: Option<u32>,
    declared: Option<Ssrc>,
}

impl Phone {
    fn join(sim: &mut Sim) -> Self {
        let id = sim.join(&video("sendrecv", FEEDBACK));
        let mut phone = Self {
            id,
            hold: None,
            port: 5000,
            key: 0,
            payload_type: 96,
            kilobits: None,
            declared: None,
        };
        sim[id].camera = Camera::new(&mut sim.rng);
        (sim[id].camera.packets, sim[id].camera.packet_len) = ([1; 4], 200);
        phone.offer(sim, None);
        phone
    }

    fn offer(&mut self, sim: &mut Sim, hold: Option<Hold>) {
        self.hold = hold;
        let direction = match hold {
            Some(Hold::Direction(direction) | Hold::NoAddress(direction)) => direction,
            Some(Hold::PortZero) => "inactive",
            None => "sendrecv",
        };
        let port = if hold == Some(Hold::PortZero) { 0 } else { self.port };
        let mut media = video(direction, FEEDBACK).replace("96", &self.payload_type.to_string());
        media = media.replace("5000 RTP/AVPF", &format!("{port} RTP/SAVPF"));
        media += &format!("a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:{:040}\n", self.key);
        media.extend(matches!(hold, Some(Hold::NoAddress(_))).then_some("c=IN IP4 0.0.0.0\n"));
        media.extend(self.kilobits.map(|rate| format!("b=AS:{rate}\n")));
        media.extend(self.declared.map(|ssrc| format!("a=ssrc:{ssrc} cname:phone\n")));
        sim.reoffer(self.id, &media);
        let now = sim.elapsed();
        let peer = &mut sim[self.id];
        peer.deaf = matches!(hold, Some(Hold::NoAddress(_) | Hold::PortZero));
        peer.camera.payload_type = self.payload_type;
        peer.camera.next_frame =
            direction.starts_with("send").then(|| peer.camera.next_frame.unwrap_or(now));
    }
}

/// A phone, a viewer of it, and a camera that it shows.
fn call(seed: u64) -> (Sim, Phone, Id, Id) {
    let mut sim = Sim::with(seed, Settings { rate_policy: RatePolicy::Slowest, ..<_>::default() });
    let (phone, viewer, camera) =
        (Phone::join(&mut sim), sim.receiver("ccm tmmbr"), sim.sender("ccm fir"));
    (sim[camera].camera.packets, sim[camera].camera.packet_len) = ([1; 4], 200);
    sim.pin(viewer, phone.id);
    sim.run(secs(2));
    (sim, phone, viewer, camera)
}

/// Whether a peer has had frames that it can decode from `sender`, since it was last asked.
fn has_seen(sim: &mut Sim, viewer: Id, sender: Id) -> bool {
    let newest = sim[sender].camera.serial;
    let csrc = sim.source(sender).csrc.map(Ssrc);
    let frames = sim[viewer].frames_despite_loss();

    frames.last().is_some_and(|last| {
        last.decodable && last.csrc == csrc && newest - Camera::serial_of(last) < 4
    })
}

#[test]
fn after_each_style_of_hold_the_fir_number_rises_and_the_picture_is_back_at_once() {
    let (mut sim, mut phone, viewer, camera) = call(1);
    sim[phone.id].feedback();
    for hold in [Hold::Direction("inactive"), Hold::Direction("recvonly"), Hold::PortZero] {
        phone.offer(&mut sim, Some(hold));
        sim.run(secs(3));
        if hold != Hold::Direction("recvonly") {
            sim[phone.id].restart_decoder();
        }
        phone.offer(&mut sim, None);
        sim.run(ms(200));
        assert!(
            has_seen(&mut sim, viewer, phone.id) && has_seen(&mut sim, phone.id, camera),
            "{hold:?}"
        );
    }
    let numbers = sim[phone.id].feedback().into_iter().filter_map(|(_, message)| match message {
        Feedback::Fir(fir) => Some(fir.number),
        _ => None,
    });
    assert_eq!(Vec::from_iter(numbers), [1, 2, 3]);
}

#[test]
fn a_phone_that_throws_encoded_video_away_is_asked_for_a_key_frame_and_nothing_after_it_is_shown() {
    for (holds, sent_of_first, thrown_away) in
        [(true, 1, 3), (true, 0, 3), (true, 1, 1), (false, 1, 1)]
    {
        let mut sim = Sim::new();
        let (viewer, phone) = (sim.receiver(""), sim.join(&video("sendrecv", "nack pli")));
        sim[phone].camera.set_pattern("0");
        sim[viewer].assembles = false;
        sim.send_frames(phone, 30);
        let (frame, number) = (sim.next_frame(phone), sim[phone].camera.sequence_number);
        sim.send(phone, &frame[..sent_of_first]);
        if holds {
            sim.reoffer(phone, &video("sendonly", "nack pli"));
        }
        (1..thrown_away).for_each(|_| drop(sim.next_frame(phone)));
        sim[phone].camera.sequence_number =
            number.wrapping_sub((frame.len() - sent_of_first) as u16);
        sim.run(ms(5));

        let (before, undecodable) = (sim[viewer].rtp.len(), sim.next_frame(phone));
        sim.send(phone, &undecodable);
        sim.run(ms(30));
        assert_eq!((sim[viewer].rtp.len(), sim[phone].feedback().len()), (before, 1));
        sim.send_frames(phone, 1);
        assert!(sim[viewer].rtp.len() > before);
    }
}

#[test]
fn a_phone_that_restarts_its_decoder_just_after_a_resume_gets_one_more_key_frame() {
    for hold in HOLDS {
        let (mut sim, mut phone, _, camera) = call(1);
        phone.offer(&mut sim, Some(hold));
        sim.run(secs(3));
        phone.offer(&mut sim, None);
        sim.run(ms(150));
        sim[phone.id].restart_decoder();
        sim[camera].feedback();
        sim.run(ms(600));
        assert!(has_seen(&mut sim, phone.id, camera), "{hold:?}");
        sim.run(secs(3));
        assert_eq!(sim[camera].feedback().len(), 1, "{hold:?}");
    }
}

#[test]
fn a_mute_a_pin_and_a_cap_outlast_each_style_of_hold() {
    for hold in HOLDS {
        let (mut sim, mut phone, viewer, camera) = call(1);
        sim.mute(phone.id, true);
        sim.pin(phone.id, camera);
        let leg = sim[phone.id].leg;
        sim.call(phone.id, |conference, io| {
            conference.set_preferences(leg, 0, |slot| slot.max_height = Some(180), io)
        })
        .unwrap();
        sim[viewer].frames();
        for hold in [Some(hold), None] {
            phone.offer(&mut sim, hold);
            sim.run(secs(1));
        }
        let slot = sim.slot(phone.id);
        assert_eq!(
            (slot.pin, slot.max_height),
            (Some(sim.source(camera).id), Some(180)),
            "{hold:?}"
        );
        let own = Some(sim[phone.id].camera.ssrc);
        assert!(
            sim.source(phone.id).muted
                && sim[viewer].frames().iter().all(|frame| frame.csrc != own),
            "{hold:?}"
        );
    }
}

#[test]
fn a_hold_outlasts_silence_and_bye_up_to_a_limit_of_its_own() {
    for (hold, says_bye) in HOLDS.into_iter().flat_map(|hold| [(hold, false), (hold, true)]) {
        let (mut sim, mut phone, viewer, camera) = call(1);
        let ssrc = sim[phone.id].camera.ssrc;
        sim.leave(camera);
        sim[camera].camera.next_frame = None;
        sim.report_as(phone.id, ssrc);
        for (silence, exit) in [(3000, None), (3700, Some(Exit::Timeout))] {
            phone.offer(&mut sim, Some(hold));
            sim[phone.id].camera.next_frame = None;
            if says_bye {
                sim.send_rtcp(phone.id, &[Packet::Bye { ssrcs: vec![ssrc] }]);
            }
            sim.run(secs(silence));
            assert_eq!(sim[phone.id].exit.map(|(_, exit)| exit), exit, "{hold:?}, {says_bye}");
            if exit.is_none() {
                phone.offer(&mut sim, None);
                sim.run(secs(1));
                assert!(has_seen(&mut sim, viewer, phone.id), "{hold:?}, {says_bye}");
            }
        }
    }
}

#[test]
fn once_a_phone_has_resumed_or_holds_only_its_video_bye_ends_it() {
    let (mut sim, mut phone, ..) = call(1);
    phone.offer(&mut sim, Some(Hold::Direction("sendonly")));
    phone.offer(&mut sim, None);
    sim.run(secs(1));
    sim[phone.id].camera.next_frame = None;
    sim.send_rtcp(phone.id, &[Packet::Bye { ssrcs: vec![sim[phone.id].camera.ssrc] }]);

    let other = sim.join(&(pcmu("") + &video("sendrecv", "")));
    sim.reoffer(other, &(pcmu("") + &video("inactive", "")));
    sim.send_rtcp(other, &[Packet::Bye { ssrcs: vec![ME] }]);
    sim.run(secs(3));
    assert_eq!([phone.id, other].map(|id| sim[id].exit.unwrap().1), [Exit::Bye; 2]);
}

#[test]
fn a_receivers_limit_ends_with_its_ssrc_and_not_before() {
    fn moved(feedback: &str) -> String {
        video("recvonly", feedback).replace("5000", "6000")
    }
    type Change = fn(&mut Sim, Id);
    let changes: [(Change, bool); 9] = [
        (|sim, id| sim.reoffer(id, &moved("")), true),
        (|sim, id| sim.reoffer(id, &moved("ccm tmmbr")), true),
        (|sim, id| sim.reoffer(id, &video("recvonly", "")), true),
        (|sim, id| sim.reoffer(id, &video("recvonly", "ccm tmmbr, a=ssrc:9 cname:new")), true),
        (|sim, id| sim.report_as(id, Ssrc(9)), true),
        (
            |sim, id| {
                sim.send_rtcp(
                    id,
                    &[
                        Packet::Report { ssrc: Ssrc(9), sender_info: None, blocks: vec![] },
                        Packet::Bye { ssrcs: vec![ME] },
                    ],
                )
            },
            true,
        ),
        (|sim, id| sim.reoffer(id, &moved("ccm tmmbr, a=ssrc:1 cname:same")), false),
        (
            |sim, id| {
                ["inactive", "recvonly"]
                    .into_iter()
                    .for_each(|way| sim.reoffer(id, &video(way, "ccm tmmbr")))
            },
            false,
        ),
        (|sim, id| [Ssrc(9), ME].into_iter().for_each(|ssrc| sim.report_as(id, ssrc)), false),
    ];
    for (index, (change, ends)) in changes.into_iter().enumerate() {
        let mut sim = Sim::new();
        let (_, receiver) = sim.call_between("ccm fir", "ccm tmmbr");
        sim.report_as(receiver, ME);
        sim.tell(receiver, tmmbr(0, 40));
        sim.run(secs(1));
        change(&mut sim, receiver);
        sim.run(secs(9));
        assert_eq!(
            sim.slot(receiver).state,
            if ends { SlotState::Forwarding } else { SlotState::Paused },
            "change {index}"
        );
    }
}

/// Runs a call through `steps` random offers.
fn survives_offers(seed: u64, steps: usize) {
    let (mut sim, mut phone, viewer, camera) = call(seed);
    let (id, mut rng) = (phone.id, sim.rng.fork());
    let (mut muted, mut limited, mut held_to, mut last_fir) = (false, false, u64::MAX, None);
    for step in 0..steps {
        let mut hold = None;
        let change = rng.u8(..10);
        match change {
            0..=2 => hold = rng.choice(HOLDS),
            3 => phone.port += 2,
            4 => phone.key += 1,
            5 => phone.payload_type = rng.u8(96..100),
            6 => phone.kilobits = rng.bool().then(|| rng.u32(500..2000)),
            // Another device takes the call, and the old one leaves a limit of zero behind.
            7 if phone.hold.is_none() => {
                sim.tell(id, tmmbr(0, 40));
                (phone.port, phone.key, held_to) = (phone.port + 2, phone.key + 1, u64::MAX);
                sim[id].camera = Camera::new(&mut rng);
                (sim[id].camera.packets, sim[id].camera.packet_len) = ([1; 4], 200);
                (sim[id].camera.key_due, last_fir) = (rng.bool(), None);
                phone.declared = rng.bool().then(|| sim[id].camera.ssrc);
            }
            8 => {
                sim[id].camera.ssrc = Ssrc(rng.u32(2..));
                sim[id].camera.sequence_number = rng.u16(..);
                phone.declared = phone.declared.map(|_| sim[id].camera.ssrc);
            }
            _ if phone.hold.is_none() => {
                muted = rng.u8(..4) == 0;
                sim.mute(id, muted);
            }
            _ => {}
        }
        let ssrc_before = sim[id].agreement.choices().ssrcs;
        phone.offer(&mut sim, hold);
        if sim[id].agreement.choices().ssrcs != ssrc_before {
            sim[id].restart_decoder();
        }
        let story = format!("step {step}, change {change}, {phone:?}");

        if rng.bool() {
            limited = !limited;
            sim.tell(viewer, tmmbr(if limited { 400_000 } else { 100_000_000 }, 40));
        }
        if hold.is_some() && rng.bool() {
            sim[id].camera.next_frame = None;
            if rng.bool() {
                sim.send_rtcp(id, &[Packet::Bye { ssrcs: vec![sim[id].camera.ssrc] }]);
            }
        }
        sim.run(if hold.is_some() {
            ms([0, 30, 700, 4000, 20_000][rng.usize(..5)])
        } else {
            secs(1)
        });
        if hold.is_none() {
            assert!(has_seen(&mut sim, id, camera), "the phone has no picture: {story}");
            assert_eq!(has_seen(&mut sim, viewer, id), !muted, "{story}");
            sim.run(ms([0, 3000][rng.usize(..2)]));
        }
        // It keeps its own limit from timing out.
        sim.report_as(viewer, ME);

        let (mut repeats, feedback) = (0, sim[id].feedback());
        for (_, message) in feedback {
            match message {
                Feedback::Tmmbr(entry) => held_to = entry.bitrate().0,
                Feedback::Fir(fir) if fir.ssrc == sim[id].camera.ssrc => {
                    repeats += u32::from(last_fir.replace(fir.number) == Some(fir.number))
                }
                _ => {}
            }
        }
        assert!(hold.is_some() || repeats == 0, "a FIR number was used again: {story}");
        if hold.is_none() && !limited && held_to < 99_000_000 {
            sim.run(secs(2));
            let lifted = |(_, message): &(_, Feedback)| matches!(message, Feedback::Tmmbr(entry) if entry.bitrate().0 > 99_000_000);
            assert!(
                sim[id].feedback().iter().any(lifted),
                "a limit has outlived its owner: {story}"
            );
            held_to = u64::MAX;
        }
    }
}

proptest! {
    #![proptest_config(cases(60))]

    #[test]
    fn after_any_offers_media_returns_within_a_second_under_new_numbers_and_no_old_limit(seed: u64) {
        survives_offers(seed, 25);
    }
}
