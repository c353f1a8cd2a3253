//! A bridge that is stopped or killed, and a disk that is full or slow.

use std::time::SystemTime;

use super::*;
use crate::support::cluster::{in_namespace, sh};

/// Waits for the event that the recording has stopped, and checks that the call goes on.
#[track_caller]
fn await_stop(bridge: &Bridge, events: impl Iterator<Item = Value>, reason: &str) {
    let stopped = events.into_iter().find(|event| event["state"] == "stopped").unwrap();
    assert_eq!(stopped["reason"], reason);
    assert_eq!(bridge.get(RECORDINGS).as_array().unwrap().last().unwrap()["reason"], reason);
    bridge.await_metric(&format!("recordings_stopped_total{{reason=\"{reason}\"}}"), |it| it > 0.0);
    assert!(Peer::join(bridge, "recvonly").frame().key);
}

#[test]
fn after_a_kill_the_files_play_and_lack_at_most_two_seconds() {
    let (mut bridge, directory) = recorder(&[]);
    let (recording, _camera) = (start(&bridge), camera(&bridge));
    await_files(&bridge, &recording, 2, 2000);
    bridge.kill();
    let killed = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
    let folder = folder_of(directory.path(), &recording);
    let left: Value =
        serde_json::from_slice(&std::fs::read(folder.join("manifest.json")).unwrap()).unwrap();
    assert_eq!(files_of(&left).len(), 2);

    bridge.start_again();
    let found = bridge.get(&recording);
    assert_eq!([&found["state"], &found["reason"]], ["stopped", "crash"]);
    for file in files_of(&found) {
        let path = folder.join(file["name"].as_str().unwrap());
        let start =
            found["started_at"].as_f64().unwrap() + file["offset_ms"].as_f64().unwrap() / 1e3;
        let lost = killed - start - picture_times(&path).last().unwrap();
        eprintln!("{lost:.2} s are lost");
        assert!((0.0..2.0).contains(&lost) && file["bytes"] == path.metadata().unwrap().len());
    }
    stop(&bridge, &start(&bridge));
}

#[test]
fn sigterm_closes_the_files_and_they_go_at_their_age() {
    let limits = [("TRESTLE_DRAIN_TIMEOUT", "0"), ("TRESTLE_RECORDING_MAX_AGE", "1")];
    let (mut bridge, directory) = recorder(&limits);
    let (recording, _camera) = (start(&bridge), camera(&bridge));
    await_files(&bridge, &recording, 2, 500);
    bridge.signal("TERM");
    bridge.process.succeeds();
    let folder = folder_of(directory.path(), &recording);
    let left: Value =
        serde_json::from_slice(&std::fs::read(folder.join("manifest.json")).unwrap()).unwrap();
    assert_eq!(left["reason"], "shutdown");
    assert_eq!(Vec::from_iter(files_of(&left).iter().map(|file| &file["complete"])), [true, true]);
    bridge.start_again();
    eventually("it has expired", || (!folder.exists()).then_some(()));
}

#[test]
fn the_quota_stops_a_recording_and_refuses_the_next_until_one_is_deleted() {
    let (bridge, _directory) = recorder(&[("TRESTLE_RECORDING_QUOTA", "100kB")]);
    let (events, recording, _camera) = (bridge.admin_events(""), start(&bridge), camera(&bridge));
    await_stop(&bridge, events, "quota");
    bridge.json("POST", RECORDINGS, json!({})).problem(507, "recording_quota");
    bridge.call("DELETE", &recording).expect(204);
    start(&bridge);
}

#[test]
fn the_reserve_is_left_for_the_store_and_a_disk_that_others_fill_ends_the_recording() {
    in_namespace(|| {
        sh("mkdir /run/disk; mount -t tmpfs -o size=3m none /run/disk");
        let bridge = Bridge::with(&[
            ("TRESTLE_RECORDING_DIR", "/run/disk/recordings"),
            ("TRESTLE_STATE_DIR", "/run/disk/state"),
            ("TRESTLE_RECORDING_RESERVE", "2MB"),
        ]);
        let (events, first, _camera) = (bridge.admin_events(""), start(&bridge), camera(&bridge));
        await_stop(&bridge, events, "disk_full");
        bridge.json("POST", RECORDINGS, json!({})).problem(507, "recording_reserve");
        bridge.json("POST", "/v1/conferences", json!({"id": "b"})).expect(201);
        assert_eq!(bridge.metrics()["trestle_store_errors_total"], 0.0);

        sh("mount -o remount,size=8m /run/disk");
        let (events, second) = (bridge.admin_events(""), start(&bridge));
        await_files(&bridge, &second, 2, 500);
        sh("head -c 8m /dev/zero >/run/disk/other || true");
        eventually("it has stopped", || (bridge.get(&second)["state"] == "stopped").then_some(()));
        bridge.await_metric("recordings", |running| running == 0.0);
        sh("rm /run/disk/other");
        await_stop(&bridge, events, "disk_full");
        for recording in [first, second] {
            let folder = folder_of(Path::new("/run/disk/recordings"), &recording);
            assert!(
                std::fs::read_to_string(folder.join("manifest.json"))
                    .unwrap()
                    .contains("disk_full")
            );
            let count = sh(&format!(
                "ffprobe -v fatal -select_streams v -count_frames -show_entries stream=nb_read_frames -of csv=p=0 {}/meeting.webm",
                folder.display()
            ));
            assert!(count.trim().parse::<u32>().unwrap() >= 10);
        }
    });
}

#[test]
fn a_writer_that_hangs_ends_the_recording_and_the_call_loses_no_frame() {
    let (bridge, directory) = recorder(&[]);
    let (events, recording) = (bridge.admin_events(""), start(&bridge));
    // Opening it blocks until it has a reader, as a write to a disk that hangs does.
    let pipe = folder_of(directory.path(), &recording).join("manifest.json.new");
    sh(&format!("mkfifo {}", pipe.display()));
    let (mut viewer, _camera) = (Peer::join(&bridge, "recvonly"), camera(&bridge));
    // Each of these fails if a packet is missing.
    eventually("it has stopped", || {
        (0..15).for_each(|_| _ = viewer.frame());
        (bridge.get(&recording)["state"] == "stopped").then_some(())
    });
    await_stop(&bridge, events, "slow_disk");
    stop(&bridge, &start(&bridge));
}
