//! The admin API: its routes, its guard and its errors.

use crate::support::*;

const LEGS: &str = "/v1/conferences/a/legs";

fn local_offer(media: &str) -> String {
    offer([127, 0, 0, 1].into(), media)
}

#[test]
fn v1_needs_the_token_and_the_health_routes_do_not() {
    let bridge = Bridge::start();
    for path in ["/v1/conferences", "/v1/no-such-route"] {
        bridge.request("admin", "GET", path, &[], b"").problem(401, "Authorization: Bearer");
        bridge
            .request("admin", "GET", path, &[("authorization", "Bearer test-tokem")], b"")
            .problem(401, "wrong");
    }
    for path in ["/healthz", "/readyz", "/metrics", "/openapi.json"] {
        bridge.request("admin", "GET", path, &[], b"").expect(200);
    }
    bridge
        .request("http", "GET", "/v1/conferences", &[("authorization", "Bearer test-token")], b"")
        .problem(404, "no route");
    assert!(!bridge.log().contains(TOKEN));
}

#[test]
fn conferences_are_created_listed_changed_and_deleted() {
    let bridge = Bridge::start();
    bridge.json("POST", "/v1/conferences", json!({"id": "a"})).problem(409, "exists");
    let made_up = bridge.call("POST", "/v1/conferences").expect(201);
    assert_eq!(bridge.get(made_up.header("location")), made_up.json());
    let kaigi = bridge
        .json("POST", "/v1/conferences", json!({"id": "会議", "rate_policy": "slowest"}))
        .expect(201);
    assert_eq!(bridge.get(kaigi.header("location"))["rate_policy"], "slowest");
    assert_eq!(bridge.get("/v1/conferences").as_array().unwrap().len(), 3);

    let changed =
        bridge.json("PATCH", "/v1/conferences/a", json!({"min_sender_bitrate": 5})).expect(200);
    assert_eq!(
        changed.json(),
        json!({
            "id": "a", "rate_policy": "layered", "min_sender_bitrate": 5, "min_sender_frame_size": 396,
            "max_sender_level": null, "max_sender_frame_size": null, "max_sender_macroblock_rate": null,
            "max_sender_bitrate": null, "legs": 0, "audience": 0, "sip": false, "passcode": null,
            "locked": false, "audience_chat": false,
            "report_estimator": "aimd", "min_estimate": 200_000, "max_estimate": null,
            "playout_delay_ms": 400, "adaptive_key_frames": true, "speaker": null, "empty_timeout_seconds": null,
            "video_codecs": [
                "VP8", "H264", "H264-SVC", "H265", "H263-2000", "H263-1998", "H263", "MP4V-ES", "H261",
            ],
        })
    );
    let change = |body| bridge.json("PATCH", "/v1/conferences/a", body);
    change(json!({"playout_delay_ms": 2001})).problem(400, "playout_delay_ms");
    change(json!({"min_estimate": 9, "max_estimate": 8})).problem(400, "above max_estimate");
    change(json!({"report_estimator": "bbr"})).problem(400, "tfrc");
    let peer = Peer::join(&bridge, "sendrecv");
    bridge.call("DELETE", "/v1/conferences/a").expect(204);
    bridge.call("GET", &peer.path).problem(404, "no conference \"a\"");
    assert_eq!(bridge.metrics()["trestle_legs"], 0.0);
}

#[test]
fn legs_are_listed_capped_pinned_and_deleted() {
    let bridge = Bridge::start();
    let [viewer, first, second] =
        ["recvonly", "sendonly", "sendonly"].map(|way| Peer::join(&bridge, way));
    let legs = bridge.get(LEGS);
    assert_eq!(
        [0, 1, 2].map(|i| legs[i]["id"].as_str().unwrap()),
        [viewer.id(), first.id(), second.id()]
    );
    assert_eq!(legs[0]["slots"][0]["source"], legs[1]["sources"][0]["id"]);

    bridge
        .json("PATCH", &viewer.path, json!({"max_temporal_layer": 0, "max_bitrate": 300000}))
        .expect(200);
    let leg = bridge.json("PATCH", &viewer.path, json!({"max_bitrate": null})).expect(200).json();
    assert_eq!((&leg["max_temporal_layer"], &leg["max_bitrate"]), (&json!(0), &Value::Null));

    let (slot, pin) = (format!("{}/slots/0", viewer.path), &legs[2]["sources"][0]["id"]);
    assert_eq!(
        &bridge.json("PATCH", &slot, json!({"pin": pin})).expect(200).json()["slots"][0]["source"],
        pin
    );
    bridge.json("PATCH", &slot, json!({"pin": "nobody"})).problem(422, "pin");
    bridge.json("PATCH", &format!("{}/slots/1", viewer.path), json!({})).problem(404, "no slot 1");
    bridge.call("DELETE", &second.path).expect(204);
    bridge.call("DELETE", &second.path).problem(404, "no leg");
    assert_eq!(bridge.get(&viewer.path)["slots"][0]["source"], legs[1]["sources"][0]["id"]);
}

#[test]
fn a_bad_body_is_told_its_field() {
    let bridge = Bridge::start();
    let leg = Peer::join(&bridge, "recvonly").path;
    for (method, path, body, words) in [
        (
            "POST",
            "/v1/conferences",
            r#"{"rate_policy": "fastest"}"#,
            "rate_policy: unknown variant `fastest`",
        ),
        ("POST", "/v1/conferences", r#"{"rate_polcy": "slowest"}"#, "unknown field `rate_polcy`"),
        ("POST", "/v1/conferences", r#"{"id": "a/b"}"#, "id: expected"),
        ("POST", "/v1/conferences", r#"{"id": ".."}"#, "id: expected"),
        ("POST", "/v1/conferences", "{\n\"id\": }", "line 2"),
        ("POST", "/v1/conferences", "[]", "not a JSON object"),
        ("PATCH", &leg, r#"{"max_bitrate": -1}"#, "max_bitrate: invalid value"),
        ("PATCH", &leg, r#"{"max_temporal_layer": 4}"#, "max_temporal_layer: expected 0 to 3"),
    ] {
        bridge.admin(method, path, "application/json", body.as_bytes()).problem(400, words);
    }
    bridge
        .admin(
            "POST",
            "/v1/conferences",
            "application/json",
            "\u{FEFF}{\"id\": \"b\"}\r\n".as_bytes(),
        )
        .expect(201);
    bridge.call("PUT", "/v1/conferences").problem(405, "PUT");
}

#[test]
fn a_bad_offer_is_told_its_line_and_takes_no_port() {
    let bridge = Bridge::start();
    let good = video(5000, "recvonly");
    for (media, status, words) in [
        ("m=video none RTP/AVP 96\r\n".into(), 400, "line 6, \"m=video none RTP/AVP 96\""),
        ("m=video 5000 RTP/AVP 45\r\na=rtpmap:45 AV1/90000\r\n".into(), 422, "offers only AV1"),
        (format!("{good}c=IN IP4 224.0.0.9\r\n"), 422, "video m-line 1 names 224.0.0.9"),
        (format!("{good}c=IN IP6 ::1\r\n"), 422, "--media"),
    ] {
        bridge.sdp("POST", LEGS, &local_offer(&media)).problem(status, words);
    }
    bridge
        .admin("POST", LEGS, "text/plain", local_offer(&good).as_bytes())
        .problem(415, "application/sdp");
    bridge.sdp("POST", &format!("{LEGS}?latch=maybe"), &local_offer(&good)).problem(400, "latch");
    bridge.sdp("POST", "/v1/conferences/b/legs", &local_offer(&good)).problem(404, "no conference");
    assert_eq!(bridge.metrics()["trestle_rtp_port_pairs_free"], 50.0);
}

#[test]
fn no_ports_left_is_a_503_until_a_leg_ends() {
    let bridge = Bridge::with(&[("TRESTLE_RTP_PORTS", &port_range(4))]);
    let first = Peer::join(&bridge, "recvonly");
    bridge
        .sdp("POST", LEGS, &local_offer(&video(5000, "recvonly").repeat(2)))
        .problem(503, "rtp_ports");
    let _second = Peer::join(&bridge, "recvonly");
    bridge.sdp("POST", LEGS, &first.offer).problem(503, "no ports are left");
    bridge.call("DELETE", &first.path).expect(204);
    bridge.sdp("POST", LEGS, &first.offer).expect(201);
}

#[test]
fn a_new_offer_is_answered_on_the_same_ports() {
    let bridge = Bridge::start();
    let peer = Peer::join(&bridge, "sendrecv");
    let longer = peer.offer.clone() + "m=audio 5000 RTP/AVP 8\r\n";
    let answer: trestle_wire::sdp::Description =
        bridge.sdp("PUT", &peer.path, &longer).expect(200).text.parse().unwrap();
    assert_eq!(
        (&answer.media[0], answer.version),
        (&peer.answer.media[0], peer.answer.version + 1)
    );
    assert_eq!(bridge.get(&peer.path)["sources"][1]["kind"], "audio");
    bridge.sdp("PUT", &peer.path, &peer.offer).problem(422, "keep every m-line");
}

#[test]
fn every_operation_in_the_openapi_document_is_served() {
    let bridge = Bridge::start();
    let document = bridge.get("/openapi.json");
    let mut count = 0;
    for (path, item) in
        document["paths"].as_object().unwrap().iter().filter(|(path, _)| *path != "/v1/events")
    {
        let listener = if item["servers"].is_array() { "http" } else { "admin" };
        for method in item.as_object().unwrap().keys().filter(|key| *key != "servers") {
            let (method, headers) =
                (method.to_uppercase(), [("authorization", "Bearer test-token")]);
            let reply =
                bridge.request(listener, &method, &path.replace(['{', '}'], ""), &headers, b"");
            assert!(reply.status != 405 && !reply.text.contains("no route"), "{method} {path}");
            count += 1;
        }
    }
    assert!(count >= 56, "{count}");
    let text = document.to_string();
    for reference in text.split("#/components/schemas/").skip(1) {
        let name = reference.split('"').next().unwrap();
        assert!(document["components"]["schemas"][name].is_object(), "{name} is not defined");
    }
}

#[test]
fn lists_come_in_pages_that_miss_nothing_while_items_go() {
    let bridge = Bridge::start();
    let legs = [(); 5].map(|()| Peer::join(&bridge, "recvonly").id().to_owned());
    let conferences = ["a", "b", "c", "会議", "会議2"].map(String::from);
    conferences[1..].iter().for_each(|id| _ = bridge.cli(&format!("conference create {id}")));
    for (list, all) in [("/v1/conferences/a/legs", legs), ("/v1/conferences", conferences)] {
        let (mut seen, mut next) = (Vec::new(), Some(format!("{list}?limit=2")));
        while let Some(path) = next {
            let page = bridge.call("GET", &path).expect(200);
            seen.push(Vec::from_iter(
                page.json()
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|item| item["id"].as_str().unwrap().to_owned()),
            ));
            next = page
                .header("link")
                .strip_suffix(">; rel=\"next\"")
                .map(|target| target[1..].to_owned());
            if seen.len() == 1 {
                bridge.call("DELETE", &format!("{list}/{}", seen[0][1])).expect(204);
            }
        }
        assert_eq!(seen, Vec::from_iter(all.chunks(2)));
        bridge.call("GET", &format!("{list}?limit=0")).problem(400, "limit");
    }
}

#[test]
fn revoking_a_token_ends_the_legs_that_joined_with_it_and_no_others() {
    let bridge = Bridge::start();
    let [(first, revoked), (second, _)] = [(); 2].map(|()| {
        let (mut client, token) = (
            Client::new("127.0.0.1", str0m::media::Direction::RecvOnly),
            bridge.call("POST", "/v1/conferences/a/tokens").json(),
        );
        client.enter(&bridge, "whep", token["token"].as_str().unwrap()).expect(201);
        (client, token)
    });
    let plain = Peer::join(&bridge, "recvonly");
    let status = || {
        [first.admin_path(), second.admin_path(), plain.path.clone()]
            .map(|path| bridge.call("GET", &path).status)
    };
    bridge
        .call("DELETE", &format!("/v1/conferences/a/tokens/{}", revoked["id"].as_str().unwrap()))
        .expect(204);
    assert_eq!(status(), [404, 200, 200]);
    bridge.call("DELETE", "/v1/conferences/a/tokens/Ada").problem(400, "12 hexadecimal digits");
    bridge.call("DELETE", "/v1/conferences/a/tokens").expect(204);
    assert_eq!(status(), [404, 404, 200]);
    assert_eq!(bridge.metrics()["trestle_legs_left_total{reason=\"revoked\"}"], 2.0);
    Client::connected(&bridge, "whep", str0m::media::Direction::RecvOnly);
}
