//! A recording of legs on several nodes, asked for through any.

use super::*;
use crate::cascade::Player;
use crate::support::cluster::*;

#[test]
fn one_node_records_all_and_every_node_tells_of_it_and_serves_it() {
    in_namespace(|| {
        let (_redis, directories) =
            (Redis::start(), [1, 2, 3].map(|_| tempfile::tempdir().unwrap()));
        let mut nodes = [1, 2, 3].map(|n| {
            node(n, &[("TRESTLE_RECORDING_DIR", directories[n - 1].path().to_str().unwrap())])
        });
        nodes.iter().for_each(|node| node.await_metric("cluster_trunks", |trunks| trunks == 2.0));
        let [a, b, c] = &mut nodes;
        a.json("POST", "/v1/conferences", json!({"id": "a"})).expect(201);
        // A guest goes to the node with the most legs, and so does a recording.
        let (mut player, audience) =
            (Player::new(b), b.guest(&b.token(json!({"role": "audience"}))));
        let crowd = [(); 3].map(|()| a.peer("inactive"));
        let (mut told, host) = (audience.events(b), c.token(json!({"role": "host"})));
        let id =
            c.with_token(&host, "POST", "/host/a/recordings", json!({})).expect(201).json()["id"]
                .take();
        let recording = format!("{RECORDINGS}/{}", id.as_str().unwrap());
        assert!(folder_of(directories[0].path(), &recording).exists());
        assert_eq!(told.next_of("recording")["id"], id);
        [&a, &b, &c]
            .iter()
            .for_each(|node| node.json("POST", RECORDINGS, json!({})).problem(409, "is running"));

        // It goes on although its node has no legs left.
        crowd.iter().for_each(|leg| _ = a.call("DELETE", &leg.path).expect(204));
        (0..60).for_each(|_| _ = player.step());
        let stopped = c.with_token(
            &host,
            "POST",
            &format!("/host/a/recordings/{}/stop", id_of(&recording)),
            json!({}),
        );
        let stopped = stopped.expect(200).json();
        assert_eq!(told.next_of("recording")["reason"], "requested");
        assert_eq!([b.get(RECORDINGS), c.get(RECORDINGS)], [json!([stopped]), json!([stopped])]);
        c.cli(&format!("recording fetch a {} -o copy", id_of(&recording)));
        for name in ["meeting.webm", "participant-1.webm"] {
            assert!(picture_times(&c.path("copy").join(name)).len() >= 40, "{name}");
        }
        b.call("DELETE", &recording).expect(204);
        c.call("GET", &recording).problem(404, "no recording");

        let _crowd = [(); 3].map(|()| a.peer("inactive"));
        let second = start(b);
        assert_eq!(told.next_of("recording")["state"], "started");
        assert_eq!(audience.events(b).next_of("state")["recording"], id_of(&second));
        let mut told = audience.events(b);
        a.kill();
        assert_eq!(told.next_of("recording")["reason"], "node_lost");
        a.start_again();
        let reason = |node: &Bridge| node.call("GET", &second).json()["reason"].take();
        eventually("its node is back", || (reason(c) == "crash").then_some(()));
    });
}

#[test]
fn nothing_is_recorded_while_a_node_would_not_tell_its_participants() {
    in_namespace(|| {
        let (redis, directory) = (Redis::start(), tempfile::tempdir().unwrap());
        let own = node(1, &[("TRESTLE_RECORDING_DIR", directory.path().to_str().unwrap())]);
        own.json("POST", "/v1/conferences", json!({"id": "a"})).expect(201);
        let mut old = own.get("/v1/nodes")[0].take();
        (old["id"], old["fingerprint"]) = (json!("0"), json!("0"));
        (old["protocol"], old["trunk"]) = (json!(2), json!(null));
        redis.command(&["set", "trestle:node:0", &old.to_string()]);
        redis.ask("sadd trestle:nodes 0");
        own.await_metric("cluster_nodes", |nodes| nodes == 2.0);
        own.json("POST", RECORDINGS, json!({})).problem(409, "earlier release");
        assert_eq!(std::fs::read_dir(directory.path()).unwrap().count(), 0);
    });
}
