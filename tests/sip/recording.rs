//! A caller gets no events, and is told of a recording by a tone.

use super::*;
use crate::recording::{pitch_of, start, stop};

/// Waits until a caller has been sent 100 ms of this pitch.
#[track_caller]
fn await_tone(voice: &Stream, hertz: f64) {
    let mut packets = 0;
    eventually("the tone is heard", || {
        let is_it = |packet: &Vec<u8>| {
            // The highest bit of µ-law is the sign.
            let signs = packet[packet.len() - 160..].iter().map(|it| f64::from(it >> 7) - 0.5);
            (pitch_of(&Vec::from_iter(signs)) - hertz).abs() < 60.0
        };
        packets += voice.packets(20).into_iter().filter(is_it).count();
        (packets >= 5).then_some(())
    });
}

#[test]
fn callers_hear_a_tone_as_a_recording_starts_as_they_join_it_and_as_it_stops() {
    let directory = tempfile::tempdir().unwrap();
    let bridge = bridge(&[("TRESTLE_RECORDING_DIR", directory.path().to_str().unwrap())]);
    let (_first, early) = caller(&bridge);
    let recording = start(&bridge);
    await_tone(&early, 1400.0);
    let (_second, mut late) = caller(&bridge);
    await_tone(&late, 1400.0);
    early.hears(&mut late);
    let files = stop(&bridge, &recording)["files"].take();
    await_tone(&early, 620.0);
    let of_caller = |file: &Value| file["participant"] == "Room 1" && file["audio"] == "opus";
    assert!(files.as_array().unwrap().iter().any(of_caller), "{files}");
}
