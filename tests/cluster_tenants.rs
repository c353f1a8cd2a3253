//! Roles, limits and events across nodes.

use std::io::{Read, Write};
use std::net::TcpListener;

use crate::support::cluster::*;
use crate::support::*;

/// The channels and patterns that any node listens to for the events of legs.
fn subscriptions(redis: &Redis) -> (String, String) {
    let count = redis.ask("pubsub numsub trestle:0:legs:a");
    (count.lines().last().unwrap().to_owned(), redis.ask("pubsub numpat"))
}

#[test]
fn the_events_of_legs_go_only_to_the_nodes_that_need_them() {
    in_namespace(|| {
        let (redis, [a, b, c]) = cluster(&[]);
        let settle = |channels: &str, patterns: &str| {
            eventually("nodes follow what they need", || {
                (subscriptions(&redis) == (channels.into(), patterns.into())).then_some(())
            })
        };
        let rooms = [a.peer("sendrecv"), b.peer("recvonly")];
        settle("2", "0");
        assert_eq!(c.leg_ids().unwrap(), rooms.each_ref().map(Peer::id));
        assert_eq!(subscriptions(&redis).0, "3");
        settle("2", "0");

        let mut events = c.admin_events("");
        b.json("PATCH", &format!("{}/sources/0", rooms[0].path), json!({"muted": true}))
            .expect(200);
        let viewer = b.peer("recvonly");
        b.call("DELETE", &viewer.path).expect(204);
        let heard = events.by_ref().take_while(|event| event["type"] != "left");
        let heard = Vec::from_iter(heard.map(|event| event["type"].as_str().unwrap().to_owned()));
        let count = |kind| heard.iter().filter(|heard| *heard == kind).count();
        assert_eq!([count("muted"), count("joined")], [1, 1], "{heard:?}");
        rooms[0].send(&l1t3()[0]);
        c.json("PATCH", &format!("{}/sources/0", rooms[0].path), json!({"muted": false}))
            .expect(200);
        rooms[0].send(&l1t3()[1]);
        assert_eq!(events.next_of("slot")["leg"], rooms[1].id());

        drop(events);
        b.call("DELETE", &rooms[1].path).expect(204);
        b.cli("conference create other");
        settle("1", "0");
    });
}

#[test]
fn without_redis_a_node_with_no_part_in_a_conference_still_reaches_its_legs_and_makes_tokens() {
    in_namespace(|| {
        let (mut redis, [a, b, c]) = cluster(&[]);
        let rooms = [a.peer("sendrecv"), b.peer("sendrecv")];
        redis.kill();
        c.await_metric("cluster_redis_up", |up| up == 0.0);
        rooms.iter().for_each(|room| assert_eq!(c.get(&room.path)["id"], room.id()));
        c.call("GET", "/v1/conferences/a/legs/none").problem(404, "no leg");
        c.call("GET", "/v1/conferences/a/legs").problem(503, "no part");
        let token =
            c.json("POST", "/v1/conferences/a/tokens", json!({"role": "host"})).expect(201).json();

        redis.start_again();
        eventually("it is listed", || {
            (a.get("/v1/conferences/a/tokens")[0]["id"] == token["id"]).then_some(())
        });
        eventually("all legs are", || (c.leg_ids()?.len() == 2).then_some(()));
        assert_eq!(redis.ask("get trestle:format"), "2");
    });
}

#[test]
fn a_lost_leg_is_posted_once_by_a_node_that_had_no_part_in_its_conference() {
    in_namespace(|| {
        let hook = TcpListener::bind((HOST, 9000)).unwrap();
        hook.set_nonblocking(true).unwrap();
        let variables = [
            ("TRESTLE_WEBHOOK_URL", "http://10.9.0.1:9000/"),
            ("TRESTLE_WEBHOOK_EVENTS", "left"),
            ("TRESTLE_WEBHOOK_SECRET", "a shared secret"),
        ];
        let (redis, [_a, mut b, mut c]) = cluster(&variables);
        let posted = || {
            let (mut stream, mut text) =
                (eventually("it is posted", || hook.accept().ok()).0, Vec::new());
            while !text.ends_with(b"Z\"}") {
                let mut buffer = [0; 1024];
                let len = stream.read(&mut buffer).unwrap();
                assert_ne!(len, 0);
                text.extend(&buffer[..len]);
            }
            stream.write_all(b"HTTP/1.1 204 X\r\nconnection: close\r\n\r\n").unwrap();
            let text = String::from_utf8(text).unwrap();
            let event: Value =
                serde_json::from_str(text.split_once("\r\n\r\n").unwrap().1).unwrap();
            json!([event["leg"], event["reason"]])
        };
        let token = c.token(json!({}));
        let (_anchor, lost) = (c.peer("recvonly"), c.guest(&token));
        c.kill();
        c.start_again();
        assert_eq!(posted(), json!([lost.id(), "node_lost"]));

        b.cli("conference create other");
        let offer = offer(HOST.parse().unwrap(), &video(9, "recvonly"));
        let room = b.sdp("POST", "/v1/conferences/other/legs", &offer).expect(201);
        b.kill();
        assert_eq!(posted(), json!([room.header("location").rsplit('/').next(), "node_lost"]));
        assert_eq!(redis.ask("exists trestle:roster:other"), "0");
    });
}

#[test]
fn max_legs_locks_and_removals_hold_on_every_node() {
    in_namespace(|| {
        let (_redis, [a, b, c]) = cluster(&[("TRESTLE_MAX_LEGS", "1")]);
        let (host, token) = (a.token(json!({"role": "host"})), b.token(json!({"max_legs": 1})));
        let first = c.guest(&token);
        for node in [&a, &b, &c] {
            node.apply("a", &token, &[]).problem(409, "max_legs of 1");
            let listed = node.get("/v1/conferences/a/tokens");
            let legs =
                listed.as_array().unwrap().iter().map(|token| token["legs"].as_u64().unwrap());
            assert_eq!((legs.len(), legs.sum::<u64>()), (2, 1));
        }
        let source = format!("{}/sources/1", first.host_path());
        a.with_token(&host, "PATCH", &source, json!({"mute_locked": true})).expect(204);

        let home = |guest: &Guest| a.get(&guest.admin_path())["node"].clone();
        let (first_home, mut events, second) =
            (home(&first), first.events(&b), first.join_again(&a));
        assert_ne!(home(&second), first_home);
        assert_eq!(events.next_of("left")["reason"], "replaced");
        assert_eq!(second.mutes(&c), json!([[false, false], [true, true]]));
        b.with_token(&host, "DELETE", &second.host_path(), json!({})).expect(204);
        [&a, &b, &c].iter().for_each(|node| second.apply_again(node).problem(403, "removed"));
    });
}

#[test]
fn an_audience_on_another_node_is_counted_and_not_listed() {
    in_namespace(|| {
        let (_redis, [a, b, c]) = cluster(&[("TRESTLE_MAX_LEGS", "1")]);
        let (member, audience) = (a.token(json!({})), a.token(json!({"role": "audience"})));
        let mut events = a.guest(&member).events(&b);
        let viewer = b.guest(&audience);
        assert_eq!(viewer.events(&c).next_of("state")["legs"].as_array().unwrap().len(), 2);
        assert_eq!(
            events.find(|event| event["type"] == "audience" || event["type"] == "joined").unwrap()
                ["count"],
            1
        );
        assert_eq!(c.get("/v1/conferences")[0]["audience"], 1);
    });
}

#[test]
fn a_join_that_is_passed_on_is_counted_under_its_clients_address() {
    in_namespace(|| {
        let variables = [("TRESTLE_MAX_HANDSHAKES", "4"), ("TRESTLE_TRUSTED_PROXY", "10.9.0.0/16")];
        let (_redis, [a, b, c]) = cluster(&variables);
        let (token, _anchor) = (a.token(json!({})), a.peer("recvonly"));
        [&b, &c].iter().for_each(|node| _ = node.cli("drain"));
        let taken = |client| {
            (0..6)
                .filter(|_| b.apply("a", &token, &[("x-forwarded-for", client)]).status == 201)
                .count()
        };
        assert_eq!(["192.0.2.1", "192.0.2.2"].map(taken), [4, 2]);
    });
}
