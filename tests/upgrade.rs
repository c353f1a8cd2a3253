//! A rolling upgrade from the last release. A feature that its nodes would ignore gets a line in [`new_things`].

use trestle_wire::rtcp::Feedback;

use crate::cascade::Player;
use crate::support::cluster::*;
use crate::support::*;

/// Asks for each thing that needs every node to know of it, and returns the answers.
fn new_things(node: &Bridge, sender: &Peer) -> Vec<Reply> {
    let tokens = [json!({"role": "host"}), json!({"role": "audience"}), json!({"max_legs": 1})];
    let tokens = tokens.map(|body| node.json("POST", "/v1/conferences/a/tokens", body));
    let lock =
        node.json("PATCH", &format!("{}/sources/0", sender.path), json!({"mute_locked": true}));
    let limit = node.json("PATCH", "/v1/conferences/a", json!({"max_sender_level": "3.1"}));
    let rules = [json!({"sip": true}), json!({"audience_chat": true}), json!({"locked": true})];
    let rules = rules.map(|body| node.json("PATCH", "/v1/conferences/a", body));
    tokens.into_iter().chain([lock, limit]).chain(rules).collect()
}

#[test]
fn nothing_new_is_allowed_while_redis_lists_a_node_of_the_last_release() {
    in_namespace(|| {
        let (redis, [a, b, _c]) = cluster(&[]);
        let (room, mut old) = (b.peer("sendonly"), a.get("/v1/nodes")[0].clone());
        old.as_object_mut().unwrap().remove("protocol");
        (old["id"], old["fingerprint"], old["trunk"]) = (json!("0"), json!("0"), json!(null));
        redis.command(&["set", "trestle:node:0", &old.to_string()]);
        redis.ask(r#"sadd trestle:nodes 0"#);
        redis.command(&["publish", "trestle:0", r#"{"node":"0"}"#]);
        eventually("it is known", || (b.get("/v1/nodes")[0]["protocol"] == 1).then_some(()));
        new_things(&a, &room).into_iter().for_each(|reply| reply.problem(409, "earlier release"));
        a.guest(&b.token(json!({})));
        assert_eq!(redis.ask("get trestle:format"), "1");

        redis.ask("del trestle:node:0");
        for node in [&a, &b] {
            node.await_metric("cluster_nodes", |nodes| nodes == 3.0);
        }
        assert!(new_things(&a, &room).iter().all(|reply| reply.status < 300));
        assert_eq!(redis.ask("get trestle:format"), "3");
    });
}

/// Pictures go from a sender on one node to a viewer on the other, and a FIR comes back.
fn assert_call_crosses(from: &Bridge, to: &Bridge) {
    let (mut viewer, mut player) = (to.peer("recvonly, rtcp-fb:96 ccm fir"), Player::new(from));
    player.until_seen(to, &viewer);
    // With no viewer there, only samples of the stream cross.
    to.call("DELETE", &viewer.path).expect(204);
    (0..60).for_each(|_| _ = player.step());
    player.feedback.clear();
    viewer = to.peer("recvonly, rtcp-fb:96 ccm fir");
    player.until_seen(to, &viewer);
    (0..30).for_each(|_| _ = player.step());
    assert!(player.feedback.iter().any(|(_, message)| matches!(message, Feedback::Fir(_))));
    let (frames, mut decoder) =
        (viewer.frames_so_far(), trestle_endpoint::libvpx::Decoder::new().unwrap());
    assert!(frames.len() >= 30 && frames.iter().all(|frame| decoder.decode(&frame.data).is_some()));
    for (node, leg) in [(from, &viewer.path), (to, &player.peer.path)] {
        node.call("DELETE", leg).expect(204);
        assert_eq!(node.metrics()["trestle_packets_dropped_total{reason=\"malformed\"}"], 0.0);
    }
}

#[test]
#[ignore = "needs the last release's program, which `make upgrade` builds"]
fn a_cluster_of_the_last_release_is_upgraded_node_by_node() {
    in_namespace(|| {
        let release = std::env::var_os("TRESTLE_TEST_RELEASE").expect("TRESTLE_TEST_RELEASE");
        let (redis, [mut a, mut b]) =
            (Redis::start(), [1, 2].map(|n| node_of(Some(&release), n, &[])));
        a.cli("conference create a");
        let [token, revoked] = [(); 2].map(|()| a.call("POST", "/v1/conferences/a/tokens").json());
        let (revoked_id, [token, revoked]) = (
            revoked["id"].as_str().unwrap(),
            [&token, &revoked].map(|it| it["token"].as_str().unwrap()),
        );
        let rooms = [a.peer("sendonly"), b.peer("sendonly")];
        let upgrade = |old: &mut Bridge, n| {
            old.signal("INT");
            old.process.succeeds();
            node(n, &[("TRESTLE_STATE_DIR", old.path("state").to_str().unwrap())])
        };

        let new_a = upgrade(&mut a, 1);
        for node in [&new_a, &b] {
            node.await_metric("cluster_trunks", |trunks| trunks == 1.0);
            eventually("it has both legs", || {
                (node.leg_ids()? == rooms.each_ref().map(Peer::id)).then_some(())
            });
        }
        assert_call_crosses(&new_a, &b);
        assert_call_crosses(&b, &new_a);
        for (acting, listening) in [(&new_a, &b), (&b, &new_a)] {
            let (mut events, leg) = (listening.admin_events(""), acting.peer("recvonly"));
            assert_eq!(events.next_of("joined")["leg"], leg.id());
            listening.call("DELETE", &leg.path).expect(204);
            acting.apply("a", token, &[]).expect(201);
        }
        new_things(&new_a, &rooms[0])
            .into_iter()
            .for_each(|reply| reply.problem(409, "earlier release"));
        assert!(new_things(&b, &rooms[1]).iter().all(|reply| reply.status == 400));
        b.cli(&format!("token revoke a {revoked_id}"));
        assert_eq!(
            [&new_a, &b].map(|node| [node.status_of(token), node.status_of(revoked)]),
            [[200, 401]; 2]
        );

        let new_b = upgrade(&mut b, 2);
        new_a.await_metric("cluster_trunks", |trunks| trunks == 1.0);
        assert_call_crosses(&new_b, &new_a);
        assert!(new_things(&new_a, &rooms[1]).iter().all(|reply| reply.status < 300));
        assert_eq!([new_b.status_of(token), new_b.status_of(revoked)], [200, 401]);

        // A node of the last release is kept out, and if Redis forgets that, it takes no new token.
        let audience = new_a.token(json!({"role": "audience"}));
        drop(new_b);
        redis.ask("set trestle:format 1");
        let mut late = node_of(Some(&release), 3, &[]);
        assert_eq!([late.status_of(token), late.status_of(&audience)], [200, 401]);
        late.kill();
        redis.ask("set trestle:format 2");
        assert!(late.refusal().contains("has format 2"));
    });
}
