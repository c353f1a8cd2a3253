//! What was acknowledged stays so while any node remembers it, whatever becomes of Redis.

use crate::support::cluster::*;
use crate::support::*;

/// Takes away a conference `gone`, a token and a person, and then checks that they stay away.
struct Losses {
    token: Value,
    removed: Guest,
    of_gone: String,
}

impl Losses {
    fn prepare(node: &Bridge) -> Self {
        node.cli("conference create gone");
        let of_gone = node.call("POST", "/v1/conferences/gone/tokens").json()["token"].clone();
        let token = node.call("POST", "/v1/conferences/a/tokens").json();
        let removed = node.guest(&node.token(json!({})));
        Self { token, removed, of_gone: of_gone.as_str().unwrap().to_owned() }
    }

    fn inflict(&self, node: &Bridge) {
        node.cli("conference delete gone");
        node.cli(&format!("token revoke a {}", self.token["id"].as_str().unwrap()));
        node.call("DELETE", &self.removed.admin_path()).expect(204);
    }

    fn hold_on(&self, node: &Bridge) -> bool {
        node.conference_ids() == json!(["a"])
            && node.with_token(&self.of_gone, "GET", "/info/gone", json!({})).status == 401
            && node.status_of(self.token["token"].as_str().unwrap()) == 401
            && self.removed.apply_again(node).status == 403
    }
}

fn await_sync(nodes: &[&Bridge], redis: &Redis) {
    eventually("all have registered", || {
        (redis.ask("keys 'trestle:node:*'").lines().count() == nodes.len()).then_some(())
    });
    nodes.iter().for_each(|node| node.await_metric("cluster_redis_up", |up| up == 1.0));
}

#[test]
fn an_old_snapshot_brings_back_nothing_that_was_deleted_or_revoked() {
    in_namespace(|| {
        let (mut redis, [a, b, mut c]) = cluster(&[]);
        let losses = Losses::prepare(&a);
        redis.ask("save");
        losses.inflict(&b);
        redis.kill();
        a.await_metric("cluster_redis_up", |up| up == 0.0);
        redis.start_again();
        await_sync(&[&a, &b, &c], &redis);
        assert!([&a, &b, &c].iter().all(|node| losses.hold_on(node)));
        assert_eq!(redis.ask("hkeys trestle:conferences"), "a");

        c.kill();
        assert!(losses.hold_on(&node(3, &[])), "on a node that never knew");
    });
}

#[test]
fn one_node_that_was_down_is_enough_even_against_later_changes() {
    in_namespace(|| {
        let (mut redis, [mut a, mut b, mut c]) = cluster(&[]);
        let (losses, of_old_key) = (Losses::prepare(&a), a.token(json!({})));
        redis.ask("save");
        b.kill();
        c.kill();
        losses.inflict(&a);
        a.signal("INT");
        a.process.succeeds();
        redis.kill();
        redis.start_again();
        b.start_again();
        (0..5).for_each(|round| _ = b.cli(&format!("conference update a --min-estimate {round}")));
        assert_eq!(b.conference_ids(), json!(["a", "gone"]));
        a.start_again();
        eventually("it has heard", || losses.hold_on(&b).then_some(()));
        assert_eq!(a.get("/v1/conferences/a")["min_estimate"], 4);

        a.cli("token revoke a --all");
        redis.kill();
        redis.start_again();
        c.start_again();
        eventually("it has heard", || (c.status_of(&of_old_key) == 401).then_some(()));
        assert_eq!(c.conference_ids(), json!(["a"]));
    });
}

#[test]
fn an_eviction_is_noticed_and_keeps_no_token_from_being_revoked() {
    in_namespace(|| {
        let (redis, [a, b, c]) = cluster(&[]);
        let losses = Losses::prepare(&a);
        redis.ask("del trestle:conferences");
        losses.inflict(&b);
        assert!([&a, &b, &c].iter().all(|node| losses.hold_on(node)));

        // Idle for longer than the leases, the conferences are among the first to go.
        redis.ask("config set maxmemory-policy allkeys-lru");
        redis.ask("config set maxmemory 1");
        eventually("they are evicted", || {
            (redis.ask("exists trestle:conferences") == "0").then_some(())
        });
        redis.ask("config set maxmemory 0");
        eventually("they are back", || {
            (redis.ask("hkeys trestle:conferences") == "a").then_some(())
        });
        await_sync(&[&a, &b, &c], &redis);
        assert!(losses.hold_on(&c));
        assert!(a.log().contains("maxmemory-policy allkeys-lru"), "{}", a.log());

        redis.ask("del trestle:conferences");
        eventually("they are back", || {
            (redis.ask("hkeys trestle:conferences") == "a").then_some(())
        });
    });
}

#[test]
fn unsafe_settings_are_named_at_the_start_and_by_check() {
    in_namespace(|| {
        let redis = Redis::with("server", 6379, "maxmemory-policy volatile-ttl\n");
        let (bridge, check) = (node(1, &[]), format!("check --redis {REDIS} --state-dir checked"));
        let warnings = || String::from_utf8(bridge.cli_may_fail(&check).stdout).unwrap();
        for said in [bridge.log(), warnings()] {
            assert!(
                said.contains("maxmemory-policy volatile-ttl") && said.contains("appendonly no"),
                "{said}"
            );
        }
        redis.ask("config set maxmemory-policy noeviction");
        redis.ask("config set appendonly yes");
        assert!(!warnings().contains("Redis"), "{}", warnings());
    });
}

#[test]
fn sentinel_fails_over_to_a_replica_that_lags_and_nothing_is_undone() {
    in_namespace(|| {
        let mut primary = Redis::start();
        let replica = Redis::with("server", 6380, &format!("replicaof {HOST} 6379\n"));
        let watch = format!(
            "sentinel monitor main {HOST} 6379 2\nsentinel down-after-milliseconds main 1000\nsentinel failover-timeout main 3000\n"
        );
        let sentinels = [26379, 26380, 26381].map(|port| Redis::with("sentinel", port, &watch));
        for sentinel in &sentinels {
            eventually("it knows the others", || {
                let known = sentinel.ask("info sentinel");
                (known.contains("slaves=1") && known.contains("sentinels=3")).then_some(())
            });
        }
        // Nothing listens on the first port.
        let url = format!("redis+sentinel://{HOST}:26378,{HOST},{HOST}:26380,{HOST}:26381/main");
        let [a, b] = [1, 2].map(|n| node(n, &[("TRESTLE_REDIS", &url)]));
        b.await_metric("cluster_trunks", |trunks| trunks == 1.0);
        a.cli("conference create a");
        let (losses, room) = (Losses::prepare(&a), b.peer("recvonly"));
        eventually("the replica has it", || {
            (replica.ask("hlen trestle:conferences") == "2").then_some(())
        });

        replica.signal("STOP");
        primary.ask("client kill type replica");
        losses.inflict(&a);
        a.cli("conference update a --min-estimate 7");
        primary.kill();
        replica.signal("CONT");
        assert_eq!(replica.ask("hlen trestle:conferences"), "2");
        eventually("it is promoted", || replica.ask("role").starts_with("master").then_some(()));
        eventually("it is mended", || {
            (replica.ask("hkeys trestle:conferences") == "a").then_some(())
        });
        await_sync(&[&a, &b], &replica);
        assert!(losses.hold_on(&a) && losses.hold_on(&b));
        assert_eq!(b.get("/v1/conferences/a")["min_estimate"], 7);
        eventually("the call has gone on", || (a.leg_ids()? == [room.id()]).then_some(()));
        b.guest(&a.token(json!({})));
    });
}

#[test]
fn a_redis_of_each_format_opens_whole() {
    in_namespace(|| {
        for fixture in [
            include_str!("data/stores/redis-1.json"),
            include_str!("data/stores/redis-2.json"),
            include_str!("data/stores/redis-3.json"),
        ] {
            let (redis, fixture) =
                (Redis::start(), serde_json::from_str::<Value>(fixture).unwrap());
            for command in fixture["commands"].as_array().unwrap() {
                redis.command(&Vec::from_iter(
                    command.as_array().unwrap().iter().flat_map(Value::as_str),
                ));
            }
            let bridge = node(1, &[]);
            crate::store::check_fixture(&bridge, &fixture);
            assert_eq!(redis.ask("get trestle:format"), fixture["format"].to_string());
        }
    });
}
