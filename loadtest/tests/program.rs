//! The built tester against the built bridge, on loopback. Nothing here asserts a speed.

use std::fs;
use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;

/// Limits that a busy machine cannot miss.
const ANY_SPEED: &str = "p99_delay_ms = 1e9\nwithheld_percent = 100\nsilent_percent = 100";

struct Run {
    output: Output,
    json: Value,
    html: String,
}

fn tester() -> Command {
    Command::new(env!("CARGO_BIN_EXE_trestle-load"))
}

/// Runs a scenario for three seconds on a bridge of its own, which has `variables` set.
fn run(scenario: &str, flags: &[&str], variables: &[(&str, &str)]) -> Run {
    let folder = TempDir::new().unwrap();
    let text = format!("seconds = 3\nwarm_up = 1\n{scenario}\n[limits]\n{ANY_SPEED}");
    fs::write(folder.path().join("s.toml"), text).unwrap();
    let mut command = tester();
    command.current_dir(&folder).envs(variables.iter().copied()).args(flags);
    let output =
        command.args(["s.toml", "--own-bridge", "--json", "j", "--html", "h"]).output().unwrap();
    assert_ne!(output.status.code(), Some(2), "{}", String::from_utf8_lossy(&output.stderr));
    let read = |name| fs::read_to_string(folder.path().join(name)).unwrap();
    Run { output, json: serde_json::from_str(&read("j")).unwrap(), html: read("h") }
}

impl Run {
    fn assert_passed_with(&self, counted: &[&str]) {
        assert!(self.output.status.success(), "{}", String::from_utf8_lossy(&self.output.stdout));
        for path in counted {
            let count = self.json["summary"].pointer(path).and_then(Value::as_f64);
            assert!(count > Some(0.0), "no {path} in {}", self.json["summary"]);
        }
    }
}

#[test]
fn a_comparison_of_builds_needs_an_older_bridge_and_a_row_that_runs_one() {
    for (flags, why) in [
        ("--against nowhere --rows viewers-100", "there is no bridge at nowhere"),
        ("--against nowhere --rows janus,floor-sendto", "none of those rows runs Trestle"),
        ("--rounds 3", "--against"),
    ] {
        let output = tester().arg("bench").args(flags.split(' ')).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && said.contains(why), "{said}");
    }
}

fn meeting_of(leg: &str) {
    let scenario = "[[group]]\ncount = 3\nvideo = 'simulcast'\naudio = true\n\
                    video_slots = 2\naudio_slots = 2\nmax_height = 180\ndecode = 1";
    let run = run(scenario, &["run", "--leg", leg, "--threads", "2"], &[]);
    run.assert_passed_with(&["/frames_decoded", "/frames_by_height/180", "/audio/packets"]);
    assert_eq!(run.json["summary"]["joins_accepted"], 3);
}

#[test]
fn plain_legs_meet() {
    meeting_of("plain");
}

#[test]
fn sdes_legs_meet() {
    meeting_of("sdes");
}

#[test]
fn webrtc_legs_meet() {
    meeting_of("webrtc");
}

const SPEAKER_AND: &str =
    "[[group]]\ncount = 1\nvideo = 'l1t3'\n[[group]]\ncount = 2\nvideo_slots = 1\n";

#[test]
fn a_lossy_link_is_repaired_and_not_billed_to_the_bridge() {
    let run =
        run(&format!("{SPEAKER_AND}decode = 2\nlink = {{ loss_percent = 5 }}"), &["run"], &[]);
    run.assert_passed_with(&["/feedback_sent/nack", "/resends_received", "/frames_decoded"]);
}

#[test]
fn the_bridge_answers_a_storm() {
    let storm = "feedback = { fir = 9, pli = 9, nack = 9, lrr = 9, tstr = 9, tmmbr = 9 }";
    run(&format!("{SPEAKER_AND}{storm}"), &["run"], &[]).assert_passed_with(&[
        "/feedback_sent/lrr",
        "/feedback_received/fir",
        "/feedback_received/tstn",
        "/feedback_received/tmmbn",
    ]);
}

#[test]
fn refused_joins_are_counted_and_fail_the_run_with_a_report() {
    let scenario = format!("name = '<script>'\n{SPEAKER_AND}");
    let run = run(&scenario, &["run"], &[("TRESTLE_MAX_LEGS", "2")]);
    assert_eq!(run.output.status.code(), Some(1));
    assert_eq!(run.json["summary"]["joins_refused"], 1);
    assert!(run.html.contains("<svg") && run.html.contains("&lt;script&gt;"));
    assert!(!run.html.contains("<script"));
}

#[test]
fn a_ramp_stops_where_the_bridge_is_full() {
    let scenario = "[[group]]\ncount = 2\naudio = true\naudio_slots = 1";
    let run = run(scenario, &["ramp"], &[("TRESTLE_MAX_LEGS", "3")]);
    assert_eq!(run.json["largest_passing"], 1);
}

#[test]
fn a_meeting_loses_no_join_or_event_to_a_link_that_fills_the_bridge() {
    let rogue = "rogue = ['handshakes', 'events', 'memory']";
    let passing = "role = 'audience'\nstay = 1";
    let limits = [("TRESTLE_MAX_HANDSHAKES", "20"), ("TRESTLE_MAX_LEGS", "12")];
    let run = run(&format!("{rogue}\n{SPEAKER_AND}{passing}"), &["run"], &limits);
    run.assert_passed_with(&["/event_bytes", "/video/packets"]);
    let handshakes = &run.json["rogue"]["Handshakes"];
    assert!(handshakes["accepted"].as_u64() < handshakes["tried"].as_u64(), "{handshakes}");
}

#[test]
fn an_unknown_scenario_lists_the_known_ones() {
    let output = tester().args(["run", "webinr", "--own-bridge"]).output().unwrap();
    assert_eq!(output.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&output.stderr).contains("webinar"));
}
