//! Chat, hands, invitations, and a host's lock, on one bridge and across nodes.

use crate::support::cluster::*;
use crate::support::*;

const CONFERENCE: &str = "/v1/conferences/a";
const WAITING: &str = "/v1/conferences/a/waiting";

/// Runs a test with both of its bridges one and the same, and then with them two nodes.
fn alone_and_across_nodes(test: impl Fn(&Bridge, &Bridge)) {
    in_namespace(|| {
        let lone = Bridge::start();
        test(&lone, &lone);
        let (_redis, [a, b, _c]) = cluster(&[]);
        test(&a, &b);
    });
}

/// Joins at the node that is asked, though the conference has legs on another.
fn guest_at(node: &Bridge, others: &Bridge, token: &str) -> Guest {
    let is_apart = !std::ptr::eq(node, others);
    if is_apart {
        others.json("POST", "/v1/drain", json!({"deadline_seconds": 600}));
        eventually("it is known to drain", || {
            node.get("/v1/nodes")
                .as_array()
                .unwrap()
                .iter()
                .any(|it| it["draining"] == true)
                .then_some(())
        });
    }
    let guest = node.guest(token);
    if is_apart {
        others.call("DELETE", "/v1/drain");
        assert_ne!(
            node.get(&guest.admin_path())["node"],
            node.get("/v1/conferences/a/legs")[0]["node"]
        );
    }
    guest
}

#[test]
fn chat_and_hands_reach_members_and_a_host_mutes_them_all() {
    alone_and_across_nodes(|here, there| {
        let host = here.guest(&here.token(json!({"role": "host", "name": "Host"})));
        let member = guest_at(there, here, &there.token(json!({"name": "Zoë <b>"})));
        let watcher = here.guest(&here.token(json!({"role": "audience"})));
        let (mut of_host, mut of_member) = (host.events(here), member.events(there));
        let (mut of_watcher, mut of_admin) = (watcher.events(here), here.admin_events(""));

        member.say(there, "<i>pri\u{1b}vate</i>\nevent: left").expect(204);
        for events in [&mut of_host, &mut of_member] {
            let chat = events.next_of("chat");
            assert_eq!(
                [&chat["leg"], &chat["name"], &chat["text"]],
                [member.id(), "Zoë <b>", "<i>private</i>\nevent: left"]
            );
        }
        watcher.say(here, "hello").problem(403, "may not chat");
        watcher.ask(here, "PUT", "hand", json!({"raised": true})).problem(403, "audience");
        member
            .ask(there, "POST", "chat", json!({"text": "x", "name": "Host"}))
            .problem(400, "name");
        member.say(there, " \r\n").problem(400, "1 to 2000");
        member.say(there, &"é".repeat(2001)).problem(400, "1 to 2000");

        member.ask(there, "PUT", "hand", json!({"raised": true})).expect(204);
        let has_hand = |event: &Value| event["leg"] == member.id() && event["hand"].is_u64();
        of_host.find(has_hand).unwrap();
        for events in [&mut of_watcher, &mut of_admin] {
            assert!(
                events.take_while(|event| !has_hand(event)).all(|event| event["type"] != "chat")
            );
        }
        of_host = host.events(here);
        assert!(has_hand(&of_host.next_of("state")["legs"][1]));
        let hand = format!("{}/hand", member.host_path());
        here.with_token(&member.token, "DELETE", &hand, json!({})).problem(403, "role host");
        here.with_token(&host.token, "DELETE", &hand, json!({})).expect(204);
        assert!(of_host.next_of("changed")["hand"].is_null());

        here.with_token(&member.token, "POST", "/host/a/mute", json!({})).problem(403, "role host");
        here.with_token(&host.token, "POST", "/host/a/mute", json!({})).expect(204);
        of_member.next_of("muted");
        assert_eq!(member.mutes(there), json!([[true, false], [false, false]]));
        assert_eq!(host.mutes(here), json!([[false, false], [false, false]]));

        here.cli("conference update a --audience-chat");
        watcher.say(here, &"é".repeat(2000)).expect(204);
        assert_eq!(of_member.next_of("chat")["leg"], watcher.id());
        assert_eq!(of_watcher.next_of("chat")["leg"], watcher.id());
        assert!((0..100).any(|_| member.say(there, "again").status == 429));
        host.say(here, "slowly").expect(204);
        assert!(![here, there].iter().any(|bridge| bridge.log().contains("private")));
    });
}

#[test]
fn a_locked_conference_has_newcomers_wait_and_lets_those_who_were_in_return() {
    alone_and_across_nodes(|here, there| {
        let (link, key) = (here.token(json!({})), here.token(json!({"role": "host"})));
        let (early, by_host) = (here.guest(&link), |method, path: &str, body| {
            here.with_token(&key, method, path, body)
        });
        let (mut of_early, returning) = (early.events(here), here.guest(&link));
        here.with_token(&link, "PATCH", "/host/a", json!({"locked": true}))
            .problem(403, "role host");
        assert!(there.wait(&link, "Unlocked").next().is_none());
        by_host("PATCH", "/host/a", json!({"locked": true})).expect(204);
        assert_eq!(of_early.next_of("lock")["locked"], true);

        let refused = there.apply("a", &link, &[]);
        assert!(refused.headers.get("trestle-ticket").is_none());
        refused.problem(423, "locked");
        there.apply("a", &link, &[("trestle-ticket", "00.forged")]).expect(423);
        let twice = returning.join_again(there);
        twice.join_again(there);
        here.call("GET", &twice.admin_path()).expect(404);

        let mut newcomers = ["In", "Out", "Away", "Last"].map(|name| there.wait(&link, name));
        let ids =
            newcomers.each_mut().map(|it| it.next_of("waiting")["id"].as_str().unwrap().to_owned());
        let host = here.guest(&key);
        let mut of_host = eventually("a late host is told of them", || {
            let mut events = host.events(here);
            (events.next_of("state")["waiting"].as_array().unwrap().len() == 4).then_some(events)
        });
        let listed: Value = serde_json::from_str(&here.cli("waiting list a")).unwrap();
        assert_eq!(listed[1], json!({"id": ids[1], "name": "Out", "sip": false}));

        let [mut admitted, mut declined, away, mut last] = newcomers;
        let door = format!("/host/a/waiting/{}", ids[0]);
        here.with_token(&link, "POST", &door, json!({})).problem(403, "role host");
        by_host("POST", &door, json!({})).expect(204);
        by_host("POST", &door, json!({})).problem(404, "waiting");
        let ticket = admitted.next_of("admitted")["ticket"].as_str().unwrap().to_owned();
        let guest = Guest::of(&link, there.apply("a", &link, &[("trestle-ticket", &ticket)]));
        here.cli(&format!("waiting decline a {}", ids[1]));
        assert_eq!(Vec::from_iter(declined.by_ref().map(|it| it["type"].clone())), ["declined"]);
        drop(away);
        assert_eq!(
            [(); 3].map(|()| of_host.next_of("waiting")["state"].clone()),
            ["admitted", "declined", "gone"]
        );

        by_host("DELETE", &guest.host_path(), json!({})).expect(204);
        guest.apply_again(there).problem(403, "removed");
        here.json("PATCH", CONFERENCE, json!({"locked": false})).expect(200);
        last.next_of("admitted");
        assert_eq!(here.get(WAITING), json!([]));
        let until_unlocked = of_early.take_while(|event| event["type"] != "lock");
        assert_eq!(until_unlocked.filter(|event| event["type"] == "waiting").count(), 0);
    });
}

#[test]
fn those_who_wait_keep_an_empty_conference_until_their_token_is_revoked() {
    let bridge = Bridge::start();
    bridge.json("PATCH", CONFERENCE, json!({"locked": true})).expect(200);
    let mut newcomer = bridge.wait(&bridge.token(json!({})), "Early");
    newcomer.next_of("waiting");

    bridge.json("PATCH", CONFERENCE, json!({"empty_timeout_seconds": 1})).expect(200);
    std::thread::sleep(std::time::Duration::from_millis(2200));
    bridge.call("DELETE", &format!("{CONFERENCE}/tokens")).expect(204);
    assert!(newcomer.next().is_none());
    eventually("it ends", || (bridge.call("GET", CONFERENCE).status == 404).then_some(()));
}

#[test]
fn a_lock_outlasts_a_restart() {
    let mut bridge = Bridge::start();
    let link = bridge.token(json!({}));
    let early = bridge.guest(&link);
    bridge.cli("conference update a --locked");
    bridge.kill();
    bridge.start_again();
    bridge.apply("a", &link, &[]).expect(423);
    early.join_again(&bridge);
}

#[test]
fn an_invitation_gives_no_more_than_a_member_has_and_ends_with_the_inviters_token() {
    let bridge = Bridge::launch(|command| {
        command.env("TRESTLE_ADMIN_TOKEN", TOKEN).env("TRESTLE_SIP", "127.0.0.1:0");
    });
    bridge
        .json("POST", "/v1/conferences", json!({"id": "a", "sip": true, "passcode": "0123"}))
        .expect(201);
    let invite = |grant: Value| {
        let guest = bridge.guest(&bridge.token(grant));
        (guest.ask(&bridge, "POST", "invite", json!({})).expect(200).json(), guest)
    };
    let token_in =
        |invite: &Value| Some(invite["join_url"].as_str()?.split_once("#token=")?.1.to_owned());
    let info = |token: &str| bridge.with_token(token, "GET", "/info/a", json!({})).json();

    for (grant, is_shared, passcode) in [
        (json!({}), true, json!("0123")),
        (json!({"role": "audience"}), true, Value::Null),
        (json!({"name": "Ada"}), false, Value::Null),
        (json!({"max_legs": 1}), false, Value::Null),
    ] {
        let (invite, guest) = invite(grant);
        assert_eq!(
            (token_in(&invite), &invite["passcode"]),
            (is_shared.then_some(guest.token), &passcode)
        );
        assert_eq!(invite["sip"], format!("sip:a@{}", bridge.address("sip")));
    }

    let (invitation, host) =
        invite(json!({"role": "host", "name": "Host", "max_legs": 1, "ttl_seconds": 500}));
    let (token, of_host) = (token_in(&invitation).unwrap(), info(&host.token));
    assert_eq!(
        ["role", "name", "expires_at"].map(|it| info(&token)[it].clone()),
        [json!("member"), Value::Null, of_host["expires_at"].clone()]
    );
    assert_eq!(host.ask(&bridge, "POST", "invite", json!({})).json(), invitation);
    let invited = bridge.guest(&token);
    let id = bridge.get(&host.admin_path())["token"].as_str().unwrap().to_owned();
    bridge.call("DELETE", &format!("{CONFERENCE}/tokens/{id}")).expect(204);
    bridge.apply("a", &token, &[]).problem(401, "revoked");
    bridge.call("GET", &invited.admin_path()).expect(404);
}
