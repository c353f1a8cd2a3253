//! Recordings of real calls, read back by ffmpeg.

mod api;
mod cluster;
mod faults;
mod files;

use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;
use trestle_wire::sdp::Description;

use crate::support::*;

const RECORDINGS: &str = "/v1/conferences/a/recordings";

/// A bridge with the conference `a`, and where it records.
fn recorder(variables: &[(&str, &str)]) -> (Bridge, TempDir) {
    let directory = tempfile::tempdir().unwrap();
    let own = [("TRESTLE_RECORDING_DIR", directory.path().to_str().unwrap())];
    (Bridge::with(&[&own, variables].concat()), directory)
}

/// Returns the recording's path in the API.
#[track_caller]
pub(crate) fn start(bridge: &Bridge) -> String {
    bridge.json("POST", RECORDINGS, json!({})).expect(201).header("location").to_owned()
}

#[track_caller]
pub(crate) fn stop(bridge: &Bridge, recording: &str) -> Value {
    bridge.json("POST", &format!("{recording}/stop"), json!({})).expect(200).json()
}

fn id_of(recording: &str) -> &str {
    recording.rsplit('/').next().unwrap()
}

fn folder_of(directory: &Path, recording: &str) -> PathBuf {
    directory.join("a").join(id_of(recording))
}

fn files_of(recording: &Value) -> &[Value] {
    recording["files"].as_array().unwrap()
}

/// Waits until a recording has so many files, each of at least this length.
#[track_caller]
fn await_files(bridge: &Bridge, recording: &str, count: usize, millis: u64) {
    let is_long = |file: &&Value| file["duration_ms"].as_u64().unwrap() >= millis;
    eventually("the files have grown", || {
        (files_of(&bridge.get(recording)).iter().filter(is_long).count() >= count).then_some(())
    });
}

/// Adds a leg with these m-lines, and returns its path and the bridge's ports.
fn add_leg(bridge: &Bridge, query: &str, media: &str) -> (String, Vec<u16>) {
    let path = format!("/v1/conferences/a/legs?latch=true&{query}");
    let reply = bridge.sdp("POST", &path, &offer([127, 0, 0, 1].into(), media)).expect(201);
    let ports = reply.text.parse::<Description>().unwrap().media.into_iter().map(|it| it.port);
    (reply.header("location").to_owned(), ports.collect())
}

/// A leg that sends a test picture in VP8, with a key frame twice a second, for a minute.
fn camera(bridge: &Bridge) -> Process {
    let ports = add_leg(bridge, "", &video(free_port(), "sendonly")).1;
    let encode =
        "-i testsrc2=size=320x180:rate=30 -t 2 -c:v libvpx -deadline realtime -b:v 1M -g 15";
    bridge.shell(&format!("ffmpeg -v error -y -f lavfi {encode} clip.ivf")).succeeds();
    let send = format!("-c copy -f rtp -pkt_size 1200 rtp://127.0.0.1:{}", ports[0]);
    bridge.shell(&format!("ffmpeg -v error -re -stream_loop 30 -i clip.ivf {send} >/dev/null"))
}

/// What a program prints, which must have nothing to complain of.
#[track_caller]
fn output_of(program: &str, file: &Path, arguments: &str) -> Vec<u8> {
    let mut command = Command::new(program);
    let output = command.args(["-v", "error", "-i"]).arg(file).args(arguments.split(' ')).output();
    let output = output.unwrap();
    assert_eq!((output.status.code(), &*String::from_utf8_lossy(&output.stderr)), (Some(0), ""));
    output.stdout
}

/// The time of each picture, in seconds. All are decoded.
#[track_caller]
fn picture_times(file: &Path) -> Vec<f64> {
    let arguments = "-select_streams v -show_entries frame=pts_time -of default=nw=1:nk=1";
    let times = String::from_utf8(output_of("ffprobe", file, arguments)).unwrap();
    times.lines().map(|time| time.parse().unwrap()).collect()
}

/// In hertz, of samples at 8 kHz.
pub(crate) fn pitch_of(samples: &[f64]) -> f64 {
    let cycles = samples.windows(2).filter(|pair| pair[0] < 0.0 && pair[1] >= 0.0).count();
    cycles as f64 * 8000.0 / samples.len() as f64
}
