//! Calls through a drain and a restart, and in a cluster.

use super::*;
use crate::support::cluster::*;

#[test]
fn a_call_over_udp_outlasts_a_restart_and_either_side_can_end_it() {
    let mut bridge = bridge(&[("TRESTLE_DRAIN_TIMEOUT", "0")]);
    let [(mut first, mut voice), (mut second, ear)] = [caller(&bridge), caller(&bridge)];
    let (mut by_tcp, mut dialled, mut camera, mut screen) =
        (Phone::tcp(&bridge), Phone::udp(&bridge), Stream::new(), Stream::new());
    by_tcp.call("a", &sdp("m=audio 9 RTP/AVP 0\r\n"));
    bridge.json("POST", &format!("{CONFERENCE}/calls"), json!({"uri": dialled.uri()})).expect(201);
    let invite = dialled.expect("INVITE");
    camera.aim(&invite.sdp(), 1);
    dialled.respond(
        &invite,
        "200 OK",
        "",
        &sdp(&format!("m=audio 0 RTP/AVP 0\r\n{}", camera.video(97, "rtcp-fb:* nack pli"))),
    );
    screen.aim(
        &second
            .reinvite(&sdp(&(ear.audio() + &screen.video(100, "rtcp-fb:* nack pli"))))
            .expect(200)
            .sdp(),
        1,
    );
    let before = legs(&bridge, 4);

    bridge.signal("TERM");
    by_tcp.accept("BYE");
    bridge.process.succeeds();
    assert!([&mut first, &mut second, &mut dialled].into_iter().all(Phone::is_left_alone));
    bridge.start_again();
    legs(&bridge, 3);
    bridge.kill();
    bridge.start_again();

    let after = legs(&bridge, 3);
    assert!(after.iter().all(|leg| {
        before.iter().any(|old| (&old["id"], &old["sip"]) == (&leg["id"], &leg["sip"]))
    }));
    ear.hears(&mut voice);
    assert_eq!((screen.sees(&mut camera, 96), camera.sees(&mut screen, 100)), (100, 97));
    first.reinvite(&(sdp(&voice.audio()) + "a=sendonly\r\n")).expect(200);
    first.ask("BYE", "", "").expect(200);
    legs(&bridge, 2);
    bridge.call("DELETE", CONFERENCE).expect(204);
    let number = |message: &Message| {
        message.header("CSeq").split(' ').next().unwrap().parse::<u32>().unwrap()
    };
    assert!(number(&dialled.accept("BYE")) > number(&invite));
    assert_eq!(second.accept("BYE").header("To"), second.from);
}

#[test]
fn a_call_with_sdes_keys_is_offered_new_ones_after_a_restart() {
    let mut bridge = bridge(&[]);
    let offer = sdp(&format!(
        "m=audio 4000 RTP/SAVP 0\r\na=crypto:7 AES_CM_128_HMAC_SHA1_80 inline:{}\r\n",
        "A".repeat(40)
    ));
    let mut phone = Phone::udp(&bridge);
    let answer = phone.call("a", &offer);
    legs(&bridge, 1);
    bridge.kill();
    bridge.start_again();
    let invite = phone.expect("INVITE");
    let [old, new] = [answer, invite.sdp()].map(|it| it.media[0].crypto[0].clone());
    assert!(old.suite == new.suite && old.parameters != new.parameters, "{}", invite.0);
    phone.respond(
        &invite,
        "200 OK",
        "",
        &offer.replace("crypto:7", &format!("crypto:{}", new.tag)),
    );
    eventually("it has keys", || (legs(&bridge, 1)[0]["needs_offer"] == false).then_some(()));
}

#[test]
fn a_drain_refuses_new_calls_and_hangs_up_at_its_deadline() {
    let bridge = bridge(&[]);
    let (mut phone, voice) = caller(&bridge);
    bridge.json("POST", "/v1/drain", json!({"deadline_seconds": 2})).expect(200);
    let mut late = Phone::udp(&bridge);
    late.invite("a", "", &sdp(&voice.audio())).expect(503);
    late.address("a");
    late.ask("OPTIONS", "", "").expect(503);
    phone.accept("BYE");
}

#[test]
fn any_node_takes_a_call_and_tells_of_one_that_another_has_dialled() {
    in_namespace(|| {
        let (_redis, [one, two, three]) =
            cluster(&[("TRESTLE_SIP", ":5060"), ("TRESTLE_SIP_ALLOW", HOST)]);
        one.json("PATCH", CONFERENCE, json!({"sip": true})).expect(200);
        for node in [&two, &three] {
            eventually("it is open", || (node.get(CONFERENCE)["sip"] == true).then_some(()));
        }
        let [(_first, mut voice), (mut second, ear)] =
            [caller_at(&two, HOST), caller_at(&three, HOST)];
        ear.hears(&mut voice);
        let leg = &legs(&one, 2)[1];
        assert_eq!(leg["sip"]["user_agent"], "Script/1");
        one.call("DELETE", &path_of(leg)).expect(204);
        second.accept("BYE");

        let (mut events, mut callee) =
            (one.admin_events(""), Phone::udp_at(HOST, sip_address(&two)));
        let call = two
            .json("POST", &format!("{CONFERENCE}/calls"), json!({"uri": callee.uri()}))
            .expect(201);
        let invite = callee.expect("INVITE");
        callee.respond(&invite, "180 Ringing", "", "");
        assert_eq!(
            [(); 2].map(|()| events.next_of("call")["state"].clone()),
            ["calling", "ringing"]
        );
        assert_eq!(three.get(call.header("location"))["state"], "ringing");
        three.call("DELETE", call.header("location")).expect(204);
        callee.accept("CANCEL");
    });
}
