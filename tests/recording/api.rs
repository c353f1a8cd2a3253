//! Who may record, who is told, and the routes.

use super::*;

#[test]
fn everyone_is_told_of_a_hosts_recording_and_no_list_has_its_taps() {
    let (bridge, _directory) = recorder(&[("TRESTLE_MAX_CONFERENCE_LEGS", "5")]);
    let tokens = [
        json!({"role": "host"}),
        json!({}),
        json!({"role": "audience"}),
        json!({"subscribe": false}),
    ];
    let tokens = tokens.map(|claims| bridge.token(claims));
    let mut admin = bridge.admin_events("");
    let mut streams =
        Vec::from_iter(tokens.iter().map(|token| bridge.guest(token).events(&bridge)));
    assert!(streams.iter_mut().all(|stream| stream.next_of("state")["recording"].is_null()));
    let [host, member, ..] = &tokens;
    let can_record =
        |token| bridge.with_token(token, "GET", "/info/a", json!({})).json()["can_record"].take();
    assert_eq!([can_record(host), can_record(member)], [true, false]);

    let post = |token, path: &str| {
        bridge.with_token(token, "POST", &format!("/host/a/recordings{path}"), json!({}))
    };
    post(member, "").problem(403, "host");
    let id = post(host, "").expect(201).json()["id"].take();
    post(host, "").problem(409, "is running");
    let started = json!({"type": "recording", "id": id, "state": "started", "reason": null, "conference": "a"});
    streams
        .iter_mut()
        .chain([&mut admin])
        .for_each(|it| assert_eq!(it.next_of("recording"), started));
    let mut late = bridge.guest(member).events(&bridge);
    let state = late.next_of("state");
    assert_eq!((&state["recording"], state["legs"].as_array().unwrap().len()), (&id, 4));
    assert_eq!((bridge.leg_ids().unwrap().len(), bridge.metrics()["trestle_legs"]), (5, 5.0));
    assert_eq!(bridge.metrics()["trestle_recordings"], 1.0);

    let stop = format!("/{}/stop", id.as_str().unwrap());
    post(member, &stop).problem(403, "host");
    assert_eq!(post(host, &stop).expect(200).json(), post(host, &stop).expect(200).json());
    for stream in streams.iter_mut().chain([&mut admin, &mut late]) {
        let event = stream.next_of("recording");
        assert_eq!(
            [&event["id"], &event["state"], &event["reason"]],
            [&id, &json!("stopped"), &json!("requested")]
        );
    }
    assert_ne!(post(host, "").expect(201).json()["id"], id);
}

#[test]
fn without_a_directory_nothing_is_recorded() {
    let bridge = Bridge::start();
    let host = bridge.token(json!({"role": "host"}));
    assert_eq!(bridge.with_token(&host, "GET", "/info/a", json!({})).json()["can_record"], false);
    bridge.json("POST", RECORDINGS, json!({})).problem(409, "recording_dir");
    assert_eq!(bridge.get(RECORDINGS), json!([]));
    bridge.call("GET", &format!("{RECORDINGS}/x")).problem(404, "no recording");
}

#[test]
fn a_recording_keeps_no_conference_alive_and_outlasts_it_until_it_is_deleted() {
    let (bridge, directory) = recorder(&[]);
    bridge.json("POST", RECORDINGS, json!({"format": "mp4"})).problem(400, "format");
    bridge.json("POST", "/v1/conferences/b/recordings", json!({})).problem(404, "no conference");
    let (mut events, recording, sender) =
        (bridge.admin_events(""), start(&bridge), camera(&bridge));
    await_files(&bridge, &recording, 2, 500);
    bridge.call("DELETE", &recording).problem(409, "stop it first");
    bridge.json("PATCH", "/v1/conferences/a", json!({"empty_timeout_seconds": 1})).expect(200);
    drop(sender);
    bridge
        .call("DELETE", &format!("/v1/conferences/a/legs/{}", bridge.leg_ids().unwrap()[0]))
        .expect(204);
    events.next_of("ended");
    assert_eq!(events.next_of("recording")["reason"], "conference_ended");

    let listed: Value = serde_json::from_str(&bridge.cli("recording list a")).unwrap();
    assert_eq!(listed, json!([bridge.get(&recording)]));
    assert!(files_of(&listed[0]).iter().all(|file| file["complete"] == true));
    assert_eq!(
        json!(bridge.metrics()["trestle_recording_stored_bytes"] as u64),
        listed[0]["bytes"]
    );
    let (bearer, film) = (format!("Bearer {TOKEN}"), format!("{recording}/files/meeting.webm"));
    let range = |range| {
        bridge.request("admin", "GET", &film, &[("authorization", &bearer), ("range", range)], b"")
    };
    let stored =
        std::fs::read(folder_of(directory.path(), &recording).join("meeting.webm")).unwrap();
    let at = stored.windows(4).position(|bytes| bytes == b"webm").unwrap();
    let asked = format!("bytes={at}-{}", at + 3);
    let part = range(&asked).expect(206);
    assert_eq!(part.header("content-range"), format!("bytes {at}-{}/{}", at + 3, stored.len()));
    assert_eq!((&*part.text, part.header("content-type")), ("webm", "video/webm"));
    range("bytes=99999999-").problem(416, "bytes");
    bridge.request("admin", "GET", &film, &[], b"").expect(401);

    std::fs::write(directory.path().join("a/other.txt"), "").unwrap();
    for name in ["..%2Fother.txt", "%2Fmeeting.webm", ".lock", "%2E%2E", "meeting.webm%00"] {
        bridge.call("GET", &format!("{recording}/files/{name}")).problem(404, "no file");
    }
    bridge.call("DELETE", &format!("{RECORDINGS}/%2E%2E")).problem(404, "no recording");
    bridge.call("GET", &recording.replace("/a/", "/b/")).problem(404, "no recording");
    bridge.cli(&format!("recording delete a {}", id_of(&recording)));
    assert_eq!(
        (bridge.get(RECORDINGS), bridge.metrics()["trestle_recording_stored_bytes"]),
        (json!([]), 0.0)
    );
    assert!(!folder_of(directory.path(), &recording).exists());
}

#[test]
fn a_stored_manifest_of_the_first_format_opens_whole() {
    let (bridge, directory) = recorder(&[]);
    let stored = include_str!("../data/stores/manifest-1.json");
    let expected: Value = serde_json::from_str(stored).unwrap();
    let folder = folder_of(directory.path(), expected["id"].as_str().unwrap());
    std::fs::create_dir_all(&folder).unwrap();
    std::fs::write(folder.join("manifest.json"), stored).unwrap();
    assert_eq!(bridge.get(RECORDINGS), json!([expected]));
}
