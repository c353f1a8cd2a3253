//! A browser's camera in further codecs, sent on demand and bound by its viewers alone.

use std::time::Duration;

use trestle_conference::events::{EncoderTarget, Event};
use trestle_conference::view::SlotState;
use trestle_wire::rtcp::TradeOff;

use crate::support::*;

const FALLBACK: &str = "a=x-fallback-for:0\n";
const H264_LINE: usize = 1;
const VP8_LINE: usize = 2;
const H264_SSRC: Ssrc = Ssrc(2002);

/// A 720p camera with three layers of VP8, and fallbacks in H.264 and VP8. Only the last obeys its targets.
pub(super) fn page(sim: &mut Sim, main_attributes: &str) -> Id {
    let line = |mid: usize, number: u8, codec: &str| {
        format!(
            "m=video 9 UDP/TLS/RTP/SAVPF {number}\na=rtpmap:{number} {codec}/90000\na=mid:{mid}\na=sendonly\n\
             a=rtcp-fb:* ccm fir\na=rtcp-fb:* goog-remb\na=ssrc:{} cname:a\n{}",
            2001 + mid,
            if mid > 0 { FALLBACK } else { "" }
        )
    };
    let lines = [line(0, 96, "VP8") + main_attributes, line(1, 102, "H264"), line(2, 96, "VP8")];
    let id = sim.join(&format!("a=group:BUNDLE 0 1 2\n{}", lines.concat()));
    let [mut main, mut fallback] = [2001, 2003].map(|ssrc| {
        let mut camera = Camera::new(&mut sim.rng);
        (camera.ssrc, camera.size) = (Ssrc(ssrc), (1280, 720));
        camera
    });
    main.next_frame = Some(sim.elapsed());
    fallback.set_pattern(Pattern::NO_LAYERS);
    (sim[id].camera, sim[id].more_cameras) = (main, vec![fallback]);
    sim[id].fallbacks.insert(VP8_LINE, 0);
    id
}

fn h264_room(sim: &mut Sim, parameters: &str, more: &str) -> Id {
    let id = sim.join(&format!(
        "m=video 5000 RTP/AVPF 109\n{more}a=rtpmap:109 H264/90000\na=fmtp:109 {parameters}\na=recvonly\n\
         a=rtcp-fb:* ccm tmmbr\na=rtcp-fb:* ccm tstr\n"
    ));
    sim[id].assembles = false;
    id
}

/// What a page was last told of an m-line.
fn target(sim: &Sim, page: Id, line: usize) -> Option<EncoderTarget> {
    sim[page].targets.iter().rfind(|target| target.index == line).filter(|it| it.active).cloned()
}

/// Sends IDR pictures of one packet on the H.264 m-line, for a second.
fn send_h264(sim: &mut Sim, page: Id) {
    for _ in 0..30 {
        let ticks = sim.elapsed().as_millis() as u32 * 90;
        let mut head = rtp::Head::new();
        let sequence_number = (ticks / 2970) as u16;
        rtp::Header {
            marker: true,
            payload_type: 102,
            sequence_number,
            timestamp: ticks,
            ssrc: H264_SSRC,
        }
        .write(None, &[], false, &mut head);
        sim.send_in(page, 0, [&head[..], &[0x65, 0x88, 0x84, 0x21]].concat());
        sim.run(ms(33));
    }
}

fn tstr(number: u8, index: u8) -> impl FnOnce(Ssrc) -> Feedback {
    move |ssrc| Feedback::Tstr(TradeOff { ssrc, number, index })
}

fn last_tstn(sim: &mut Sim, id: Id) -> Option<u8> {
    sim[id].feedback().into_iter().rev().find_map(|(_, message)| match message {
        Feedback::Tstn(entry) => Some(entry.index),
        _ => None,
    })
}

#[test]
fn an_h264_leg_is_sent_a_fallback_that_starts_for_it_and_stops_after_it() {
    let mut sim = Sim::new();
    let (browser, page) = (sim.receiver("ccm fir"), page(&mut sim, ""));
    sim.run(ms(2000));
    assert_eq!(sim[page].targets, []);

    let room = h264_room(&mut sim, "profile-level-id=42e01f", "");
    sim.run(ms(30));
    let told = target(&sim, page, H264_LINE).unwrap();
    assert_eq!((&*told.codec, told.mid.as_deref()), ("H264", Some("1")));
    assert_eq!((told.max_frame_size, told.max_macroblock_rate), (Some(3600), Some(108_000)));
    send_h264(&mut sim, page);
    let (slot, source) = (sim.slot(room), sim.source(page));
    assert_eq!((slot.source, slot.codec.as_deref()), (Some(source.id), Some("H264")));
    assert!(sim[room].rtp.len() >= 29);
    assert_eq!((sim.view(room).cannot_see.len(), target(&sim, page, VP8_LINE)), (0, None));

    sim.leave(room);
    sim.run(ms(2500));
    assert!(target(&sim, page, H264_LINE).is_some());
    sim.run(secs(15));
    assert_eq!(target(&sim, page, H264_LINE), None);
    assert!(sim.source(page).fallbacks.iter().all(|fallback| fallback.encodings.is_empty()));
    assert!(sim[browser].frames().iter().filter(|frame| frame.key).count() == 1);
    assert_eq!(sim[page].feedback(), []);
}

#[test]
fn the_parts_of_a_camera_are_one_source_under_one_mute() {
    let mut sim = Sim::new();
    let page = page(&mut sim, "");
    let (room, browser) = (h264_room(&mut sim, "", ""), sim.join(&video("recvonly", "").repeat(3)));
    sim.run(ms(500));
    sim.pin(room, page);
    send_h264(&mut sim, page);
    let listed = sim[page].events.iter().rev().find_map(|event| match event {
        Event::Sources { sources, .. } => Some(sources.len()),
        _ => None,
    });
    assert_eq!((listed, sim.view(page).sources.len()), (Some(1), 1));
    assert_eq!(sim.view(browser).slots.iter().filter(|slot| slot.source.is_some()).count(), 1);

    // A sender that goes on all the same is not forwarded, and cannot unmute one part alone.
    let leg = sim[page].leg;
    sim.call(page, |conference, io| conference.mute(leg, H264_LINE, true, io)).unwrap();
    sim.run(ms(50));
    let before = sim[room].rtp.len();
    send_h264(&mut sim, page);
    assert!(sim.source(page).muted);
    assert_eq!((sim[room].rtp.len(), target(&sim, page, H264_LINE)), (before, None));

    sim.mute(page, false);
    sim.run(ms(100));
    assert!(target(&sim, page, H264_LINE).is_some());
    send_h264(&mut sim, page);
    assert!(sim[room].rtp.len() > before + 25);
}

#[test]
fn rooms_merge_by_their_tightest_limit_and_median_and_the_browsers_lose_nothing() {
    let mut sim = Sim::new();
    let (browser, page) = (sim.receiver(""), page(&mut sim, ""));
    let rooms = [
        h264_room(&mut sim, "profile-level-id=42e028", "b=TIAS:2000000\n"),
        h264_room(&mut sim, "profile-level-id=42e00d;max-fs=920;max-mbps=27600;max-br=5000", ""),
        h264_room(&mut sim, "profile-level-id=42e01f", ""),
    ];
    // It is under the floor, and so has no say.
    h264_room(&mut sim, "profile-level-id=42e00a", "");
    sim.run(ms(1500));
    let told = target(&sim, page, H264_LINE).unwrap();
    assert_eq!((told.max_frame_size, told.max_macroblock_rate), (Some(920), Some(27_600)));
    assert!((1_500_000..2_000_000).contains(&told.max_bitrate.unwrap()));

    sim.tell(rooms[2], tmmbr(300_000, 40));
    rooms.into_iter().zip([31, 2, 10]).for_each(|(room, index)| sim.tell(room, tstr(1, index)));
    sim.run(ms(300));
    let told = target(&sim, page, H264_LINE).unwrap();
    assert!((200_000..270_000).contains(&told.max_bitrate.unwrap()));
    assert_eq!(told.trade_off, Some(10));
    assert_eq!(rooms.map(|room| last_tstn(&mut sim, room)), [Some(10); 3]);

    sim.leave(rooms[2]);
    sim.run(ms(2000));
    let told = target(&sim, page, H264_LINE).unwrap();
    assert!(told.max_bitrate > Some(1_500_000));
    assert_eq!((told.trade_off, last_tstn(&mut sim, rooms[0])), (Some(16), Some(16)));
    assert_eq!((sim.slot(browser).temporal_layer, sim[page].feedback()), (Some(2), vec![]));
}

#[test]
fn a_leg_under_the_floor_is_served_where_that_costs_nobody_anything() {
    let mut sim = Sim::new();
    let page = page(&mut sim, "");
    h264_room(&mut sim, "profile-level-id=42e00a", "");
    sim.run(ms(500));
    assert_eq!(target(&sim, page, H264_LINE).unwrap().max_frame_size, Some(99));
}

#[test]
fn a_vp8_phone_that_no_layer_suits_gets_a_fallback_in_place_of_slowing_the_camera() {
    let mut sim = Sim::new();
    let (browser, page) = (sim.receiver(""), page(&mut sim, ""));
    let phone = sim.receiver("ccm tmmbr, ccm fir");
    sim.run(secs(4));
    sim.tell(phone, tmmbr(800_000, 40));
    sim.run(secs(2));
    assert_eq!((sim.slot(phone).temporal_layer, sim[page].targets.len()), (Some(1), 0));

    sim.tell(phone, tmmbr(300_000, 40));
    sim.run(secs(1));
    sim[phone].rtp.clear();
    sim.run(secs(5));
    let bytes: usize = sim[phone].rtp.iter().map(|packet| packet.bytes.len() + 28).sum();
    assert!((200_000..=300_000).contains(&(bytes * 8 / 5)), "{}", bytes * 8 / 5);
    assert!(sim[phone].frames().len() > 250);
    let is_remb = |(_, message): &(Duration, Feedback)| matches!(message, Feedback::Remb { .. });
    assert!(!sim[page].feedback().iter().any(is_remb));
    assert_eq!(sim.slot(browser).temporal_layer, Some(2));
}

#[test]
fn a_screen_that_is_too_large_for_a_leg_is_made_to_measure() {
    let mut sim = Sim::new();
    let page = page(&mut sim, "a=content:slides\n");
    sim.run(secs(1));
    let phone = sim.receiver("ccm fir, a=fmtp:96 max-fs=1200;max-fr=30");
    sim.run(ms(500));
    let slot = sim.slot(phone);
    assert_eq!((slot.state, slot.height), (SlotState::Forwarding, Some(360)));
    assert!(sim[phone].frames().len() > 8);
    assert!(sim.source(page).fallbacks.iter().all(|fallback| fallback.slides));
    sim.run(secs(2));
    assert_eq!((sim.view(phone).cannot_see.len(), &sim[phone].cannot_see[..]), (0, &[][..]));
}

#[test]
fn a_page_that_does_not_obey_is_named_and_not_told_again() {
    let mut sim = Sim::new();
    let (page, room) = (page(&mut sim, ""), h264_room(&mut sim, "", ""));
    sim.run(secs(10));
    assert_eq!(sim.slot(room).no_picture.unwrap().reason, "no_fallback");
    assert_eq!(sim[room].cannot_see[0].reason, "no_fallback");
    assert_eq!(sim[page].targets.len(), 1);
    (0..2).for_each(|_| send_h264(&mut sim, page));
    assert_eq!(sim[room].cannot_see, []);
}

#[test]
fn a_phone_whose_fallback_never_starts_goes_back_to_the_camera() {
    let mut sim = Sim::new();
    let (page, phone) = (page(&mut sim, ""), sim.receiver("ccm tmmbr, ccm fir"));
    sim[page].fallbacks.clear();
    sim.run(secs(4));
    sim.tell(phone, tmmbr(300_000, 40));
    sim.run(secs(4));
    sim.tell(phone, tmmbr(5_000_000, 40));
    sim.run(secs(5));
    assert_eq!(sim.slot(phone).state, SlotState::Forwarding);
    assert_eq!(Vec::from_iter(sim[page].targets.iter().map(|it| it.active)), [true, false]);
}

#[test]
fn a_leg_is_told_of_live_video_that_it_cannot_be_shown_until_that_stops() {
    let mut sim = Sim::new();
    let (sender, room) = (sim.sender("ccm fir"), h264_room(&mut sim, "", ""));
    sim.run(secs(2));
    let missed = &sim[room].cannot_see[0];
    assert_eq!((&missed.source, missed.reason), (&sim.source(sender).id, "codec"));
    sim.mute(sender, true);
    sim.run(secs(2));
    assert_eq!(sim[room].cannot_see, []);
}

#[test]
fn a_fallback_ends_with_its_camera_and_never_passes_for_another() {
    let mut sim = Sim::new();
    let (page, room) = (page(&mut sim, ""), h264_room(&mut sim, "", ""));
    sim.run(ms(500));
    let line = |mid, way| {
        format!("m=video 9 UDP/TLS/RTP/SAVPF 102\na=rtpmap:102 H264/90000\na=mid:{mid}\na={way}\n")
    };
    let lines =
        [line(0, "inactive"), line(1, "sendonly") + FALLBACK, line(2, "sendonly") + FALLBACK]
            .concat();
    sim.reoffer(page, &format!("a=group:BUNDLE 0 1 2\n{lines}"));
    sim.run(ms(50));
    assert_eq!((sim.view(page).sources.len(), sim.slot(room).source), (0, None));
    assert_eq!(target(&sim, page, H264_LINE), None);
}
