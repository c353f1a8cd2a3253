//! Room systems are answered with what the others can take, and named when that has changed.

use crate::support::cluster::*;
use crate::support::*;

const CONFERENCE: &str = "/v1/conferences/a";
const LEGS: &str = "/v1/conferences/a/legs";

/// The offer of a system with this H.264 level, at the discard port of `host`.
fn room(host: &str, level: u8, lines: &str) -> String {
    let format =
        format!("a=rtpmap:97 H264/90000\r\na=fmtp:97 profile-level-id=42e0{level:02x}\r\n");
    offer(host.parse().unwrap(), &format!("m=video 9 RTP/AVP 97\r\n{lines}{format}"))
}

fn local(level: u8, lines: &str) -> String {
    room("127.0.0.1", level, lines)
}

#[test]
fn a_system_is_named_when_its_answer_no_longer_suits_and_a_new_offer_mends_that() {
    let mut bridge = Bridge::start();
    let mut events = bridge.admin_events("");
    let large = bridge.sdp("POST", LEGS, &local(40, "")).expect(201);
    assert!(large.text.contains("profile-level-id=42e028"));
    let small = bridge.sdp("POST", LEGS, &local(31, "b=AS:512\r\n")).expect(201);
    let [path, other] = [&large, &small].map(|reply| reply.header("location").to_owned());
    let event = events.next_of("reoffer");
    assert!(path.ends_with(event["leg"].as_str().unwrap()));
    assert_eq!([&event["reason"], &bridge.get(&path)["reoffer"]], ["too_much"; 2]);

    let again = bridge.sdp("PUT", &path, &local(40, "")).expect(200).text;
    assert!(again.contains("profile-level-id=42e01f") && again.contains("b=AS:460\r\n"), "{again}");
    assert_eq!(bridge.get(&path)["reoffer"], Value::Null);

    // What it was asked outlasts a restart, and a hold of the other changes nothing.
    bridge.kill();
    bridge.start_again();
    let mut events = bridge.admin_events("");
    bridge.sdp("PUT", &other, &local(31, "b=AS:512\r\na=sendonly\r\n")).expect(200);
    let third = bridge.sdp("POST", LEGS, &local(40, "a=sendonly\r\n")).expect(201);
    assert!(third.text.contains("profile-level-id=42e01f"));
    bridge.call("DELETE", third.header("location")).expect(204);
    bridge.call("DELETE", &other).expect(204);
    assert_eq!(events.next_of("reoffer")["reason"], "too_little");
}

#[test]
fn a_conference_states_its_limits_ahead_and_keeps_them() {
    let mut bridge = Bridge::start();
    bridge.cli("conference update a --max-sender-level 3.1 --max-sender-bitrate 768k");
    bridge.kill();
    bridge.start_again();
    let shown = bridge.get(CONFERENCE);
    assert_eq!(
        [&shown["max_sender_level"], &shown["max_sender_bitrate"]],
        [&json!("3.1"), &json!(768_000)]
    );
    let answer = bridge.sdp("POST", LEGS, &local(42, "")).expect(201).text;
    assert!(
        answer.contains("profile-level-id=42e01f") && answer.contains("b=AS:768\r\n"),
        "{answer}"
    );

    let mut events = bridge.admin_events("");
    let changes = json!({"max_sender_level": null, "max_sender_frame_size": 920, "max_sender_macroblock_rate": 27_600});
    assert_eq!(
        bridge.json("PATCH", CONFERENCE, changes).expect(200).json()["max_sender_level"],
        Value::Null
    );
    assert_eq!(events.next_of("reoffer")["reason"], "too_much");
    let answer = bridge.sdp("POST", LEGS, &local(42, "")).expect(201).text;
    assert!(
        answer.contains("profile-level-id=42e015;max-fs=920;max-mbps=27600;max-br=50000"),
        "{answer}"
    );

    for wrong in [json!("3.3"), json!(31), json!("high"), json!(true)] {
        bridge
            .json("PATCH", CONFERENCE, json!({"max_sender_level": wrong}))
            .problem(400, "H.264 level");
    }
    bridge
        .json("PATCH", CONFERENCE, json!({"max_sender_bitrate": 0}))
        .problem(400, "max_sender_bitrate");
}

#[test]
fn systems_on_different_nodes_are_answered_for_each_other() {
    in_namespace(|| {
        let (_redis, [a, b, c]) = cluster(&[]);
        let large = a.sdp("POST", LEGS, &room(HOST, 40, "")).expect(201);
        let mut events = c.admin_events("");
        let small = b.sdp("POST", LEGS, &room(HOST, 31, "")).expect(201);
        assert!(
            large.header("location").ends_with(events.next_of("reoffer")["leg"].as_str().unwrap())
        );
        assert!(c.sdp("POST", LEGS, &room(HOST, 40, "")).expect(201).text.contains("42e01f"));

        b.sdp("PUT", small.header("location"), &room(HOST, 30, "")).expect(200);
        eventually("the new offer is known everywhere", || {
            let answer = a.sdp("PUT", large.header("location"), &room(HOST, 40, "")).expect(200);
            answer.text.contains("42e01e").then_some(())
        });
    });
}
