//! The records of the store and of Redis, restored by a running bridge. A line of the input is a row: its
//! kind, its id and its value, with tabs between them.
#![no_main]

use std::sync::{Arc, LazyLock};

use rusqlite::{Connection, OpenFlags};
use serde_json::{Value, json};
use tokio::runtime::{Builder, Runtime};
use trestle_fuzz::seeds;
use trestle_service::{Bridge, Config, fuzzing};

/// Its media is bound to loopback, so whatever address a stored offer names, nothing leaves the machine.
static BRIDGE: LazyLock<(Runtime, Arc<Bridge>)> = LazyLock::new(|| {
    let mut config = Config::new(std::env::temp_dir());
    (config.store, config.workers, config.media) = (false, 1, ([127, 0, 0, 1], 0).into());
    let runtime = Builder::new_current_thread().enable_all().build().unwrap();
    let bridge = runtime.block_on(Bridge::start(&config, String::new())).unwrap();
    (runtime, bridge)
});

libfuzzer_sys::fuzz_target!(init: seeds::plant(stored()), |text: &str| {
    let row = |line| <[&str; 3]>::try_from(Vec::from_iter(str::splitn(line, 3, '\t'))).ok();
    let (runtime, bridge) = &*BRIDGE;
    runtime.block_on(fuzzing::restore_and_use(bridge, &Vec::from_iter(text.lines().filter_map(row))));
});

/// The rows of each fixture, with what Redis and another node would add.
fn stored() -> Vec<Vec<u8>> {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/data/stores");
    let redis: Value =
        serde_json::from_slice(&std::fs::read(format!("{folder}/redis-2.json")).unwrap()).unwrap();
    let values = redis["commands"].as_array().unwrap().iter().flat_map(|it| it.as_array().unwrap());
    let shared = values.filter_map(Value::as_str).filter(|value| value.contains("token_key"));
    let entry = json!({"conference": "a", "order": 1, "member": {"leg": "x"}, "token": "t", "person": "p", "replaces": true});
    let event =
        json!({"conference": "a", "leg": "x", "kind": "joined", "json": "{}", "entry": entry});
    let shards = json!({"conference": "fuzzed", "born": "1", "shards": [[0, 1]]});
    let others =
        shared.map(|value| format!("shared\t\t{value}\nevent\tn\t{event}\nshards\t\t{shards}\n"));
    let (mut seeds, others) = (Vec::new(), Vec::from_iter(others.chain([String::new()])));
    for file in ["format-1.db", "format-2.db"] {
        let store = Connection::open_with_flags(
            format!("{folder}/{file}"),
            OpenFlags::SQLITE_OPEN_READ_ONLY,
        );
        let query = "SELECT group_concat(kind || char(9) || id || char(9) || value, char(10)) FROM records WHERE conference = 'a'";
        let rows: String = store.unwrap().query_row(query, [], |row| row.get(0)).unwrap();
        seeds.extend(others.iter().map(|more| format!("{rows}\n{more}").into_bytes()));
    }
    seeds
}
