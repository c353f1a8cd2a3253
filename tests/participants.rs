//! Join tokens, the doors that they open, events, and HTTPS.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use str0m::media::Direction::{self, RecvOnly, SendOnly, SendRecv};
use trestle_wire::sdp::Description;

use crate::support::*;

fn try_door(bridge: &Bridge, door: &str, token: &str, direction: Direction) -> Reply {
    Client::new("127.0.0.1", direction).enter(bridge, door, token)
}

#[test]
fn only_a_live_token_of_this_conference_opens_a_door() {
    let bridge = Bridge::start();
    let (good, short_lived) = (bridge.token(json!({})), bridge.token(json!({"ttl_seconds": 1})));
    bridge.json("POST", "/v1/conferences", json!({"id": "b"})).expect(201);
    let of_b = bridge.json("POST", "/v1/conferences/b/tokens", json!({})).expect(201).json();
    assert_eq!(
        of_b["join_url"],
        format!(
            "http://{}/join/b#token={}",
            bridge.address("http"),
            of_b["token"].as_str().unwrap()
        )
    );
    let forged =
        format!("{}.{}", short_lived.split('.').next().unwrap(), good.split('.').nth(1).unwrap());

    bridge.request("http", "POST", "/join/a", &[], b"").problem(401, "Authorization: Bearer");
    for (token, status, words) in [
        (of_b["token"].as_str().unwrap(), 403, "another conference"),
        (&forged, 401, "not valid"),
        (TOKEN, 401, "not valid"),
    ] {
        try_door(&bridge, "join", token, SendRecv).problem(status, words);
    }
    let expired = eventually("it has expired", || {
        Some(try_door(&bridge, "join", &short_lived, SendRecv)).filter(|reply| reply.status != 201)
    });
    expired.problem(401, "expired");
    bridge
        .request(
            "admin",
            "GET",
            "/v1/conferences",
            &[("authorization", &format!("Bearer {good}"))],
            b"",
        )
        .expect(401);

    bridge.call("DELETE", "/v1/conferences/a").expect(204);
    bridge.json("POST", "/v1/conferences", json!({"id": "a"})).expect(201);
    try_door(&bridge, "join", &good, SendRecv).problem(401, "has ended");
}

#[test]
fn publishing_and_subscribing_are_granted_apart() {
    let bridge = Bridge::start();
    let (viewer, publisher) =
        (bridge.token(json!({"publish": false})), bridge.token(json!({"subscribe": false})));
    try_door(&bridge, "whip", &viewer, SendOnly).problem(403, "publishing");
    try_door(&bridge, "whep", &publisher, RecvOnly).problem(403, "subscribing");
    try_door(&bridge, "join", &viewer, SendOnly).problem(403, "sending is not allowed");
    for (door, token, answered) in [
        ("join", &viewer, "a=sendonly"),
        ("join", &publisher, "a=recvonly"),
        ("whep", &bridge.token(json!({})), "a=sendonly"),
    ] {
        let mut client = Client::new("127.0.0.1", SendRecv);
        assert!(client.enter(&bridge, door, token).expect(201).text.contains(answered));
        let again = client.request(
            &bridge,
            "PUT",
            "",
            &[("content-type", "application/sdp")],
            &client.offer,
        );
        assert!(again.expect(200).text.contains(answered));
    }
}

#[test]
fn a_participant_cannot_aim_plain_rtp_or_touch_another_leg() {
    let bridge = Bridge::start();
    let token = bridge.token(json!({}));
    let [mut first, mut second] = [(); 2].map(|()| Client::new("127.0.0.1", SendRecv));
    let genuine =
        std::mem::replace(&mut first.offer, offer([127, 0, 0, 1].into(), &video(5000, "recvonly")));
    first.enter(&bridge, "join", &token).problem(403, "only WebRTC");
    let plain = std::mem::replace(&mut first.offer, genuine);
    for client in [&mut first, &mut second] {
        client.enter(&bridge, "join", &token).expect(201);
    }
    first
        .request(&bridge, "PUT", "", &[("content-type", "application/sdp")], &plain)
        .problem(403, "only WebRTC");

    second.path = second.path.replace(second.leg(), first.leg());
    second.request(&bridge, "DELETE", "", &[], "").problem(403, "another");
    first.token = bridge.token(json!({}));
    first.request(&bridge, "GET", "/leg", &[], "").problem(403, "another token");
    assert_eq!(bridge.metrics()["trestle_rtp_port_pairs_free"], 50.0);
}

#[test]
fn other_origins_may_call_and_are_told_the_turn_servers() {
    let bridge = Bridge::with(&[
        ("TRESTLE_TURN_URL", "turn:192.0.2.3:3478,turns:192.0.2.3"),
        ("TRESTLE_TURN_SECRET", "shared"),
    ]);
    let preflight = bridge
        .request("http", "OPTIONS", "/whip/a", &[("origin", "https://example.test")], b"")
        .expect(200);
    assert_eq!(
        (preflight.header("access-control-allow-origin"), preflight.header("accept-post")),
        ("*", "application/sdp")
    );
    let created = try_door(&bridge, "whip", &bridge.token(json!({})), SendOnly).expect(201);
    assert!(
        created.header("location").starts_with("/whip/a/")
            && created.header("access-control-expose-headers").contains("location")
    );
    assert_eq!(created.headers.get_all("link").iter().count(), 2);

    // The login of coturn's shared-secret scheme, worked out by openssl.
    let parts: Vec<_> = created.header("link").split('"').collect();
    let script = format!(
        "printf %s {} | openssl dgst -sha1 -hmac shared -binary | openssl base64 -A",
        parts[3]
    );
    assert_eq!(
        Command::new("sh").args(["-c", &script]).output().unwrap().stdout,
        parts[5].as_bytes()
    );
    assert!(parts[0].starts_with("<turn:192.0.2.3:3478>; rel=") && parts[1] == "ice-server");
}

/// The events of a stream, one at a time.
fn events(
    bridge: &Bridge,
    listener: &str,
    path: &str,
    token: &str,
) -> impl Iterator<Item = Value> + use<> {
    let request = ureq::get(format!("http://{}{path}", bridge.address(listener)))
        .header("authorization", format!("Bearer {token}"));
    let body = request
        .config()
        .proxy(None)
        .timeout_global(Some(PATIENCE))
        .build()
        .call()
        .unwrap()
        .into_body();
    let lines = BufReader::new(body.into_reader()).lines().map(Result::unwrap);
    lines.filter_map(|line| serde_json::from_str(line.strip_prefix("data: ")?).ok())
}

#[test]
fn admins_and_participants_hear_of_joins_slots_mutes_and_leaves() {
    let bridge = Bridge::start();
    let mut of_admin = events(&bridge, "admin", "/v1/events", TOKEN);
    let [mut viewer, mut speaker] =
        [RecvOnly, SendOnly].map(|direction| Client::new("127.0.0.1", direction));
    viewer.enter(&bridge, "join", &bridge.token(json!({}))).expect(201);
    let mut of_viewer = events(&bridge, "http", &format!("{}/events", viewer.path), &viewer.token);
    let state = of_viewer.next().unwrap();
    assert_eq!((&state["type"], &state["legs"][0]["leg"]), (&json!("state"), &json!(viewer.leg())));

    let name = "<b>Zoë</b> \"会議\"";
    speaker.enter(&bridge, "whip", &bridge.token(json!({"name": name}))).expect(201);
    let mut of_speaker =
        events(&bridge, "http", &format!("{}/events", speaker.path), &speaker.token);
    assert_eq!(of_speaker.next().unwrap()["legs"].as_array().unwrap().len(), 1);
    speaker.request(&bridge, "PATCH", "/sources/0", &[], r#"{"muted": true}"#).expect(200);
    let source = json!(format!("{}-0", speaker.leg()));
    for stream in [&mut of_admin, &mut of_viewer] {
        let mut next = |kind: &str, field: &str, value: &Value| {
            stream.find(|e| e["type"] == kind && e[field] == *value).unwrap()
        };
        assert_eq!(next("joined", "name", &json!(name))["conference"], "a");
        assert_eq!(next("slot", "source", &source)["leg"], viewer.leg());
        next("muted", "source", &source);
        next("slot", "state", &json!("empty"));
    }
    bridge.call("DELETE", &speaker.admin_path()).expect(204);
    let left =
        json!({"type": "left", "leg": speaker.leg(), "reason": "deleted", "conference": "a"});
    let mut for_admin = of_admin.next().unwrap();
    assert!(
        for_admin.as_object_mut().unwrap().shift_remove("record").unwrap()["duration_seconds"]
            .is_f64()
    );
    assert_eq!(
        [Some(for_admin), of_viewer.next(), of_speaker.last()],
        [(); 3].map(|()| Some(left.clone()))
    );
    bridge.json("POST", "/v1/conferences/a/tokens", json!({"name": "a\r\nb"})).problem(400, "name");
}

#[test]
fn no_key_or_token_reaches_the_log_at_any_level() {
    let bridge = Bridge::with(&[("TRESTLE_LOG_LEVEL", "trace")]);
    let mut client = Client::new("127.0.0.1", SendRecv);
    let answer: Description =
        client.enter(&bridge, "join", &bridge.token(json!({}))).text.parse().unwrap();
    client.connect();
    let sdes = bridge
        .sdp("POST", "/v1/conferences/a/legs", include_str!("data/made-softphone-sdes.sdp"))
        .expect(201);
    let own_key = sdes.text.split("inline:").nth(1).unwrap().lines().next().unwrap();
    let secrets = [
        TOKEN,
        &client.token,
        client.path.split('/').nth(3).unwrap(),
        &answer.media[0].ice.password,
        own_key,
        "AAECAwQF",
    ];
    assert!(secrets.iter().all(|secret| !bridge.log().contains(secret)));
}

#[test]
fn a_plain_start_opens_nothing_and_the_demo_prints_a_link_that_works() {
    let plain = Bridge::launch(|command| _ = command.env("TRESTLE_ADMIN_TOKEN", TOKEN));
    assert_eq!(plain.get("/v1/conferences"), json!([]));

    let mut demo = Bridge::launch(|command| _ = command.arg("--demo").stdout(Stdio::piped()));
    let link = BufReader::new(demo.process.0.stdout.take().unwrap())
        .lines()
        .map(Result::unwrap)
        .find(|line| line.contains("http"))
        .unwrap();
    let bearer = format!("Bearer {}", link.split("#token=").nth(1).unwrap());
    assert_eq!(
        demo.request("http", "GET", "/info/demo", &[("authorization", &bearer)], b"").json()["publish"],
        true
    );
    let page = demo.request("http", "GET", "/join/demo", &[], b"").expect(200);
    assert!(
        page.header("content-security-policy").starts_with("default-src 'self'")
            && page.text.contains("<html")
    );
    demo.request("http", "GET", "/assets/..%2FCargo.toml", &[], b"").expect(404);
}

#[test]
fn participants_are_served_by_https_and_sighup_takes_a_new_certificate() {
    let directory = tempfile::tempdir().unwrap();
    let run = |line: &str| {
        Command::new("sh").args(["-c", line]).current_dir(&directory).output().unwrap()
    };
    let certify = "openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=test -addext subjectAltName=IP:127.0.0.1";
    assert!(run(certify).status.success());
    let [certificate, key] = ["cert.pem", "key.pem"]
        .map(|name| directory.path().join(name).to_str().unwrap().to_owned());
    let bridge = Bridge::with(&[("TRESTLE_TLS_CERT", &certificate), ("TRESTLE_TLS_KEY", &key)]);
    let token = bridge.json("POST", "/v1/conferences/a/tokens", json!({})).json();
    let fetch = || {
        run(&format!(
            "curl -fsS --noproxy '*' --cacert cert.pem '{}'",
            token["join_url"].as_str().unwrap()
        ))
        .status
        .success()
    };
    assert!(token["join_url"].as_str().unwrap().starts_with("https://") && fetch());

    assert!(run(certify).status.success() && !fetch());
    run(&format!("kill -HUP {}", bridge.process.0.id()));
    eventually("the new certificate is served", || fetch().then_some(()));
}

#[test]
fn past_max_legs_a_join_gets_503() {
    let bridge = Bridge::with(&[("TRESTLE_MAX_LEGS", "1")]);
    let token = bridge.token(json!({}));
    try_door(&bridge, "join", &token, SendRecv).expect(201);
    try_door(&bridge, "join", &token, SendRecv).problem(503, "max_legs");
}

#[test]
fn the_page_and_a_legs_resource_lie_under_the_path_of_the_public_url() {
    let bridge = Bridge::with(&[("TRESTLE_PUBLIC_URL", "http://call.example/meet/")]);
    let page = bridge.request("http", "GET", "/join/a", &[], b"").expect(200).text;
    assert!(page.contains("\"../assets/page.js\"") && !page.contains("=\"/"));
    // A proxy strips the prefix; a client that comes directly does not.
    for stripped in ["/meet", ""] {
        let mut client = Client::new("127.0.0.1", SendOnly);
        let reply = client.enter(&bridge, "whip", &bridge.token(json!({}))).expect(201);
        assert!(reply.header("location").starts_with("/meet/whip/a/"));
        client.path = reply.header("location")[stripped.len()..].to_owned();
        client.request(&bridge, "GET", "/leg", &[], "").expect(200);
        client.request(&bridge, "DELETE", "", &[], "").expect(200);
    }
    bridge.request("http", "GET", "/meeting/join/a", &[], b"").expect(404);
}
