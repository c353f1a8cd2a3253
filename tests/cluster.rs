//! Three nodes as one service: the API, placement, and what happens when Redis or a node goes.

use crate::support::cluster::*;
use crate::support::*;

/// Makes a participant's leg through `bridge`. Returns its address, and the node that it is on.
fn participate(bridge: &Bridge, conference: &str, token: &str) -> Result<(String, String), Reply> {
    let headers =
        [("authorization", &*format!("Bearer {token}")), ("content-type", "application/sdp")];
    let reply = bridge.request(
        "http",
        "POST",
        &format!("/join/{conference}"),
        &headers,
        include_bytes!("data/firefox153-tmmbr.sdp"),
    );
    if reply.status != 201 {
        return Err(reply);
    }
    let address = reply.header("location").to_owned();
    let leg =
        bridge.request("http", "GET", &format!("{address}/leg"), &headers, b"").expect(200).json();
    Ok((address, leg["node"].as_str().unwrap().to_owned()))
}

#[test]
fn any_node_answers_for_all_and_sees_what_the_last_request_did_on_another() {
    in_namespace(|| {
        let (_redis, nodes @ [a, b, c]) = &cluster(&[]);
        let (mut events, ids) = (c.admin_events(""), nodes.each_ref().map(Bridge::node_id));
        assert!(
            b.get("/v1/nodes").as_array().unwrap().iter().all(|node| node["reachable"] == true)
        );
        assert_eq!(b.metrics()["trestle_cluster_nodes"], 3.0);
        b.json("POST", "/v1/conferences", json!({"id": "a"})).problem(409, "exists");
        for round in 0..30 {
            nodes[round % 3]
                .json("PATCH", "/v1/conferences/a", json!({"min_estimate": round}))
                .expect(200);
            assert_eq!(nodes[(round + 1) % 3].get("/v1/conferences/a")["min_estimate"], round);
        }

        let peers = [1, 0, 2, 1, 0].map(|at| (nodes[at].peer("sendrecv"), &ids[at]));
        let in_order = Vec::from_iter(peers.iter().map(|(peer, _)| peer.id().to_owned()));
        for node in nodes {
            assert_eq!(
                (node.leg_ids().unwrap(), &node.get("/v1/conferences/a")["legs"]),
                (in_order.clone(), &json!(5))
            );
            assert!(peers.iter().all(|(peer, home)| node.get(&peer.path)["node"] == **home));
        }
        let link = c.call("GET", "/v1/conferences/a/legs?limit=2").header("link").to_owned();
        let page = a.get(link[1..].split('>').next().unwrap());
        assert_eq!(
            json!([page[0]["id"], page[1]["id"], page[2]]),
            json!([in_order[2], in_order[3], null])
        );
        assert_eq!(
            [(); 5].map(|()| events.next_of("joined")["leg"].clone()).to_vec(),
            json!(in_order).as_array().unwrap().clone()
        );

        let (on_b, _) = &peers[0];
        a.json("PATCH", &format!("{}/sources/0", on_b.path), json!({"muted": true})).expect(200);
        assert_eq!(events.next_of("muted")["leg"], on_b.id());
        c.sdp("PUT", &on_b.path, &on_b.offer).expect(200);
        c.call("DELETE", &on_b.path).expect(204);
        a.call("GET", &on_b.path).problem(404, "no leg");

        let token = a.call("POST", "/v1/conferences/a/tokens").json();
        participate(c, "a", token["token"].as_str().unwrap()).ok().unwrap();
        b.cli(&format!("token revoke a {}", token["id"].as_str().unwrap()));
        participate(c, "a", token["token"].as_str().unwrap()).unwrap_err().problem(401, "revoked");
        assert!(events.any(|event| event["reason"] == "revoked"));
        b.call("DELETE", "/v1/conferences/a").expect(204);
        events.next_of("ended");
        assert!(nodes.iter().all(|node| node.get("/v1/conferences") == json!([])
            && node.metrics()["trestle_legs"] == 0.0));
    });
}

#[test]
fn participants_fill_the_node_that_has_their_conference_and_then_the_least_loaded() {
    in_namespace(|| {
        let (_redis, nodes @ [a, b, c]) = &cluster(&[("TRESTLE_MAX_LEGS", "3")]);
        let ([_, on_b, on_c], token) = (nodes.each_ref().map(Bridge::node_id), c.token(json!({})));
        a.cli("conference create other");
        a.sdp(
            "POST",
            "/v1/conferences/other/legs",
            &offer(HOST.parse().unwrap(), &video(9, "recvonly")),
        )
        .expect(201);
        b.peer("recvonly");
        let join = |through: &Bridge| participate(through, "a", &token).ok().unwrap();
        let (first, home) = join(a);
        let mut events =
            Guest { token: token.clone(), ticket: String::new(), path: first }.events(c);
        assert_eq!(events.next_of("state")["legs"].as_array().unwrap().len(), 2);
        assert_eq!([home, join(c).1], [on_b.clone(), on_b]);
        assert_eq!([join(a).1, join(b).1, join(a).1], [(); 3].map(|()| on_c.clone()));
        assert_eq!([join(b).1, join(c).1], [(); 2].map(|()| a.node_id()));
        participate(b, "a", &token).unwrap_err().problem(503, "max_legs");
        assert_eq!(events.by_ref().filter(|event| event["type"] == "joined").take(6).count(), 6);

        c.cli(
            "leg delete other $"
                .replace('$', a.get("/v1/conferences/other/legs")[0]["id"].as_str().unwrap())
                .as_str(),
        );
        b.cli("drain");
        events.next_of("move");
    });
}

#[test]
fn while_redis_is_away_changes_are_refused_and_it_gets_back_what_it_has_lost() {
    in_namespace(|| {
        let (mut redis, nodes) = cluster(&[]);
        let (token, peers) =
            (nodes[0].token(json!({})), nodes.each_ref().map(|node| node.peer("sendrecv")));
        let (mut events, mut legs) = (nodes[0].admin_events(""), nodes[0].leg_ids().unwrap());
        for (round, comes_back) in
            ["empty", "as it was before the last change", "flushed"].into_iter().enumerate()
        {
            if comes_back.starts_with("as it was") {
                redis.ask("save");
            }
            nodes[1].cli(&format!("conference update a --min-estimate {round}"));
            nodes[1].cli(&format!("conference create {round}"));
            nodes.iter().for_each(|node| _ = node.get("/v1/conferences"));
            if comes_back == "flushed" {
                redis.ask("flushall");
            } else {
                redis.kill();
                for node in &nodes {
                    node.await_metric("cluster_redis_up", |up| up == 0.0);
                    node.call("POST", "/v1/conferences").problem(503, "Redis");
                    node.call("DELETE", "/v1/conferences/a").problem(503, "Redis");
                    participate(node, "a", &token).unwrap_err().problem(503, "Redis");
                    node.call("GET", "/readyz").expect(200);
                    assert_eq!(node.leg_ids().unwrap(), legs);
                }
                if round == 0 {
                    nodes[0].call("DELETE", &peers[2].path).expect(204);
                    legs.pop();
                }
                redis.start_again();
            }
            eventually("all have registered", || {
                (redis.ask("keys 'trestle:node:*'").lines().count() == 3).then_some(())
            });
            for node in &nodes {
                node.await_metric("cluster_redis_up", |up| up == 1.0);
                eventually("it has each leg once", || (node.leg_ids()? == legs).then_some(()));
                assert_eq!(node.get("/v1/conferences/a")["min_estimate"], round);
                assert_eq!(node.get("/v1/conferences").as_array().unwrap().len(), round + 2);
            }
            assert_eq!(redis.ask("hlen trestle:conferences"), (round + 2).to_string());
        }
        participate(&nodes[2], "a", &token).ok().unwrap();
        let left = events
            .by_ref()
            .take_while(|event| event["type"] != "joined")
            .filter(|event| event["type"] == "left");
        assert_eq!(Vec::from_iter(left.map(|event| event["leg"].clone())), [peers[2].id()]);
    });
}

#[test]
fn a_node_that_dies_loses_its_legs_and_brings_the_plain_ones_back() {
    in_namespace(|| {
        let (_redis, [a, b, mut c]) = cluster(&[]);
        let (plain, id) = (c.peer("recvonly"), c.node_id());
        assert_eq!(participate(&a, "a", &b.token(json!({}))).ok().unwrap().1, id);
        let mut events = a.admin_events("");
        c.kill();
        assert_eq!(
            [(); 2].map(|()| events.next_of("left")["reason"].clone()),
            ["node_lost", "node_lost"]
        );
        assert_eq!((a.leg_ids(), a.get("/v1/nodes").as_array().unwrap().len()), (Some(vec![]), 2));
        b.cli("conference update a --min-estimate 7");
        c.start_again();
        assert_eq!(events.next_of("joined")["leg"], plain.id());
        eventually("it is reached", || {
            (b.call("GET", &plain.path).json()["node"] == *id).then_some(())
        });
        assert_eq!(c.get("/v1/conferences/a")["min_estimate"], 7);
    });
}

#[test]
fn a_node_that_was_down_gives_back_what_redis_lost_and_not_what_was_deleted() {
    in_namespace(|| {
        let (redis, [mut a, mut b, mut c]) = cluster(&[]);
        a.cli("conference create deleted");
        let plain = c.peer("recvonly");
        c.kill();
        a.cli("conference delete deleted");
        a.kill();
        b.kill();
        redis.ask("del trestle:conferences");
        let fresh = node(1, &[]);
        c.start_again();
        assert_eq!(fresh.get("/v1/conferences"), json!([c.get("/v1/conferences/a")]));
        c.get(&plain.path);

        redis.ask("flushall");
        assert!(
            [409, 503].contains(&fresh.json("POST", "/v1/conferences", json!({"id": "a"})).status)
        );
    });
}

#[test]
fn a_lone_bridges_conferences_move_into_redis_with_one_command() {
    in_namespace(|| {
        let (redis, mut lone) = (Redis::start(), node(1, &[("TRESTLE_REDIS", "")]));
        lone.cli("conference create a --rate-policy slowest");
        let (token, plain) = (lone.token(json!({})), lone.peer("recvonly"));
        let import = format!("cluster import --redis {REDIS} --state-dir state");
        assert!(
            String::from_utf8_lossy(&lone.cli_may_fail(&import).stderr)
                .contains("another bridge is using")
        );
        lone.kill();
        assert!(lone.cli(&import).contains("in Redis now: 1"));

        let state = lone.path("state").display().to_string();
        let (_first, second) = (node(1, &[("TRESTLE_STATE_DIR", &state)]), node(2, &[]));
        second.await_metric("cluster_trunks", |trunks| trunks == 1.0);
        assert_eq!(second.get("/v1/conferences/a")["rate_policy"], "slowest");
        second.get(&plain.path);
        participate(&second, "a", &token).ok().unwrap();

        let mut third = node(3, &[]);
        third.kill();
        redis.ask("set trestle:format 99");
        assert!(third.refusal().contains("has format 99"));
    });
}

#[test]
fn a_stranger_on_the_trunk_port_is_told_nothing() {
    in_namespace(|| {
        let (_redis, [a, _b, _c]) = cluster(&[("TRESTLE_TRUNK", "0.0.0.0:7000")]);
        let directory = a.path("");
        sh(&format!(
            "cd {}; openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=x -keyout k -out c 2>/dev/null",
            directory.display()
        ));
        for identity in ["", "-cert c -key k"] {
            let client = format!(
                "timeout 20 openssl s_client -quiet -connect 10.9.1.2:7000 -alpn trestle-trunk/{} {identity}",
                trestle_conference::TRUNK_VERSION
            );
            let said = sh(&format!(
                "cd {}; printf '\\0\\0\\0\\1\\0' | {client} 2>why | wc -c; grep -c 'verify return' why",
                directory.display()
            ));
            assert!(said.starts_with("0\n"), "{said}");
        }
        assert_eq!(a.metrics()["trestle_cluster_trunks"], 2.0);
    });
}
