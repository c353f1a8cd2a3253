//! Who speaks, and whom the slots then show and play. The speech is espeak-ng's.

use std::sync::LazyLock;
use std::time::Duration;

use trestle_conference::events::Event;
use trestle_endpoint::assembler::Assembler;
use trestle_endpoint::capture::{self, Captured};

use crate::support::*;

const LEVEL: &str = "a=extmap:3 urn:ietf:params:rtp-hdrext:ssrc-audio-level\n";
const QUIET: [u8; 160] = [0xFF; 160];

/// Three sentences of about four seconds, as packets of PCMU.
static SENTENCES: LazyLock<[Vec<Vec<u8>>; 3]> = LazyLock::new(|| {
    let texts = [
        ("en-gb", "Shall we begin? I think that everyone who was invited is here by now."),
        ("en-us+f3", "Thank you. First of all, the figures for the last quarter look better."),
        ("de", "Ich habe dazu noch eine Frage, bevor wir zum letzten Punkt kommen."),
    ];
    texts.map(|(voice, text)| {
        let (pcmu, _) = Tools::new().run(&format!("espeak-ng -v {voice} --stdout '{text}' | ffmpeg -v error -i - -ar 8000 -af volume=0.5 -f mulaw -"));
        pcmu.chunks_exact(160).map(<[u8]>::to_vec).collect()
    })
});

fn level(pcmu: &[u8]) -> u8 {
    let magnitude =
        |byte: &u8| f64::from(((u16::from(!byte & 0xF) << 3) + 132) << (!byte >> 4 & 7)) - 132.0;
    let power = pcmu.iter().map(|byte| (magnitude(byte) / 32_768.0).powi(2)).sum::<f64>() / 160.0;
    (-10.0 * power.log10()).min(127.0) as u8
}

/// A participant with a camera and a microphone that is never off.
struct Person {
    id: Id,
    labelled: bool,
    to_say: std::collections::VecDeque<Vec<u8>>,
    packets: u16,
}

impl Person {
    fn join(sim: &mut Sim, labelled: bool) -> Self {
        let id = sim.join(&format!(
            "{}{}{}",
            video("sendrecv", "ccm fir"),
            pcmu("a=sendrecv"),
            if labelled { LEVEL } else { "" }
        ));
        sim[id].camera = Camera::new(&mut sim.rng);
        sim[id].camera.next_frame = Some(sim.elapsed());
        Self { id, labelled, to_say: <_>::default(), packets: 0 }
    }

    fn send_audio(&mut self, sim: &mut Sim) {
        let payload = self.to_say.pop_front().unwrap_or(QUIET.to_vec());
        self.packets += 1;
        let ssrc = Ssrc(sim[self.id].camera.ssrc.0 ^ 1);
        let header = rtp::Header {
            sequence_number: self.packets,
            timestamp: u32::from(self.packets) * 160,
            ssrc,
            ..<_>::default()
        };
        let (mut head, level) = (rtp::Head::new(), [level(&payload)]);
        header.write(None, &[(3, &level[..])][..self.labelled.into()], false, &mut head);
        sim.send_in(self.id, 1, [&head[..], &payload].concat());
    }
}

fn talk(sim: &mut Sim, people: &mut [Person], span: Duration) {
    for _ in 0..span.as_millis() / 20 {
        people.iter_mut().for_each(|person| person.send_audio(sim));
        sim.run(ms(20));
    }
}

fn meeting(count: usize, labelled: bool) -> (Sim, Vec<Person>) {
    let mut sim = Sim::new();
    let mut people: Vec<_> = (0..count).map(|_| Person::join(&mut sim, labelled)).collect();
    talk(&mut sim, &mut people, secs(1));
    (sim, people)
}

/// Which person is in each video slot of a leg.
fn shown(sim: &Sim, viewer: Id, people: &[Person]) -> Vec<Option<usize>> {
    let videos = sim.view(viewer).slots.into_iter().filter(|slot| slot.kind == "video");
    videos
        .map(|slot| people.iter().position(|person| Some(sim.source(person.id).id) == slot.source))
        .collect()
}

#[test]
fn the_picture_follows_real_speech_within_a_second_and_every_frame_decodes() {
    let (_, clip) = capture::streams(&own_capture("chromium-l1t2.pcap"), 96).remove(0);
    let (mut judge, mut assembler) = (Judge::default(), Assembler::keeping_data());
    judge.learn(&clip);
    clip.iter().for_each(|packet: &Captured| assembler.push(&packet.bytes));
    assembler.frames.drain(..assembler.frames.iter().position(|frame| frame.key).unwrap());
    for labelled in [true, false] {
        let mut sim = Sim::new();
        let room = sim.receiver("");
        let mut people: Vec<_> = (0..3).map(|_| Person::join(&mut sim, labelled)).collect();
        for person in &people {
            sim[person.id].camera.next_frame = None;
            sim[person.id].camera.set_pattern(Pattern::NO_LAYERS);
            sim[person.id].set_rtt(ms(50));
        }
        let (mut positions, mut delays) = ([0; 3], Vec::new());
        for speaker in [1, 2, 0, 2, 1, 0] {
            let (start, csrc) = (sim.elapsed(), Some(sim[people[speaker].id].camera.ssrc));
            people[speaker].to_say = SENTENCES[speaker].clone().into();
            while !people[speaker].to_say.is_empty() {
                // A camera answers a FIR by starting its clip again.
                for (person, position) in people.iter().zip(&mut positions) {
                    let camera = &mut sim[person.id].camera;
                    *position = if std::mem::take(&mut camera.key_due) {
                        0
                    } else {
                        (*position + 1) % assembler.frames.len()
                    };
                    let packets = camera.carry(&assembler.frames[*position].data);
                    sim.send(person.id, &packets);
                }
                talk(&mut sim, &mut people, ms(40));
            }
            let seen: Vec<_> = sim[room].rtp.iter().filter(|packet| packet.at > start).collect();
            let first = seen.iter().position(|packet| packet.rtp().csrc == csrc).unwrap();
            assert!(seen[first..].iter().all(|packet| packet.rtp().csrc == csrc));
            delays.push(seen[first].at - start);
        }
        eprintln!("from the start of a sentence to its speaker's picture: {delays:?}");
        assert!(delays.iter().all(|delay| *delay < secs(1)));
        let frames = sim[room].frames();
        assert_eq!(judge.judge(&frames), (frames.len(), 0));
        assert!(frames.len() as u128 + 3 >= sim.elapsed().as_millis() / 40);
    }
}

#[test]
fn the_speaker_sees_the_previous_speaker_and_the_host_is_told() {
    let (mut sim, mut people) = meeting(3, true);
    for speaker in [2, 1] {
        people[speaker].to_say = SENTENCES[speaker].clone().into();
        talk(&mut sim, &mut people, secs(6));
    }
    assert_eq!(
        [0, 1, 2].map(|viewer| shown(&sim, people[viewer].id, &people)[0]),
        [1, 2, 1].map(Some)
    );
    assert_eq!([0, 1, 2].map(|person| sim.view(people[person].id).dominant), [false, true, false]);
    let turns = |person: usize| {
        sim[people[person].id]
            .events
            .iter()
            .filter(|event| matches!(event, Event::Speaker { .. }))
            .count()
    };
    assert_eq!([0, 1, 2].map(turns), [0, 1, 1]);
}

#[test]
fn a_cough_a_steady_hum_and_a_softer_voice_take_nobodys_place() {
    for labelled in [true, false] {
        let (mut sim, mut people) = meeting(3, labelled);
        let (room, mut rng) = (sim.receiver(""), sim.rng.fork());
        let mut noise = |range: std::ops::Range<u8>, packets| {
            Vec::from_iter((0..packets).map(|_| {
                Vec::from_iter((0..160).map(|_| rng.u8(range.clone()) | rng.u8(..) & 0x80))
            }))
        };
        people[2].to_say = noise(0x60..0x70, 1000).into();
        talk(&mut sim, &mut people, secs(2));
        people[0].to_say = SENTENCES[0].clone().into();
        talk(&mut sim, &mut people, secs(1));
        // Two steps of the exponent are 12 dB.
        let softer = |byte: &u8| byte & 0x80 | ((byte & 0x7F) + 0x20).min(0x7F);
        people[1].to_say =
            SENTENCES[1][..60].iter().map(|packet| packet.iter().map(softer).collect()).collect();
        talk(&mut sim, &mut people, secs(5));
        for _ in 0..3 {
            people[1].to_say = noise(0x10..0x30, 18).into();
            talk(&mut sim, &mut people, secs(2));
        }
        assert_eq!(shown(&sim, room, &people), [Some(0)]);
        assert!(people[1..].iter().all(|person| {
            sim[person.id].events.iter().all(|event| !matches!(event, Event::Speaker { .. }))
        }));
    }
}

#[test]
fn slots_hold_pins_then_screens_then_the_latest_speakers_and_nobody_on_show_moves() {
    let (mut sim, mut people) = meeting(5, true);
    let gallery = sim.join(&video("recvonly", "").repeat(3));
    let mut speak = |sim: &mut Sim, speaker: usize| {
        people[speaker].to_say = SENTENCES[0][..80].to_vec().into();
        talk(sim, &mut people, secs(3));
        shown(sim, gallery, &people)
    };
    let before = speak(&mut sim, 1);
    assert_eq!(before, [0, 1, 2].map(Some));
    assert_eq!(speak(&mut sim, 4), [0, 1, 4].map(Some));
    assert_eq!(speak(&mut sim, 3), [3, 1, 4].map(Some));
    let screen = sim.sender("ccm fir, a=content:slides");
    assert_eq!(speak(&mut sim, 3), [Some(3), None, Some(4)]);
    assert_eq!(sim.view(gallery).slots[1].source, Some(sim.source(screen).id));
    let pinned = people[0].id;
    sim.pin(gallery, pinned);
    assert_eq!(shown(&sim, gallery, &people), [Some(0), None, Some(3)]);
}

#[test]
fn several_audio_slots_get_the_loudest_forwarded_from_the_first_packet_of_the_first_word() {
    for labelled in [true, false] {
        let (mut sim, mut people) = meeting(5, labelled);
        let listener = sim.join(&pcmu("a=recvonly").repeat(2));
        for speaker in [4, 3, 2, 4] {
            talk(&mut sim, &mut people, ms(600));
            sim[listener].rtp.clear();
            let sentence = &SENTENCES[speaker % 3];
            people[speaker].to_say = sentence.clone().into();
            talk(&mut sim, &mut people, secs(5));
            let csrc = sim.view(people[speaker].id).sources[1].csrc.map(Ssrc);
            let got =
                sim[listener].rtp.iter().map(Received::rtp).filter(|packet| packet.csrc == csrc);
            let is_sound = |payload: &&[u8]| level(payload) < 70;
            let said = sentence.iter().map(|packet| &packet[..]).take(250).filter(is_sound);
            assert!(
                got.map(|packet| packet.payload).filter(is_sound).eq(said),
                "{labelled}, {speaker}"
            );
        }
    }
}

#[test]
fn one_audio_slot_gets_a_mix_that_names_its_speakers_and_runs_on_from_forwarding() {
    let mut sim = Sim::new();
    let phone = sim.join("m=audio 5000 RTP/AVP 8 0\na=recvonly\n");
    let mut people = vec![Person::join(&mut sim, false)];
    talk(&mut sim, &mut people, secs(1));
    assert_eq!((sim.slot(phone).mixed, sim.slot(phone).codec), (false, Some("PCMU".into())));

    people.extend([(); 2].map(|()| Person::join(&mut sim, true)));
    for speaker in [0, 2] {
        people[speaker].to_say = SENTENCES[speaker].clone().into();
    }
    talk(&mut sim, &mut people, secs(2));
    let (slot, voice) =
        (sim.slot(phone), |person: usize| sim.view(people[person].id).sources.remove(1));
    assert_eq!((slot.mixed, slot.source, slot.codec), (true, None, Some("PCMA".into())));
    assert!(
        slot.speakers.len() == 2
            && [0, 2].iter().all(|person| slot.speakers.contains(&voice(*person).id))
    );
    assert_eq!(sim.view(people[0].id).slots[1].speakers, [voice(2).id]);
    let last = &sim[phone].rtp.last().unwrap().bytes;
    let named = [12, 16].map(|at| Some(u32::from_be_bytes(last[at..at + 4].try_into().unwrap())));
    assert!(last[0] & 0xF == 2 && [0, 2].iter().all(|person| named.contains(&voice(*person).csrc)));

    let (muted, leg) = (people[2].id, sim[people[2].id].leg);
    sim.call(muted, |conference, io| conference.mute(leg, 1, true, io)).unwrap();
    talk(&mut sim, &mut people, ms(200));
    assert_eq!(sim.slot(phone).speakers.len(), 1);
    sim.leave(people.remove(1).id);
    talk(&mut sim, &mut people, secs(1));
    assert!(!sim.slot(phone).mixed);
    for pair in sim[phone].rtp.windows(2) {
        let step = pair[1].rtp().header.timestamp.wrapping_sub(pair[0].rtp().header.timestamp);
        assert!(
            pair[1].number() == pair[0].number().wrapping_add(1) && (160..=480).contains(&step)
        );
    }
}

#[test]
fn a_leg_with_several_slots_and_only_opus_gets_g711_transcoded() {
    let (mut sim, mut people) = meeting(1, false);
    let browser = sim.join(&(opus("recvonly") + LEVEL).repeat(2));
    people[0].to_say = SENTENCES[0].clone().into();
    talk(&mut sim, &mut people, secs(2));
    let (slot, voice) = (sim.slot(browser), sim.view(people[0].id).sources.remove(1));
    assert_eq!((slot.source, slot.codec), (Some(voice.id), Some("opus".into())));
    let packets: Vec<_> = sim[browser].rtp.iter().map(Received::rtp).collect();
    assert!(
        packets.len() >= 99
            && packets[5..]
                .iter()
                .all(|packet| (packet.header.payload_type, packet.csrc)
                    == (111, voice.csrc.map(Ssrc)))
    );
    assert!(packets.iter().filter(|packet| packet.extensions.get(3).unwrap()[0] < 35).count() > 40);
}
