//! A whole call that a device has dialled.

use std::time::{Duration, Instant};

use trestle_wire::rtcp::{self, Feedback, Packet};
use trestle_wire::sdp::Direction;

use super::*;

const FAST_UPDATE: &str = "<media_control><vc_primitive><to_encoder><picture_fast_update></picture_fast_update></to_encoder></vc_primitive></media_control>";

#[test]
fn callers_by_udp_and_tcp_hear_each_other_and_are_shown_as_they_call_themselves() {
    let bridge = bridge(&[]);
    let mut events = bridge.admin_events("");
    let (mut first, mut voice) = caller(&bridge);
    let (mut second, mut other) = (Phone::tcp(&bridge), Stream::new());
    second.from = "<sip:192.0.2.7:5060;transport=tcp>;tag=1".into();
    other.aim(&second.call("a", &sdp(&other.audio())), 0);
    other.hears(&mut voice);
    voice.hears(&mut other);

    let [one, two] = &legs(&bridge, 2)[..] else { unreachable!() };
    assert_eq!([&one["name"], &two["name"]], ["Room 1", "192.0.2.7"]);
    let shown = json!({"address": "sip:room@example.com", "user_agent": "Script/1", "source": first.sent_by, "transport": "udp", "dialled": false});
    assert_eq!((&one["sip"], &two["sip"]["transport"]), (&shown, &json!("tcp")));
    bridge.sdp("PUT", &path_of(one), &sdp(&voice.audio())).problem(409, "SIP call");

    assert!(first.ask("OPTIONS", "", "").expect(200).header("Allow").contains("UPDATE"));
    first.ask("REFER", "", "").expect(405);
    first.ask("BYE", "", "").expect(200);
    assert_eq!(events.next_of("left")["reason"], "bye");
    first.ask("INFO", "", "").expect(481);
    bridge.call("DELETE", &path_of(two)).expect(204);
    assert!(second.accept("BYE").header("Via").starts_with("SIP/2.0/TCP"));

    assert_eq!(
        ["udp", "tcp"].map(|transport| calls_counted(&bridge, "in", transport, "joined")),
        [1.0; 2]
    );
    bridge.await_metric("rtp_port_pairs_free", |free| free == 20.0);
    bridge.await_metric("sip_dialogs", |count| count == 0.0);
}

#[test]
fn an_invite_without_an_offer_gets_one_and_each_side_sends_with_the_others_payload_types() {
    let bridge = bridge(&[]);
    let (mut viewer, mut screen) = (Phone::udp(&bridge), Stream::new());
    screen.aim(&viewer.call("a", &sdp(&screen.video(100, "rtcp-fb:* ccm fir"))), 0);

    let (mut room, mut voice, mut camera) = (Phone::udp(&bridge), Stream::new(), Stream::new());
    let response = room.invite("a", "", "").expect(200);
    let offer = response.sdp();
    let lines = Vec::from_iter(
        offer.media.iter().map(|it| (&*it.protocol, it.content.as_deref(), it.port != 0)),
    );
    let expected = [
        ("RTP/AVP", None),
        ("RTP/AVP", Some("main")),
        ("UDP/BFCP", None),
        ("RTP/AVP", Some("slides")),
    ];
    assert_eq!(lines, expected.map(|(protocol, content)| (protocol, content, true)));
    assert_eq!(
        (offer.media[3].direction, &offer.media[2].floor_labels[0]),
        (Direction::SendRecv, offer.media[3].label.as_ref().unwrap())
    );
    assert!(
        ["telephone-event/8000", "a=rtpmap:96 VP8/90000", "packetization-mode=1"]
            .iter()
            .all(|it| response.body().contains(it))
    );

    // Media and an INFO may overtake the ACK. The answer has the offer's number of H.264 for VP8.
    voice.aim(&offer, 0);
    camera.aim(&offer, 1);
    voice.speak();
    room.ask("INFO", "Content-Type: application/media_control+xml", FAST_UPDATE).expect(200);
    room.ack(&response, &sdp(&(voice.audio() + &camera.video(97, "rtcp-fb:* ccm fir"))));
    assert_eq!((screen.sees(&mut camera, 96), camera.sees(&mut screen, 100)), (100, 97));

    // The bridge's numbers never change their meaning.
    let again = room.ask("INVITE", "", "").expect(200);
    let vp8 = |offer: &Message| {
        offer.sdp().media[1].formats.iter().find(|it| it.name == "VP8").unwrap().payload_type
    };
    assert_eq!(
        (vp8(&again), again.sdp().media[1].port, again.sdp().version),
        (96, offer.media[1].port, offer.version + 1)
    );
    room.ack(&again, "");
    assert!(room.accept("BYE").header("Reason").contains("no SDP answer"));
}

#[test]
fn a_call_is_held_and_resumed_by_invite_by_update_and_as_a_pbx_does_it() {
    let bridge = bridge(&[]);
    let [(mut phone, mut voice), (_other, mut ear)] = [caller(&bridge), caller(&bridge)];
    let live = sdp(&voice.audio());
    let with = |direction: &str| format!("{live}a={direction}\r\n");

    assert_eq!(
        phone.reinvite(&with("sendonly")).expect(200).sdp().media[0].direction,
        Direction::RecvOnly
    );
    assert!(!voice.ever_hears(&mut ear));
    let resumed = phone.ask("UPDATE", "", &with("sendrecv")).expect(200);
    voice.hears(&mut ear);
    assert_eq!(phone.reinvite(&with("sendrecv")).expect(200).body(), resumed.body());

    phone.reinvite(&with("inactive").replace("c=IN IP4 127.0.0.1", "c=IN IP4 0.0.0.0")).expect(200);
    let offer = phone.ask("INVITE", "", "").expect(200);
    assert_eq!(offer.sdp().media[0].direction, Direction::SendRecv);
    voice = Stream::new();
    voice.aim(&offer.sdp(), 0);
    phone.ack(&offer, &sdp(&voice.audio()));
    voice.hears(&mut ear);
    ear.hears(&mut voice);

    let refused = phone.reinvite(&sdp("m=audio 4000 RTP/AVP 18\r\n")).expect(488);
    assert!(refused.header("Warning").contains("G729"), "{}", refused.0);
    ear.hears(&mut voice);
}

#[test]
fn a_system_that_no_longer_suits_is_offered_anew_and_crossing_offers_are_sorted_out() {
    let bridge = bridge(&[]);
    let room = |level: &str| {
        sdp(&format!(
            "m=video 9 RTP/AVP 109\r\na=rtpmap:109 H264/90000\r\na=fmtp:109 profile-level-id=42e0{level}\r\n"
        ))
    };
    let (mut large, mut small) = (Phone::udp(&bridge), Phone::udp(&bridge));
    large.call("a", &room("28"));
    legs(&bridge, 1);
    small.call("a", &room("1f"));

    let crossing = large.expect("INVITE");
    large.reinvite(&(room("28") + "a=sendrecv\r\n")).expect(491);
    large.respond(&crossing, "491 Request Pending", "", "");
    let offer = large.expect("INVITE");
    assert!(offer.body().contains("a=fmtp:109 profile-level-id=42e01f"), "{}", offer.0);
    large.respond(&offer, "200 OK", "", &room("28"));
    large
        .receive(PATIENCE, |it| it.header("CSeq") == offer.header("CSeq").replace("INVITE", "ACK"))
        .unwrap();
    eventually("it suits", || legs(&bridge, 2)[0]["reoffer"].is_null().then_some(()));
    assert!(
        large.receive(Duration::from_secs(4), |it| it.word(0) == "INVITE").is_none()
            && small.is_left_alone()
    );
}

#[test]
fn picture_fast_update_is_obeyed_and_is_sent_only_to_devices_without_fir_or_pli() {
    let bridge = bridge(&[]);
    let [(mut old, mut plain), (mut new, mut modern)] = ["", "rtcp-fb:* ccm fir"].map(|feedback| {
        let (mut phone, mut camera) = (Phone::udp(&bridge), Stream::new());
        camera.aim(&phone.call("a", &sdp(&camera.video(96, feedback))), 0);
        (phone, camera)
    });
    let is_asked = |camera: &Stream| {
        let mut found = false;
        let datagrams = camera.datagrams(Duration::ZERO);
        datagrams.iter().for_each(|it| {
            rtcp::parse(it, |it| {
                found |= matches!(it, Ok(Packet::Feedback { message: Feedback::Fir(_), .. }))
            })
        });
        found
    };
    legs(&bridge, 2);
    plain.show(96, 1);
    let request = old.accept("INFO");
    assert_eq!(request.header("Content-Type"), "application/media_control+xml");
    assert!(request.body().contains("<picture_fast_update") && !is_asked(&plain));
    modern.sees(&mut plain, 96);

    plain.sees(&mut modern, 96);
    std::thread::sleep(Duration::from_secs(1));
    is_asked(&modern);
    old.ask("INFO", "Content-Type: application/media_control+xml", FAST_UPDATE).expect(200);
    eventually("the sender gets a FIR", || is_asked(&modern).then_some(()));
    assert!(new.is_left_alone());
}

#[test]
fn star_six_mutes_and_unmutes_unless_that_is_locked() {
    let bridge = bridge(&[]);
    let [(mut phone, mut voice), (_other, ear)] = [caller(&bridge), caller(&bridge)];
    let (mut events, leg) = (bridge.admin_events(""), path_of(&legs(&bridge, 2)[0]));
    ear.hears(&mut voice);
    voice.press("66*6");
    events.next_of("muted");
    assert!(!ear.ever_hears(&mut voice));
    std::thread::sleep(Duration::from_secs(1));
    phone.press_by_info("*6");
    ear.hears(&mut voice);

    bridge.json("PATCH", &format!("{leg}/sources/0"), json!({"mute_locked": true})).expect(200);
    phone.press_by_info("*6");
    assert!(!ear.ever_hears(&mut voice));
}

/// The shortest interval is 90 s, so this takes a minute.
#[test]
fn a_session_lasts_while_it_is_refreshed_and_ends_when_it_is_not() {
    let bridge = bridge(&[]);
    let offer = sdp("m=audio 9 RTP/AVP 0\r\n");
    let small = Phone::udp(&bridge)
        .invite("a", "Supported: timer\nSession-Expires: 30", &offer)
        .expect(422);
    assert_eq!(small.header("Min-SE"), "90");
    let call = |mut phone: Phone, more: &str| {
        let response = phone
            .invite("a", &format!("Supported: timer\nSession-Expires: 90{more}"), &offer)
            .expect(200);
        phone.ack(&response, "");
        phone
    };
    let (mut refreshing, mut silent) =
        (call(Phone::tcp(&bridge), ""), call(Phone::udp(&bridge), ""));
    let mut by_update = call(Phone::udp(&bridge), ";refresher=uas\nAllow: INVITE, UPDATE");
    let mut forgetful = call(Phone::udp(&bridge), ";refresher=uas");
    let (began, long) = (Instant::now(), Duration::from_secs(90));

    let refresh = by_update.receive(long, |it| it.word(0) == "UPDATE").unwrap();
    assert!(
        began.elapsed().as_secs() >= 44 && refresh.header("Session-Expires") == "90;refresher=uac"
    );
    by_update.respond(&refresh, "200 OK", "Session-Expires: 90;refresher=uac", "");
    refreshing.ask("UPDATE", "Supported: timer\nSession-Expires: 90;refresher=uac", "").expect(200);
    let refresh = forgetful.expect("INVITE");
    forgetful.respond(&refresh, "481 No Such Call", "", "");

    assert!(
        silent.receive(long, |it| it.word(0) == "BYE").is_some() && began.elapsed().as_secs() >= 59
    );
    legs(&bridge, 2);
    assert!(refreshing.is_left_alone() && by_update.is_left_alone());
}

#[test]
fn the_rest_api_makes_offers_too() {
    let bridge = bridge(&[]);
    let (mut viewer, mut screen, mut camera) = (Phone::udp(&bridge), Stream::new(), Stream::new());
    screen.aim(&viewer.call("a", &sdp(&screen.video(96, ""))), 0);
    let created = bridge.call("POST", &format!("{CONFERENCE}/offers?name=Own")).expect(201);
    let (leg, answer) = (
        created.header("location"),
        sdp(&format!("m=audio 0 RTP/AVP 0\r\n{}", camera.video(120, ""))),
    );
    camera.aim(&created.text.parse().unwrap(), 1);
    bridge
        .sdp("PUT", &format!("{leg}/answer"), &sdp("m=audio 0 RTP/AVP 0\r\n"))
        .problem(422, "accepts no audio or video");
    bridge.sdp("PUT", &format!("{leg}/answer"), &answer).expect(204);
    bridge.sdp("PUT", &format!("{leg}/answer"), &answer).problem(409, "no offer");
    assert_eq!((screen.sees(&mut camera, 96), camera.sees(&mut screen, 96)), (96, 120));

    let id = leg.rsplit('/').next().unwrap();
    assert!(bridge.cli(&format!("leg offer a {id}")).contains("m=audio 0 "));
    assert!(!bridge.cli(&format!("leg offer a {id} --afresh")).contains("m=audio 0 "));
    std::fs::write(bridge.path("answer.sdp"), answer.replace("120", "121")).unwrap();
    bridge.cli(&format!("leg answer a {id} --answer answer.sdp"));
    assert_eq!(camera.sees(&mut screen, 96), 121);
    assert_eq!(
        bridge
            .cli("leg invite a --srtp")
            .matches("a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:")
            .count(),
        2
    );
}
