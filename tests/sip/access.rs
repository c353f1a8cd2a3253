//! Who gets in, and where media goes.

use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};
use std::time::Duration;

use super::*;

const PASSCODE: &str = "0471198";

fn guarded(variables: &[(&str, &str)]) -> Bridge {
    let bridge = bridge(variables);
    bridge.json("PATCH", CONFERENCE, json!({"passcode": PASSCODE})).expect(200);
    bridge
}

#[test]
fn a_closed_conference_and_an_unknown_one_get_the_same_reply() {
    let bridge = bridge(&[]);
    assert_eq!(
        bridge.json("POST", "/v1/conferences", json!({"id": "b", "passcode": "1"})).json()["sip"],
        false
    );
    let replies = ["b", "c", "b*1", "c*1"].map(|user| {
        let reply = Phone::udp(&bridge).invite(user, "Require: 100rel", "junk").expect(404);
        let is_echoed =
            |line: &&str| ["Via", "To", "Call-ID"].iter().any(|name| line.starts_with(name));
        Vec::from_iter(reply.0.lines().filter(|line| !is_echoed(line))).join("\n")
    });
    assert!(replies.iter().all(|reply| *reply == replies[0]));
    bridge.json("PATCH", CONFERENCE, json!({"passcode": "12a"})).problem(400, "digits");
    Phone::udp(&bridge).invite("a", "Require: 100rel", "").expect(420);
    Phone::udp(&bridge).invite("a", "Content-Type: text/plain", "junk").expect(415);
}

#[test]
fn only_the_allowed_addresses_are_heard() {
    let bridge = bridge(&[("TRESTLE_SIP_ALLOW", "127.0.0.2/31")]);
    Phone::udp_at("127.0.0.3", sip_address(&bridge)).call("a", &sdp("m=audio 9 RTP/AVP 0\r\n"));
    let mut stranger = Phone::udp(&bridge);
    stranger.address("a");
    stranger.send(&stranger.write("INVITE", "", "", ""));
    assert_eq!(TcpStream::connect(sip_address(&bridge)).unwrap().read(&mut [0]).unwrap(), 0);
    bridge.await_metric(r#"sip_dropped_total{reason="not_allowed"}"#, |count| count == 2.0);
    assert!(stranger.receive(Duration::from_millis(200), |_| true).is_none());
}

#[test]
fn nothing_is_sent_and_nobody_is_told_before_an_ack_with_the_bridges_tag() {
    let bridge = bridge(&[]);
    let ((_speaker, mut voice), mut phone, mut ear) =
        (caller(&bridge), Phone::udp(&bridge), Stream::new());
    let response = phone.invite("a", "", &sdp(&ear.audio())).expect(200);
    ear.aim(&response.sdp(), 0);
    let to = std::mem::replace(&mut phone.to, "<sip:a@127.0.0.1>;tag=guessed".into());
    ["", "ack"].iter().for_each(|branch| phone.send(&phone.write("ACK", branch, "", "")));
    phone.ask("BYE", "", "").expect(481);
    ear.speak();
    assert!(!ear.ever_hears(&mut voice) && ear.datagrams(Duration::ZERO).is_empty());
    legs(&bridge, 1);

    phone.to = to;
    phone.ack(&response, "");
    ear.hears(&mut voice);
}

#[test]
fn media_latches_only_to_the_host_of_the_signalling_or_of_the_sdp() {
    for (latch_any, is_stolen) in [("false", false), ("true", true)] {
        let bridge = bridge(&[("TRESTLE_SIP_LATCH_ANY", latch_any)]);
        let (_speaker, mut voice) = caller(&bridge);
        // Behind a NAT, it knows only an address that nobody can reach.
        let (mut phone, mut ear, mut thief) = (
            Phone::udp_at("127.0.0.2", sip_address(&bridge)),
            Stream::at("127.0.0.2"),
            Stream::at("127.0.0.9"),
        );
        phone.sent_by = "127.0.0.77:5060".into();
        let answer = phone
            .call("a", &offer([127, 0, 0, 77].into(), "m=audio 9 RTP/AVP 0\r\na=rtcp-mux\r\n"));
        let leg = path_of(&legs(&bridge, 2)[1]);
        ear.aim(&answer, 0);
        thief.aim(&answer, 0);
        thief.speak();
        assert_eq!(thief.ever_hears(&mut voice), is_stolen);
        ear.speak();
        assert_eq!(ear.ever_hears(&mut voice), !is_stolen);
        bridge.call("DELETE", &leg).expect(204);
        phone.accept("BYE");
    }
}

#[test]
fn a_caller_hears_only_tones_and_is_not_heard_until_it_has_dialled_the_passcode() {
    let bridge = guarded(&[("TRESTLE_LOG_LEVEL", "trace")]);
    let (mut events, mut inside, mut speaker) =
        (bridge.admin_events(""), Phone::udp(&bridge), Stream::new());
    speaker.aim(&inside.call(&format!("a*{PASSCODE}"), &sdp(&speaker.audio())), 0);
    assert!(!events.next_of("joined").to_string().contains(PASSCODE));

    let (mut phone, mut voice, mut camera) = (Phone::udp(&bridge), Stream::new(), Stream::new());
    let answer = phone.call("a", &sdp(&(voice.audio() + &camera.video(96, ""))));
    voice.aim(&answer, 0);
    camera.aim(&answer, 1);
    camera.show(96, 0);
    let prompt = eventually("a tone comes", || {
        Some(voice.packets(100)).filter(|it| it.iter().any(|packet| packet[100] != 0xFF))
    });
    assert!(!voice.ever_hears(&mut speaker) && !speaker.ever_hears(&mut voice));
    phone.reinvite(&(sdp(&(voice.audio() + &camera.video(96, ""))) + "a=sendrecv\r\n")).expect(200);
    voice.press("0471199#");
    legs(&bridge, 1);

    voice.press(PASSCODE);
    assert_eq!(legs(&bridge, 2)[1]["sources"][1]["live"], false);
    let first = voice.hears(&mut speaker);
    assert_eq!(first[8..12], prompt[0][8..12], "the tones and the call are one stream");
    assert!(
        (1..500).contains(
            &u16::from_be_bytes([first[2], first[3]])
                .wrapping_sub(u16::from_be_bytes([prompt[0][2], prompt[0][3]]))
        )
    );
    speaker.hears(&mut voice);
    assert!(!bridge.log().contains(PASSCODE) && !bridge.get(LEGS).to_string().contains(PASSCODE));
}

#[test]
fn a_call_has_three_tries_and_an_address_ten() {
    let bridge = guarded(&[]);
    let (mut phone, offer) = (Phone::udp(&bridge), sdp("m=audio 9 RTP/AVP 0\r\n"));
    phone.call("a", &offer);
    phone.press_by_info("0000000#0000001#0000002#");
    assert!(phone.accept("BYE").header("Reason").contains("passcode"));
    phone.call("a", &offer);
    phone.press_by_info(PASSCODE);
    legs(&bridge, 1);

    // Whoever sends no ACK may have forged the address, and spends none of its guesses.
    (0..8).for_each(|guess| _ = Phone::udp(&bridge).invite(&format!("a:{guess}"), "", &offer));
    let right = format!("a@127.0.0.1;passcode={PASSCODE}");
    phone.call(&right, &offer);
    legs(&bridge, 2);

    for user in (3..10).map(|guess| format!("a:{guess}")).chain([right.clone()]) {
        phone.call(&user, &offer);
        phone.ask("BYE", "", "").expect(200);
    }
    Phone::udp_at("127.0.0.2", sip_address(&bridge)).call(&right, &offer);
    legs(&bridge, 3);
    assert_eq!(
        ["passcode", "joined"].map(|it| calls_counted(&bridge, "in", "udp", it)),
        [1.0, 3.0]
    );
}

#[test]
fn invites_that_are_never_acknowledged_end_no_call_and_keep_none_out() {
    let bridge = guarded(&[("TRESTLE_RTP_PORTS", &port_range(100))]);
    let (offer, right) = (sdp("m=audio 9 RTP/AVP 0\r\n"), format!("a*{PASSCODE}"));
    let call = |user: &str| {
        let mut phone = Phone::udp(&bridge);
        phone.call(user, &offer);
        phone.ask("OPTIONS", "", "").expect(200);
        phone
    };
    let (_inside, mut waiting) = ([(); 12].map(|()| call(&right)), call("a"));
    for host in 10..110 {
        Phone::udp_at(&format!("127.0.0.{host}"), sip_address(&bridge)).invite("a", "", "");
    }
    let _newcomer = call(&right);
    waiting.press_by_info(PASSCODE);
    legs(&bridge, 14);
}

#[test]
fn a_caller_behind_a_proxy_is_heard_from_its_own_host_and_cannot_name_the_proxys() {
    let bridge = bridge(&[("TRESTLE_SIP_ALLOW", "127.0.0.1")]);
    let ((_speaker, mut voice), mut proxy) = (caller(&bridge), Phone::udp(&bridge));
    let (mut device, mut ear) =
        (Phone::udp_at("127.0.0.2", sip_address(&bridge)), Stream::at("127.0.0.2"));
    let beyond =
        format!("Via: SIP/2.0/UDP {};branch=z9hG4bK1\nContact: <{}>", device.sent_by, device.uri());
    let hidden = offer([127, 0, 0, 77].into(), "m=audio 9 RTP/AVP 0\r\na=rtcp-mux\r\n");
    let response = proxy.invite("a", &beyond, &hidden).expect(200);
    // The proxy has recorded no route.
    std::mem::swap(&mut proxy.sent_by, &mut device.sent_by);
    proxy.move_to(device);
    proxy.ack(&response, "");
    legs(&bridge, 2);
    ear.aim(&response.sdp(), 0);
    ear.speak();
    ear.hears(&mut voice);

    let (mut proxy, service) = (Phone::udp(&bridge), Stream::new());
    let beyond = "Via: SIP/2.0/UDP 127.0.0.1;received=198.51.100.7;branch=z9hG4bK2";
    let response = proxy.invite("a", beyond, &sdp(&service.audio()));
    proxy.ack(&response, "");
    assert!(!service.ever_hears(&mut voice));
}

#[test]
fn a_scanners_flood_leaves_nothing_behind_and_calls_go_on() {
    let bridge = bridge(&[("TRESTLE_SIP_MAX_CONNECTIONS", "8")]);
    let ((mut phone, mut voice), mut by_tcp, mut ear) =
        (caller(&bridge), Phone::tcp(&bridge), Stream::new());
    ear.aim(&by_tcp.call("a", &sdp(&ear.audio())), 0);
    let (mut scanner, log) = (
        Phone::udp_at("127.0.0.9", sip_address(&bridge)),
        legs(&bridge, 2).len().min(1) * bridge.log().len(),
    );
    let junk = UdpSocket::bind("127.0.0.9:0").unwrap();
    for round in 0..3000 {
        scanner.address(&round.to_string());
        scanner.send(&scanner.write(["INVITE", "REGISTER", "OPTIONS"][round % 3], "", "", ""));
        junk.send_to(&[round as u8; 90], sip_address(&bridge)).unwrap();
        if round % 100 == 0 {
            phone.ask("OPTIONS", "", "").expect(200);
        }
    }
    // Those that are left have a call, or are the newest.
    let mut connections =
        Vec::from_iter((0..40).map(|_| TcpStream::connect(sip_address(&bridge)).unwrap()));
    bridge.await_metric("sip_connections", |count| count <= 9.0);
    _ = connections[0].write_all(&[b'x'; 40_000]);
    ear.hears(&mut voice);
    by_tcp.ask("OPTIONS", "", "").expect(200);
    let metrics = bridge.metrics();
    assert_eq!(
        ["sip_dialogs", "rtp_port_pairs_free"].map(|name| metrics[&format!("trestle_{name}")]),
        [2.0, 18.0]
    );
    assert!(bridge.log().len() < log + 500);
}

#[test]
fn a_caller_that_takes_all_the_ports_gives_way_to_another() {
    let bridge = bridge(&[]);
    let (greedy, mut phones) = (sdp(&"m=audio 9 RTP/AVP 0\r\n".repeat(6)), Vec::new());
    for count in 1..=3 {
        phones.push(Phone::udp(&bridge));
        phones[count - 1].call("a", &greedy);
        legs(&bridge, count);
    }
    Phone::udp(&bridge).invite("a", "", &greedy).expect(503);
    Phone::udp_at("127.0.0.2", sip_address(&bridge)).call("a", &sdp("m=audio 9 RTP/AVP 0\r\n"));
    phones[2].accept("BYE");
}

#[test]
fn a_keep_alive_is_answered_and_a_call_outlasts_its_connection() {
    let bridge = bridge(&[]);
    let mut stream = TcpStream::connect(sip_address(&bridge)).unwrap();
    let mut pong = [0; 2];
    stream.write_all(b"\r\n\r\n").and_then(|()| stream.read_exact(&mut pong)).unwrap();
    assert_eq!(&pong, b"\r\n");

    let (mut phone, listener) =
        (Phone::over(stream), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    phone.sent_by = listener.local_addr().unwrap().to_string();
    phone.call("a", &sdp("m=audio 9 RTP/AVP 0\r\n"));
    phone.move_to(Phone::tcp(&bridge));
    phone.ask("UPDATE", "", "").expect(200);
    phone.move_to(Phone::udp(&bridge));
    bridge.await_metric("sip_connections", |count| count == 0.0);
    bridge.call("DELETE", &path_of(&legs(&bridge, 1)[0])).expect(204);
    Phone::over(listener.accept().unwrap().0).accept("BYE");
}

#[test]
fn a_caller_to_a_locked_conference_hears_only_tones_until_it_is_admitted() {
    let bridge = bridge(&[]);
    let ((_inside, mut speaker), mut phone, mut voice) =
        (caller(&bridge), Phone::udp(&bridge), Stream::new());
    bridge.json("PATCH", CONFERENCE, json!({"locked": true, "passcode": PASSCODE})).expect(200);
    let (waiting, offer) = (format!("{CONFERENCE}/waiting"), sdp(&voice.audio()));
    let decide = |method| {
        let newcomer = eventually("it waits", || bridge.get(&waiting).get(0).cloned());
        assert_eq!([&newcomer["name"], &newcomer["sip"]], [&json!("Room 1"), &json!(true)]);
        bridge.call(method, &format!("{waiting}/{}", newcomer["id"].as_str().unwrap())).expect(204);
    };
    voice.aim(&phone.call("a", &offer), 0);
    assert_eq!(bridge.get(&waiting), json!([]));
    phone.press_by_info(PASSCODE);
    assert!(!voice.ever_hears(&mut speaker) && !speaker.ever_hears(&mut voice));
    decide("POST");
    legs(&bridge, 2);
    voice.hears(&mut speaker);

    // It may call again after it has hung up, but not after it was removed.
    let right = format!("a*{PASSCODE}");
    phone.ask("BYE", "", "").expect(200);
    legs(&bridge, 1);
    phone.call(&right, &offer);
    bridge.call("DELETE", &path_of(&legs(&bridge, 2)[1])).expect(204);
    phone.accept("BYE");
    phone.call(&right, &offer);
    decide("DELETE");
    assert!(phone.accept("BYE").header("Reason").contains("admitted"));
    assert_eq!(calls_counted(&bridge, "in", "udp", "not_admitted"), 1.0);
}
