//! What a recording's taps receive, and the tone that tells a caller of it.

use trestle_conference::Tap;
use trestle_wire::payload::Codec;

use super::fallbacks::page;
use super::simulcast::simulcast_sender;
use crate::support::*;

fn picture_of(source: &str) -> Tap {
    Tap::Sources { audio: None, video: Some(source.into()) }
}

fn voice_of(source: &str) -> Tap {
    Tap::Sources { audio: Some(source.into()), video: None }
}

#[test]
fn a_tap_gets_the_best_encoding_with_sender_reports_and_asks_for_one_key_frame() {
    let mut sim = Sim::new();
    let sender = simulcast_sender(&mut sim, "ccm fir, ccm tmmbr, goog-remb");
    sim.run(ms(2000));
    sim[sender].feedback();
    let tap = sim.tap(picture_of("leg0-0"));
    sim.run(ms(60_000));
    let slot = &sim.view(tap).slots[1];
    assert_eq!((slot.height, slot.temporal_layer), (Some(720), Some(2)));
    assert_eq!(kinds(&sim[sender].feedback()), [FeedbackKind::Fir]);
    assert!(sim[tap].has_unbroken_numbers() && sim[tap].exit.is_none());
    assert_eq!(Tap::codec(sim[tap].rtp[0].rtp().header.payload_type), Some(Codec::Vp8));
    let is_sender_report = |it: &Packet| matches!(it, Packet::Report { sender_info: Some(_), .. });
    assert!(sim[tap].rtcp.iter().flat_map(Received::rtcp).filter(is_sender_report).count() > 45);
    assert!(sim.time_without_picture().is_empty());
}

#[test]
fn a_tap_waits_for_its_own_source_and_never_takes_another() {
    let mut sim = Sim::new();
    sim.sender("ccm fir");
    let tap = sim.tap(picture_of("leg2-0"));
    sim.run(ms(1000));
    assert!(sim[tap].rtp.is_empty());
    let own = sim.sender("ccm fir");
    sim.run(ms(1000));
    assert_eq!(sim[tap].rtp.last().unwrap().rtp().csrc, Some(sim[own].camera.ssrc));
    for end in [|sim: &mut Sim, own| sim.mute(own, true), Sim::leave] {
        sim.mute(own, false);
        sim.run(ms(1000));
        end(&mut sim, own);
        sim.run(ms(40));
        sim[tap].rtp.clear();
        sim.run(ms(1000));
        assert!(sim[tap].rtp.is_empty());
    }
}

#[test]
fn nothing_that_was_said_during_a_mute_is_sent_after_it() {
    let mut sim = Sim::new();
    let level = "a=extmap:3 urn:ietf:params:rtp-hdrext:ssrc-audio-level\n";
    let (speaker, tap) = (sim.join(&(opus("sendonly") + level)), sim.tap(voice_of("leg0-0")));
    for index in 0..300 {
        if index % 100 == 0 {
            sim.mute(speaker, index == 100);
        }
        sim.send(speaker, [&super::audio::audio_packet(7, 111, 960, index)]);
        sim.run(ms(20));
    }
    let index = |got: &Received| u16::from_be_bytes(got.rtp().payload.try_into().unwrap());
    let sent = Vec::from_iter(sim[tap].rtp.iter().map(index));
    assert_eq!(sent, Vec::from_iter((0..100).chain(200..300)));
}

#[test]
fn a_tap_gets_opus_of_any_voice_and_the_meeting_asks_for_no_fallback() {
    let mut sim = Sim::new();
    let (browser, phone) = (page(&mut sim, ""), sim.join(&pcmu("a=sendonly")));
    let taps = [sim.tap(voice_of("leg1-0")), sim.tap(Tap::Meeting)];
    sim.speak(phone, &mut Feed::new(0, 5), 20, 100);
    let codec = |got: &Received| Tap::codec(got.rtp().header.payload_type).unwrap();
    let count = |tap: Id, wanted| sim[tap].rtp.iter().filter(|got| codec(got) == wanted).count();
    assert!(taps.iter().all(|tap| (95..=101).contains(&count(*tap, Codec::Opus))));
    assert!(count(taps[0], Codec::Vp8) == 0 && count(taps[1], Codec::Vp8) > 50);
    assert!(sim[browser].targets.iter().all(|target| !target.active));
}

#[test]
fn a_caller_hears_a_tone_once_over_a_forwarded_voice_and_then_that_voice_again() {
    let mut sim = Sim::new();
    let (caller, speaker) = (sim.join(&pcmu("a=recvonly")), sim.join(&pcmu("a=sendonly")));
    let (mut feed, leg) = (Feed::new(0, 5), sim[caller].leg);
    let mut be_silent = |sim: &mut Sim, packets| {
        for _ in 0..packets {
            sim.send(speaker, [&feed.packet(160, false, &[0xFF; 160])]);
            sim.run(ms(20));
        }
    };
    be_silent(&mut sim, 20);
    sim.call(caller, |conference, io| conference.play_tone(leg, &[(0, 2), (1000, 60)], io));
    be_silent(&mut sim, 200);
    // In µ-law, loud samples have low values.
    let is_loud = |got: &&Received| got.rtp().payload.iter().any(|sample| sample & 0x7F < 0x30);
    assert!((60..=62).contains(&sim[caller].rtp.iter().filter(is_loud).count()));
    assert!(sim[caller].has_unbroken_numbers() && !sim.slot(caller).mixed);
    assert!(sim[caller].timestamp_steps().iter().all(|step| *step > 0));
    assert_eq!(sim[caller].rtp.last().unwrap().rtp().csrc, Some(Ssrc(5)));
}

#[test]
fn a_caller_on_hold_hears_the_tone_when_it_is_back() {
    let mut sim = Sim::new();
    let caller = sim.join(&pcmu("a=inactive"));
    let leg = sim[caller].leg;
    sim.call(caller, |conference, io| conference.play_tone(leg, &[(1000, 10)], io));
    sim.run(ms(3000));
    assert!(sim[caller].rtp.is_empty());
    sim.reoffer(caller, &pcmu("a=sendrecv"));
    sim.run(ms(3000));
    assert!((10..=25).contains(&sim[caller].rtp.len()));
}
