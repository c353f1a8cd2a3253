//! Events posted to a server of the test's own. OpenSSL checks their signatures.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::process::Command;
use std::time::SystemTime;

use crate::support::*;

/// Takes the next request, and answers it with `status` or else hangs up. Returns its id and its event.
fn take(server: &TcpListener, status: Option<u16>) -> (String, Value) {
    answer(server, |_| status)
}

fn answer(server: &TcpListener, status: impl Fn(&str) -> Option<u16>) -> (String, Value) {
    let (mut stream, _) = eventually("an event is posted", || server.accept().ok());
    let mut reader = BufReader::new(stream.try_clone().unwrap());
    let head =
        reader.by_ref().lines().map(Result::unwrap).skip(1).take_while(|line| !line.is_empty());
    let headers: HashMap<_, _> = head
        .filter_map(|line| {
            line.split_once(": ").map(|(name, value)| (name.to_lowercase(), value.to_owned()))
        })
        .collect();
    let mut body = String::new();
    reader.take(headers["content-length"].parse().unwrap()).read_to_string(&mut body).unwrap();
    status(&body).inspect(|status| {
        write!(stream, "HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: 0\r\n\r\n")
            .unwrap()
    });

    let signed = format!("{}.{}.{body}", headers["webhook-id"], headers["webhook-timestamp"]);
    let script =
        r#"printf %s "$0" | openssl dgst -sha256 -hmac 'a shared secret' -binary | base64"#;
    let signature = Command::new("sh").args(["-c", script, &signed]).output().unwrap().stdout;
    assert_eq!(
        headers["webhook-signature"],
        format!("v1,{}", String::from_utf8(signature).unwrap().trim())
    );
    (headers["webhook-id"].clone(), serde_json::from_str(&body).unwrap())
}

fn hooked() -> (TcpListener, Bridge) {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    server.set_nonblocking(true).unwrap();
    let bridge = Bridge::with(&[
        ("TRESTLE_WEBHOOK_URL", &format!("http://{}/hook", server.local_addr().unwrap())),
        ("TRESTLE_WEBHOOK_SECRET", "whsec_YSBzaGFyZWQgc2VjcmV0"),
        ("TRESTLE_WEBHOOK_EVENTS", "created, joined, left"),
    ]);
    (server, bridge)
}

#[test]
fn an_event_that_is_refused_delays_no_other_conference() {
    let (server, bridge) = hooked();
    let only_b = |body: &str| Some(if body.contains(r#""conference":"b""#) { 200 } else { 500 });
    let (refused, _) = answer(&server, only_b);
    Peer::join(&bridge, "recvonly");
    bridge.cli("conference create b");
    let (_, next) = eventually("another event comes", || {
        Some(answer(&server, only_b)).filter(|(id, _)| *id != refused)
    });
    assert_eq!([&next["conference"], &next["type"]], ["b", "created"]);
    assert_eq!(take(&server, Some(200)).0, refused);
    assert_eq!(take(&server, Some(200)).1["type"], "joined");
}

#[test]
fn events_are_signed_retried_under_one_id_and_kept_in_order() {
    let before = SystemTime::now();
    let (server, bridge) = hooked();
    let after = SystemTime::now();
    let peer = Peer::join_from(&bridge, "127.0.0.1", "?name=Zo%C3%AB", "sendrecv");
    bridge.call("DELETE", &peer.path).expect(204);

    let created = take(&server, Some(503));
    let timestamp = created.1["timestamp"].as_str().unwrap();
    assert!((before..after).contains(&humantime::parse_rfc3339(timestamp).unwrap()));
    assert_eq!(created.1, json!({"type": "created", "conference": "a", "timestamp": timestamp}));
    assert_eq!(
        [None, Some(204)].map(|status| take(&server, status)),
        [created.clone(), created.clone()]
    );
    let (id, joined) = take(&server, Some(400));
    assert!(id != created.0 && joined["name"] == "Zoë");
    assert_eq!(take(&server, Some(200)).1["reason"], "deleted");
    for (result, expected) in [("delivered", 2.0), ("retried", 2.0), ("failed", 1.0)] {
        bridge.await_metric(&format!("webhook_deliveries_total{{result=\"{result}\"}}"), |count| {
            count == expected
        });
    }
    assert!(!bridge.log().contains("whsec_"));
}
