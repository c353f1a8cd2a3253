//! Calls that the bridge dials.

use super::*;

const CALLS: &str = "/v1/conferences/a/calls";
const CHALLENGE: &str = "Proxy-Authenticate: Digest realm=\"own\", nonce=\"1\"";

#[test]
fn a_call_rings_is_answered_and_is_hung_up_from_either_side() {
    let bridge = bridge(&[("TRESTLE_SIP_ALLOW", "127.0.0.1")]);
    let (_speaker, mut voice) = caller(&bridge);
    bridge.json("PATCH", CONFERENCE, json!({"sip": false, "passcode": "1"})).expect(200);
    for hangs_up in [true, false] {
        let (mut events, mut callee, mut ear) = (
            bridge.admin_events(""),
            Phone::udp_at("127.0.0.2", sip_address(&bridge)),
            Stream::at("127.0.0.2"),
        );
        let call: Value =
            serde_json::from_str(&bridge.cli(&format!("call dial a {}", callee.uri()))).unwrap();
        let invite = callee.expect("INVITE");
        ear.aim(&invite.sdp(), 0);
        callee.respond(&invite, "180 Ringing", "", "");
        callee.respond(&invite, "200 OK", "", &offer([127, 0, 0, 2].into(), &ear.audio()));
        callee.expect("ACK");
        assert_eq!(
            [(); 3].map(|()| events.next_of("call")["state"].clone()),
            ["calling", "ringing", "answered"]
        );
        let leg = &legs(&bridge, 2)[1];
        assert_eq!(
            [&leg["id"], &leg["name"], &leg["sip"]["dialled"]],
            [&call["id"], &json!("room"), &json!(true)]
        );
        ear.hears(&mut voice);

        if hangs_up {
            callee.ask("BYE", "", "").expect(200);
        } else {
            bridge.cli(&format!("call delete a {}", call["id"].as_str().unwrap()));
            callee.accept("BYE");
        }
        legs(&bridge, 1);
    }
}

#[test]
fn a_call_that_fails_or_is_cancelled_says_so_and_keeps_no_port() {
    let bridge = bridge(&[]);
    let (mut events, mut callee) = (bridge.admin_events(""), Phone::udp(&bridge));
    let mut end = || {
        std::iter::repeat_with(|| events.next_of("call"))
            .find(|it| it["state"] == "failed" || it["state"] == "cancelled")
            .unwrap()
    };
    let (uri, dial) = (callee.uri(), |uri: &str| bridge.json("POST", CALLS, json!({ "uri": uri })));

    let call = dial(&uri).expect(201);
    let invite = callee.expect("INVITE");
    callee.respond(&invite, "486 In a meeting", "", "");
    let failure = end();
    assert_eq!([&failure["status"], &failure["reason"]], [&json!(486), &json!("In a meeting")]);
    assert_eq!(bridge.get(call.header("location"))["state"], "failed");

    dial(&format!("sip:127.0.0.1:{};transport=tcp", free_port())).expect(201);
    assert!(end()["reason"].as_str().unwrap().contains("refused"));

    dial(&uri).expect(201);
    let invite = callee.expect("INVITE");
    callee.respond(&invite, "200 OK", "", &sdp("m=audio 4000 RTP/AVP 18\r\n"));
    callee.accept("BYE");
    assert_eq!(end()["status"], 488);

    // The answer crosses the CANCEL.
    let call = dial(&uri).expect(201);
    let invite = callee.expect("INVITE");
    callee.respond(&invite, "180 Ringing", "", "");
    bridge.call("DELETE", call.header("location")).expect(204);
    callee.accept("CANCEL");
    callee.respond(&invite, "200 OK", "", &sdp("m=audio 4000 RTP/AVP 0\r\n"));
    callee.accept("BYE");
    assert_eq!(end()["state"], "cancelled");

    dial("sip:a@b\r\nRoute: c").problem(400, "uri: expected");
    bridge.await_metric("rtp_port_pairs_free", |free| free == 20.0);
    assert_eq!(
        ["failed", "cancelled"].map(|result| calls_counted(&bridge, "out", "udp", result)),
        [2.0, 1.0]
    );
    Bridge::start().json("POST", CALLS, json!({ "uri": uri })).problem(409, "--sip");
}

#[test]
fn a_host_dials_only_what_is_allowed_also_after_dns_and_redirects_and_only_so_much() {
    let limits = [("TRESTLE_SIP_DIAL_RATE", "5"), ("TRESTLE_SIP_DIAL_CALLS", "2")];
    let bridge = bridge(
        &[&limits[..], &[("TRESTLE_SIP_DIAL_ALLOW", "room@127.0.0.2/31, *@*host")]].concat(),
    );
    let (host, member) = (bridge.token(json!({"role": "host"})), bridge.token(json!({})));
    let dial = |token: &str, uri: &str| {
        bridge.with_token(token, "POST", "/host/a/calls", json!({ "uri": uri }))
    };
    let [mut first, mut second, mut barred] =
        ["127.0.0.2", "127.0.0.3", "127.0.0.1"].map(|at| Phone::udp_at(at, sip_address(&bridge)));
    let mut events = bridge.guest(&host).events(&bridge);

    dial(&member, &first.uri()).problem(403, "role host");
    dial(&host, &barred.uri()).problem(403, "sip_dial_allow");
    dial(&host, &barred.uri().replace("127.0.0.1", "localhost")).problem(403, "sip_dial_allow");
    dial(&host, &first.uri().replace("room", "other")).problem(403, "sip_dial_allow");

    dial(&host, &first.uri()).expect(201);
    let invite = first.expect("INVITE");
    first.respond(&invite, "302 Moved", &format!("Contact: <{}>", second.uri()), "");
    let invite = second.expect("INVITE");
    second.respond(&invite, "302 Moved", &format!("Contact: <{}>", barred.uri()), "");
    events.next_of("call");
    assert!(
        events.next_of("call")["reason"].as_str().unwrap().contains("sip_dial_allow")
            && barred.is_left_alone()
    );

    let calls = [(); 2].map(|()| dial(&host, &first.uri()).expect(201));
    dial(&host, &first.uri()).problem(429, "sip_dial_calls");
    bridge.with_token(&host, "DELETE", calls[0].header("location"), json!({})).expect(204);
    while events.next_of("call")["state"] != "cancelled" {}
    dial(&host, &first.uri()).problem(429, "sip_dial_rate");
    bridge.json("POST", CALLS, json!({"uri": barred.uri()})).expect(201);
}

#[test]
fn the_password_is_given_to_the_proxy_and_not_to_whoever_is_beyond_it_or_without_it() {
    let (proxied, mut proxy) = proxied();
    let mut events = proxied.admin_events("");
    proxied.json("POST", CALLS, json!({"uri": "sip:room@example.invalid"})).expect(201);
    let invite = proxy.expect("INVITE");
    assert_eq!(
        (invite.word(1), invite.header("Proxy-Authorization")),
        ("sip:room@example.invalid", "")
    );
    proxy.respond(&invite, "407 Who", CHALLENGE, "");
    let invite = proxy.expect("INVITE");
    assert!(invite.header("Proxy-Authorization").contains("username=\"bridge\""));
    proxy.respond(&invite, "100 Trying", "", "");
    proxy.respond(
        &invite,
        "401 Who",
        "WWW-Authenticate: Digest realm=\"callee\", nonce=\"2\", stale=true",
        "",
    );
    events.next_of("call");
    assert!(
        events.next_of("call")["reason"].as_str().unwrap().contains("\"callee\"")
            && proxy.is_left_alone()
    );

    let direct =
        bridge(&[("TRESTLE_SIP_REGISTER", &format!("a=sip:700:secret@127.0.0.1:{}", free_port()))]);
    let mut callee = Phone::udp(&direct);
    direct.json("POST", CALLS, json!({"uri": callee.uri()})).expect(201);
    let invite = callee.expect("INVITE");
    callee.respond(&invite, "407 Who", CHALLENGE, "");
    assert!(callee.is_left_alone() && !direct.log().contains("secret"));
}

/// A bridge with a password, and the proxy that it dials through.
fn proxied() -> (Bridge, Phone) {
    let port = free_port();
    let proxy = Phone::udp_at("127.0.0.1", ([127, 0, 0, 1], port).into());
    let (own, through) = (format!("127.0.0.1:{port}"), format!("sip:{}", proxy.sent_by));
    let login = [("TRESTLE_SIP_USERNAME", "bridge"), ("TRESTLE_SIP_PASSWORD", "secret")];
    let places = [("TRESTLE_SIP", &*own), ("TRESTLE_SIP_PROXY", &through)];
    (bridge(&[&login[..], &places].concat()), proxy)
}

#[test]
fn a_callee_is_followed_when_the_proxy_drops_out_and_learns_nothing_of_the_password() {
    let (bridge, mut proxy) = proxied();
    let mut callee = Phone::udp_at("127.0.0.2", sip_address(&bridge));
    let call = bridge
        .json("POST", CALLS, json!({"uri": "sip:room@example.invalid;transport=tcp"}))
        .expect(201);
    let invite = proxy.expect("INVITE");
    assert!(
        invite.header("Via").starts_with("SIP/2.0/UDP")
            && !invite.header("Contact").contains("transport")
    );
    proxy.respond(&invite, "407 Who", &format!("{CHALLENGE}, qop=\"auth,auth-int\""), "");
    let invite = proxy.expect("INVITE");
    assert!(invite.header("Proxy-Authorization").contains("cnonce"));
    proxy.respond(&invite, "180 Ringing", "", "");
    proxy.ask("UPDATE", "", "").expect(200);

    let target = format!("sip:Room%201@{}", callee.sent_by);
    proxy.respond(
        &invite,
        "200 OK",
        &format!("Contact: <{target}>"),
        &sdp("m=audio 9 RTP/AVP 0\r\n"),
    );
    let ack = callee.expect("ACK");
    assert_eq!((ack.word(1), ack.header("Proxy-Authorization")), (&*target, ""));
    legs(&bridge, 1);
    bridge.call("DELETE", call.header("location")).expect(204);
    let bye = callee.expect("BYE");
    callee.respond(&bye, "407 Who", CHALLENGE, "");
    assert!(callee.is_left_alone());
}

#[test]
fn a_pbx_that_ends_the_dialog_itself_may_send_at_once_and_may_challenge_the_bye() {
    let (bridge, mut pbx) = proxied();
    let call = bridge.json("POST", CALLS, json!({"uri": "sip:room@example.invalid"})).expect(201);
    let invite = pbx.expect("INVITE");
    pbx.respond(&invite, "407 Who", CHALLENGE, "");
    let (invite, audio) = (pbx.expect("INVITE"), sdp("m=audio 9 RTP/AVP 0\r\n"));
    pbx.respond(&invite, "200 OK", "", &audio);
    pbx.reinvite(&(audio + "a=sendonly\r\n")).expect(200);
    bridge.call("DELETE", call.header("location")).expect(204);
    let bye = pbx.expect("BYE");
    pbx.respond(&bye, "407 Who", CHALLENGE, "");
    assert!(pbx.accept("BYE").header("Proxy-Authorization").contains("username=\"bridge\""));
}
