//! Roles, limits and lists of tokens; what hosts can do; and what follows a ticket.

use crate::support::*;

const TOKENS: &str = "/v1/conferences/a/tokens";

fn lock(bridge: &Bridge, host: &str, guest: &Guest, locked: bool) -> Reply {
    let path = format!("{}/sources/{}-0", guest.host_path(), guest.id());
    bridge.with_token(host, "PATCH", &path, json!({"mute_locked": locked}))
}

#[test]
fn tokens_are_listed_with_their_legs_and_without_their_secrets() {
    let mut bridge = Bridge::start();
    let make = |body| bridge.json("POST", TOKENS, body).expect(201).json();
    let host = make(json!({"role": "host", "name": "Zoë", "max_legs": 2}));
    let (revoked, brief) = (make(json!({})), make(json!({"ttl_seconds": 1})));
    let guest = bridge.guest(host["token"].as_str().unwrap());
    bridge.cli(&format!("token revoke a {}", revoked["id"].as_str().unwrap()));
    let leg = bridge.get(&guest.admin_path());
    assert_eq!([&leg["token"], &leg["role"]], [&host["id"], &json!("host")]);

    let mut expected = json!([{
        "id": host["id"], "name": "Zoë", "role": "host", "publish": true, "subscribe": true,
        "max_legs": 2, "expires_at": host["expires_at"], "legs": 1,
    }]);
    eventually("the brief one has gone", || (bridge.get(TOKENS) == expected).then_some(()));
    bridge.apply("a", brief["token"].as_str().unwrap(), &[]).problem(401, "expired");
    bridge.kill();
    bridge.start_again();
    expected[0]["legs"] = json!(0);
    assert_eq!(serde_json::from_str::<Value>(&bridge.cli("token list a")).unwrap(), expected);
    bridge.cli("token revoke a --all");
    assert_eq!(bridge.get(TOKENS), json!([]));

    for (wrong, why) in [
        (json!({"role": "king"}), "role"),
        (json!({"max_legs": 0}), "max_legs"),
        (json!({"role": "audience", "publish": true}), "only receives"),
    ] {
        bridge.json("POST", TOKENS, wrong).problem(400, why);
    }
}

#[test]
fn a_token_has_its_max_legs_and_one_who_joins_again_takes_their_own_place() {
    let bridge = Bridge::start();
    let token = bridge.token(json!({"max_legs": 2}));
    let (first, second) = (bridge.guest(&token), bridge.guest(&token));
    bridge.apply("a", &token, &[]).problem(409, "max_legs of 2");
    let forged = first.ticket.replacen('.', "0.", 1);
    bridge.apply("a", &token, &[("trestle-ticket", &forged)]).problem(409, "max_legs of 2");

    let (mut events, again) = (first.events(&bridge), first.join_again(&bridge));
    assert_eq!(
        (events.next_of("left")["reason"].as_str(), &again.ticket),
        (Some("replaced"), &first.ticket)
    );
    assert_eq!(bridge.get(TOKENS)[0]["legs"], 2);
    bridge.with_token(&token, "DELETE", &second.path, json!({})).expect(200);
    bridge.guest(&token);
}

#[test]
fn a_locked_mute_outlasts_its_participants_wishes_a_new_join_and_a_restart() {
    let mut bridge = Bridge::start();
    let (host, token) = (bridge.token(json!({"role": "host"})), bridge.token(json!({})));
    let (guest, other) = (bridge.guest(&token), bridge.guest(&token));
    lock(&bridge, &token, &guest, true).problem(403, "role host");
    let mut events = other.events(&bridge);
    lock(&bridge, &host, &guest, true).expect(204);
    assert_eq!(
        events.find(|event| event["sources"][0]["mute_locked"] == true).unwrap()["leg"],
        guest.id()
    );
    guest.set_muted(&bridge, 0, false).problem(403, "locked");
    let own = format!("{}/sources/0", guest.path);
    bridge
        .with_token(&token, "PATCH", &own, json!({"mute_locked": false}))
        .problem(403, "only a host");
    guest.set_muted(&bridge, 1, false).expect(200);

    let (locked, free) =
        (json!([[true, true], [false, false]]), json!([[false, false], [false, false]]));
    assert_eq!(guest.join_again(&bridge).mutes(&bridge), locked);
    assert_eq!(
        [other.mutes(&bridge), bridge.guest(&token).mutes(&bridge)],
        [free.clone(), free.clone()]
    );
    bridge.kill();
    bridge.start_again();
    let guest = guest.join_again(&bridge);
    assert_eq!(guest.mutes(&bridge), locked);

    let source = format!("{}/sources/0", guest.host_path());
    bridge
        .with_token(&host, "PATCH", &source, json!({"muted": false}))
        .problem(403, "cannot unmute");
    lock(&bridge, &host, &guest, false).expect(204);
    assert_eq!(guest.mutes(&bridge)[0], json!([true, false]));
    guest.set_muted(&bridge, 0, false).expect(200);
    assert_eq!(guest.join_again(&bridge).mutes(&bridge), free);
}

#[test]
fn an_operators_plain_mute_is_as_it_was_and_its_lock_covers_sources_that_come_later() {
    let mut bridge = Bridge::start();
    let guest = bridge.guest(&bridge.token(json!({})));
    bridge.cli(&format!("leg update-source a {} 0 --muted true", guest.id()));
    assert_eq!(guest.join_again(&bridge).mutes(&bridge)[0], json!([false, false]));
    guest.set_muted(&bridge, 0, false).expect(200);

    let room = Peer::join(&bridge, "sendonly");
    bridge.cli(&format!("leg update-source a {} 0 --mute-locked true", room.id()));
    bridge.sdp("PUT", &room.path, &(room.offer.clone() + &video(9, "sendonly"))).expect(200);
    bridge.kill();
    bridge.start_again();
    let source = |line: usize| {
        let source = &bridge.get(&room.path)["sources"][line];
        json!([source["muted"], source["mute_locked"]])
    };
    assert_eq!([source(0), source(1)], [json!([true, true]), json!([true, true])]);
    bridge.cli(&format!("leg update-source a {} 0 --muted false", room.id()));
    assert_eq!([source(0), source(1)], [json!([false, false]), json!([true, false])]);
}

#[test]
fn a_removal_follows_the_ticket_and_a_fresh_tab_is_a_new_person() {
    let mut bridge = Bridge::start();
    bridge.cli("conference create b");
    let stranger = bridge.json("POST", "/v1/conferences/b/tokens", json!({"role": "host"})).json();
    let (host, token) = (bridge.token(json!({"role": "host"})), bridge.token(json!({})));
    let [by_host, by_operator, leaving] = [(); 3].map(|()| bridge.guest(&token));
    let twin = by_host.join_again(&bridge);
    let remove = |token: &str| bridge.with_token(token, "DELETE", &by_host.host_path(), json!({}));
    remove(stranger["token"].as_str().unwrap()).problem(403, "another conference");
    remove(&host).expect(204);
    bridge.call("GET", &twin.admin_path()).expect(404);
    bridge.call("DELETE", &by_operator.admin_path()).expect(204);
    bridge.with_token(&token, "DELETE", &leaving.path, json!({})).expect(200);
    bridge.kill();
    bridge.start_again();
    by_host.apply_again(&bridge).problem(403, "removed");
    by_operator.apply_again(&bridge).problem(403, "removed");
    leaving.join_again(&bridge);
    bridge.guest(&token);
}

#[test]
fn a_host_whose_token_has_expired_is_one_while_in_the_call() {
    let bridge = Bridge::start();
    let token = bridge.token(json!({"role": "host", "ttl_seconds": 3}));
    let (host, guest) = (bridge.guest(&token), bridge.guest(&bridge.token(json!({}))));
    eventually("it expires", || {
        (bridge.with_token(&token, "GET", "/info/a", json!({})).status == 401).then_some(())
    });
    lock(&bridge, &token, &guest, true).expect(204);
    bridge.with_token(&token, "DELETE", &host.path, json!({})).expect(200);
    lock(&bridge, &token, &guest, false).problem(401, "expired");
}

#[test]
fn a_lock_holds_after_its_participants_token_has_expired() {
    let bridge = Bridge::start();
    let (host, brief) =
        (bridge.token(json!({"role": "host"})), bridge.token(json!({"ttl_seconds": 3})));
    let (guest, other) = (bridge.guest(&brief), bridge.guest(&host));
    lock(&bridge, &host, &guest, true).expect(204);
    eventually("it expires", || (bridge.status_of(&brief) == 401).then_some(()));
    lock(&bridge, &host, &other, true).expect(204);
    bridge.cli(&format!("leg update-source a {} 1 --mute-locked true", guest.id()));
    assert_eq!(guest.mutes(&bridge), json!([[true, true], [true, true]]));
}

#[test]
fn an_audience_is_counted_and_not_listed_and_is_told_only_of_those_who_may_send() {
    let bridge = Bridge::start();
    let [sends, listens, watches] =
        [json!({}), json!({"publish": false}), json!({"role": "audience"})]
            .map(|it| bridge.token(it));
    let (speaker, listener, viewer) =
        (bridge.guest(&sends), bridge.guest(&listens), bridge.guest(&watches));
    assert_eq!(viewer.mutes(&bridge), json!([]));
    let (mut of_speaker, mut of_viewer) = (speaker.events(&bridge), viewer.events(&bridge));
    let legs = |state: Value| {
        Value::from_iter(state["legs"].as_array().unwrap().iter().map(|it| it["leg"].clone()))
    };
    assert_eq!(legs(of_speaker.next_of("state")), json!([speaker.id(), listener.id()]));
    assert_eq!(legs(of_viewer.next_of("state")), json!([speaker.id(), viewer.id()]));

    let mut of_admin = bridge.admin_events("");
    let [more, silent, next] = [&watches, &listens, &sends].map(|token| bridge.guest(token));
    assert_eq!(of_admin.next_of("joined")["role"], "audience");
    assert_eq!(of_speaker.next_of("joined")["leg"], silent.id());
    assert_eq!(of_viewer.next_of("joined")["leg"], next.id());
    assert_eq!(bridge.get("/v1/conferences/a")["audience"], 2);
    for guest in [more, silent] {
        bridge.call("DELETE", &guest.admin_path()).expect(204);
    }
    (0..3).for_each(|_| _ = bridge.guest(&watches));
    assert!(of_speaker.any(|event| event["type"] == "audience" && event["count"] == 4));
    bridge.call("DELETE", &next.admin_path()).expect(204);
    let is_news = |event: &Value| event["type"] == "left" || event["type"] == "audience";
    assert_eq!(of_viewer.find(is_news).unwrap()["leg"], next.id());
}

#[test]
fn left_has_the_record_of_the_call_for_admins_alone() {
    let bridge = Bridge::start();
    let (mut viewer, sender) = (Peer::join(&bridge, "recvonly"), Peer::join(&bridge, "sendonly"));
    let mut of_guest = bridge.guest(&bridge.token(json!({}))).events(&bridge);
    bridge.json("PATCH", &viewer.path, json!({"max_temporal_layer": 0})).expect(200);
    let (mut events, mut packets) = (bridge.admin_events("?conference=a"), 0);
    for (at, frame) in l1t3().iter().take(90).enumerate().filter(|(at, _)| *at != 81) {
        sender.send(frame);
        packets += frame.len();
        std::thread::sleep(std::time::Duration::from_millis(if at < 89 { 30 } else { 0 }));
    }
    let frames = viewer.frames_so_far().len() as u64;
    let sent = bridge.get(&viewer.path)["slots"][0].clone();
    bridge.sdp("PUT", &sender.path, &sender.offer.replace("sendonly", "inactive")).expect(200);
    bridge.call("DELETE", &sender.path).expect(204);
    let of_sender = events.next_of("left")["record"].clone();
    assert_eq!(of_sender["received"]["packets"], packets);
    assert_eq!(of_sender["received"]["packets_lost"], l1t3()[81].len());
    assert!(of_sender["duration_seconds"].as_f64() >= Some(2.6), "{of_sender}");
    assert_eq!(of_guest.next_of("left").get("record"), None);

    bridge.cli("conference delete a");
    let left = events.find(|event| event["type"] == "left" && event["leg"] == viewer.id()).unwrap();
    let record = &left["record"];
    assert_eq!(
        [&record["sent"]["packets"], &record["sent"]["bytes"]],
        [&sent["packets"], &sent["bytes"]]
    );
    assert!(frames > 0 && record["limited_seconds"]["layer_cap"].as_f64() >= Some(1.0), "{record}");
}
