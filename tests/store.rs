//! What outlives `kill -9`, and what a bridge makes of a store that it cannot use.

use std::process::Command;

use str0m::media::Direction;
use trestle_wire::sdp::Description;

use crate::support::*;

const KEY: &str =
    "crypto:1 AES_CM_128_HMAC_SHA1_80 inline:d0RmdmcmVCspeEc3QGZiNWpVLFJhQX1cfHAwJSoj";

fn info(bridge: &Bridge, conference: &str, token: &str) -> Reply {
    let headers = [("authorization", &*format!("Bearer {token}"))];
    bridge.request("http", "GET", &format!("/info/{conference}"), &headers, b"")
}

fn fingerprint(bridge: &Bridge, conference: &str) -> String {
    let path = format!("/v1/conferences/{conference}/legs");
    let reply = bridge.sdp("POST", &path, include_str!("data/firefox153-tmmbr.sdp")).expect(201);
    bridge.call("DELETE", reply.header("location")).expect(204);
    reply.text.lines().find(|line| line.starts_with("a=fingerprint")).unwrap().to_owned()
}

/// Of each leg, what was asked of it.
fn legs(bridge: &Bridge, conference: &str) -> Value {
    let pick = |from: &Value, fields: &str| {
        Value::from_iter(fields.split(' ').map(|field| (field, from[field].clone())))
    };
    let each = |list: &Value, fields| {
        Value::from_iter(list.as_array().unwrap().iter().map(|item| pick(item, fields)))
    };
    let leg = |leg: &Value| {
        let slots = each(&leg["slots"], "index ssrc pin max_height max_temporal_layer max_bitrate");
        json!([
            pick(leg, "id name max_temporal_layer max_bitrate needs_offer"),
            each(&leg["sources"], "id muted"),
            slots
        ])
    };
    bridge
        .get(&format!("/v1/conferences/{conference}/legs"))
        .as_array()
        .unwrap()
        .iter()
        .map(leg)
        .collect()
}

#[test]
fn what_the_api_acknowledged_survives_kill_9() {
    let mut bridge = Bridge::start();
    bridge.cli("conference create 会議 --video-codecs H264,VP8 --rate-policy slowest --empty-timeout-seconds 900");
    bridge.cli("conference update a --max-estimate 700000 --playout-delay-ms 120");
    bridge.cli("conference create gone");
    bridge.cli("conference delete gone");
    let (good, revoked) =
        (bridge.token(json!({})), bridge.call("POST", "/v1/conferences/a/tokens").json());
    bridge.cli(&format!("token revoke a {}", revoked["id"].as_str().unwrap()));
    let [viewer, deleted, sender] = ["?name=Zo%C3%AB", "", ""]
        .map(|query| Peer::join_from(&bridge, "127.0.0.1", query, "sendrecv"));
    bridge.call("DELETE", &deleted.path).expect(204);
    bridge.sdp("PUT", &viewer.path, &(viewer.offer.clone() + &video(9, "recvonly"))).expect(200);
    bridge.json("PATCH", &viewer.path, json!({"max_bitrate": 300_000})).expect(200);
    let wishes =
        json!({"pin": format!("{}-0", sender.id()), "max_height": 180, "max_temporal_layer": 1});
    bridge.json("PATCH", &format!("{}/slots/1", viewer.path), wishes).expect(200);
    let identity = fingerprint(&bridge, "a");
    bridge.json("PATCH", &format!("{}/sources/0", viewer.path), json!({"muted": true})).expect(200);

    let before = (bridge.get("/v1/conferences"), legs(&bridge, "a"));
    for _ in 0..2 {
        bridge.kill();
        bridge.start_again();
        assert_eq!((bridge.get("/v1/conferences"), legs(&bridge, "a")), before);
    }
    assert_eq!(fingerprint(&bridge, "a"), identity);
    info(&bridge, "a", &good).expect(200);
    info(&bridge, "a", revoked["token"].as_str().unwrap()).problem(401, "revoked");
    let again: Description =
        bridge.sdp("PUT", &sender.path, &sender.offer).expect(200).text.parse().unwrap();
    assert_eq!(again.to_string(), Description { version: 2, ..sender.answer }.to_string());

    bridge.cli("token revoke a --all");
    bridge.kill();
    bridge.start_again();
    info(&bridge, "a", &good).problem(401, "not valid");
}

#[test]
fn a_receiver_behind_nat_is_served_again_before_it_says_anything() {
    let mut bridge = Bridge::start();
    let mut receiver = Peer::join_from(&bridge, "127.0.0.1", "?latch=true", "recvonly, rtcp-mux");
    let (sender, frames) = (Peer::join(&bridge, "sendonly"), l1t3());
    receiver.tell(|media| trestle_wire::rtcp::Feedback::Pli { media });
    let address = receiver.rtp.local_addr().unwrap().to_string();
    eventually("the address is stored", || {
        String::from_utf8_lossy(&std::fs::read(bridge.path("state/trestle.db")).unwrap())
            .contains(&address)
            .then_some(())
    });
    // Changes are written in order, so this waits for that one.
    bridge.cli("conference update a");
    bridge.kill();
    bridge.start_again();
    frames[..30].iter().for_each(|frame| sender.send(frame));
    assert!(receiver.frame().key);
}

#[test]
fn ffmpeg_and_gstreamer_decode_on_across_restarts() {
    let mut bridge = Bridge::start();
    let printed = bridge.cli("leg add-sender a");
    let source =
        "-re -f lavfi -i testsrc2=size=160x90:rate=30 -t 100 -c:v libvpx -deadline realtime -g 15";
    let url = printed.split('\'').nth(1).unwrap();
    let _sender = bridge.shell(&format!("ffmpeg -v error {source} -f rtp '{url}' >/dev/null"));
    let _receivers = [
        ("ffmpeg", "ffmpeg -v fatal -analyzeduration 1 -protocol_whitelist file,udp,rtp -i ffmpeg.sdp -fps_mode passthrough -flush_packets 1 -f rawvideo ffmpeg.yuv"),
        ("gstreamer", "gst-launch-1.0 -q filesrc location=gstreamer.sdp ! sdpdemux ! rtpvp8depay wait-for-keyframe=true ! vp8dec ! filesink location=gstreamer.yuv"),
    ]
    .map(|(name, line)| {
        bridge.cli(&format!("leg add-receiver a --sdp {name}.sdp"));
        bridge.shell(line)
    });
    let pictures = |bridge: &Bridge| {
        ["ffmpeg.yuv", "gstreamer.yuv"].map(|file| {
            bridge.path(file).metadata().map_or(0, |file| file.len() / (160 * 90 * 3 / 2))
        })
    };
    eventually("both decode", || pictures(&bridge).iter().all(|count| *count > 40).then_some(()));
    for _ in 0..3 {
        bridge.kill();
        // What was on its way is decoded meanwhile.
        std::thread::sleep(std::time::Duration::from_millis(500));
        let (before, began) = (pictures(&bridge), std::time::Instant::now());
        bridge.start_again();
        let more = |count| {
            pictures(&bridge)
                .iter()
                .zip(before)
                .all(|(now, before)| *now >= before + count)
                .then_some(())
        };
        eventually("both decode again", || more(1));
        eprintln!("pictures again {:?} after the start", began.elapsed());
        eventually("both go on", || more(30));
    }
}

#[test]
fn an_sdes_leg_keeps_its_ports_and_waits_for_an_offer_that_gets_a_new_key() {
    let mut bridge = Bridge::start();
    let (secure, sender) =
        (Peer::join(&bridge, &format!("sendrecv, {KEY}")), Peer::join(&bridge, "sendonly"));
    bridge.json("PATCH", &format!("{}/sources/0", secure.path), json!({"muted": true})).expect(200);
    bridge.kill();
    let (old, stored) =
        (&secure.answer.media[0], std::fs::read(bridge.path("state/trestle.db")).unwrap());
    for key in [&old.crypto[0].parameters, KEY] {
        assert!(!String::from_utf8_lossy(&stored).contains(key.rsplit(':').next().unwrap()));
    }
    bridge.start_again();
    let frames = l1t3();
    frames[..10].iter().for_each(|frame| sender.send(frame));
    bridge.await_metric("packets_received_total{type=\"rtp\"}", |count| count > 10.0);
    assert_eq!(bridge.metrics()["trestle_packets_sent_total{type=\"rtp\"}"], 0.0);
    assert_eq!(bridge.get(&secure.path)["needs_offer"], true);

    let answer: Description =
        bridge.sdp("PUT", &secure.path, &secure.offer).expect(200).text.parse().unwrap();
    let new = &answer.media[0];
    assert!(new.port == old.port && new.crypto != old.crypto && new.ssrcs[0].0 != old.ssrcs[0].0);
    let leg = bridge.get(&secure.path);
    assert_eq!((&leg["needs_offer"], &leg["sources"][0]["muted"]), (&json!(false), &json!(true)));
    let mut numbers = Renumbered::after(frames[9].last().unwrap());
    frames[..10].iter().for_each(|frame| sender.send(&numbers.next(frame)));
    bridge.await_metric("packets_sent_total{type=\"rtp\"}", |count| count > 0.0);
}

#[test]
fn a_damaged_or_newer_store_is_refused_and_left_as_it_is() {
    let mut bridge = Bridge::start();
    assert!(bridge.refusal().contains("another bridge is using"));
    bridge.kill();
    let path = bridge.path("state/trestle.db");
    let sound = std::fs::read(&path).unwrap();
    let with = |at: usize, byte: u8| [&sound[..at], &[byte], &sound[at + 1..]].concat();
    let setting = sound.windows(6).position(|bytes| bytes == b"200000").unwrap();
    for (bytes, words) in [
        (with(63, 3), "has format 3, and this release reads up to 2"),
        (with(setting, b'3'), "fails its checksum"),
        (with(4096, 0x77), "is damaged"),
        (sound[..sound.len() / 2].to_vec(), "is damaged"),
        (b"not a database at all, whatever its name is".repeat(9), "is damaged"),
        (Vec::new(), "is damaged"),
    ] {
        std::fs::write(&path, &bytes).unwrap();
        let refusal = bridge.refusal();
        assert!(refusal.contains(words) && refusal.contains("left as it is"), "{refusal}");
        assert!(std::fs::read(&path).unwrap() == bytes);
    }
    std::fs::write(&path, sound).unwrap();
    bridge.start_again();
    bridge.get("/v1/conferences/a");
}

#[test]
fn on_a_full_disk_changes_are_refused_whole_and_calls_go_on() {
    let bridge = Bridge::launch(|command| {
        let mount = r#"mkdir "$TRESTLE_STATE_DIR" && mount -t tmpfs -o size=256k none "$TRESTLE_STATE_DIR" && exec "$@""#;
        let mut wrapped = Command::new("unshare");
        wrapped
            .args(["-rm", "sh", "-c", mount, "sh"])
            .arg(command.get_program())
            .args(command.get_args());
        wrapped.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
        wrapped.env("TRESTLE_ADMIN_TOKEN", TOKEN).env("TRESTLE_RTP_PORTS", port_range(100));
        *command = wrapped;
    });
    bridge.cli("conference create a");
    let (mut receiver, sender) = (Peer::join(&bridge, "recvonly"), Peer::join(&bridge, "sendonly"));
    let filler =
        format!("/proc/{}/root{}", bridge.process.0.id(), bridge.path("state/filler").display());
    std::fs::write(&filler, vec![1; 1 << 20]).unwrap_err();

    let long = offer(
        [127, 0, 0, 1].into(),
        &(video(9, "recvonly") + &"a=filler:0123456789\r\n".repeat(500)),
    );
    bridge.sdp("POST", "/v1/conferences/a/legs", &long).problem(507, "disk is full");
    let refused = (0..200)
        .map(|n| n.to_string())
        .find(|id| bridge.json("POST", "/v1/conferences", json!({"id": id})).status == 507);
    bridge.call("GET", &format!("/v1/conferences/{}", refused.unwrap())).expect(404);
    assert_eq!(bridge.get("/v1/conferences/a")["legs"], 2);
    assert!(bridge.metrics()["trestle_store_errors_total"] >= 2.0);
    l1t3()[..10].iter().for_each(|frame| sender.send(frame));
    assert!(receiver.frame().key);
    Client::connected(&bridge, "whep", Direction::RecvOnly);

    std::fs::remove_file(filler).unwrap();
    bridge.sdp("POST", "/v1/conferences/a/legs", &long).expect(201);
}

/// `tests/data/stores` has a store of each format, and what the release that wrote it showed. Neither may change.
/// Checks what a fixture says of the conferences, tokens and tickets that were stored.
pub(crate) fn check_fixture(bridge: &Bridge, expected: &Value) {
    let conferences = bridge.get("/v1/conferences");
    assert_eq!(
        conferences.as_array().map(Vec::len),
        expected["conferences"].as_array().map(Vec::len)
    );
    for (at, stored) in expected["conferences"].as_array().unwrap().iter().enumerate() {
        for (field, value) in stored.as_object().unwrap() {
            assert_eq!(conferences[at][field], *value, "{field}");
        }
    }
    let text = |field: &str| expected[field].as_str().unwrap().to_owned();
    assert_eq!(info(bridge, "a", &text("token")).expect(200).json()["name"], "Zoë");
    info(bridge, "a", &text("revoked_token")).problem(401, "revoked");
    if expected["format"] == 3 {
        bridge.apply("a", &text("invited_token"), &[]).problem(423, "locked");
    }
    if expected["format"].as_u64() >= Some(2) {
        assert_eq!(bridge.get("/v1/conferences/a/tokens"), expected["tokens"]);
        assert_eq!(info(bridge, "a", &text("host_token")).expect(200).json()["role"], "host");
        let guest =
            |ticket| Guest { token: text("token"), ticket: text(ticket), path: String::new() };
        guest("removed_ticket").apply_again(bridge).problem(403, "removed");
        assert_eq!(guest("locked_ticket").join_again(bridge).mutes(bridge)[0], json!([true, true]));
    }
}

#[test]
fn a_store_of_format_2_opens_whole() {
    let mut bridge = Bridge::start();
    bridge.kill();
    std::fs::write(bridge.path("state/trestle.db"), include_bytes!("data/stores/format-2.db"))
        .unwrap();
    bridge.start_again();
    check_fixture(
        &bridge,
        &serde_json::from_str(include_str!("data/stores/format-2.json")).unwrap(),
    );
}

#[test]
fn a_store_of_format_1_opens_whole() {
    let expected: Value = serde_json::from_str(include_str!("data/stores/format-1.json")).unwrap();
    let mut bridge = Bridge::start();
    bridge.kill();
    std::fs::write(bridge.path("state/trestle.db"), include_bytes!("data/stores/format-1.db"))
        .unwrap();
    bridge.start_again();
    check_fixture(&bridge, &expected);
    assert_eq!(legs(&bridge, "a"), expected["legs"]);
    assert_eq!(fingerprint(&bridge, "a"), expected["fingerprint"]);
    for port in expected["ports"].as_array().unwrap() {
        std::net::UdpSocket::bind(("127.0.0.1", port.as_u64().unwrap() as u16)).unwrap_err();
    }

    // The format is in the file's header, and rises with the first record that needs it.
    let format = |bridge: &Bridge| std::fs::read(bridge.path("state/trestle.db")).unwrap()[63];
    assert_eq!(format(&bridge), 1);
    bridge.token(json!({}));
    bridge.cli("conference update a");
    assert_eq!(format(&bridge), 2);
    bridge.kill();
    bridge.start_again();
    check_fixture(&bridge, &expected);
}
