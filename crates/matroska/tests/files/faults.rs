//! Loss, crashes and full disks.

use std::io;
use std::sync::LazyLock;

use trestle_wire::Ssrc;
use trestle_wire::payload::Codec;

use crate::call::{Call, Recording, both};
use crate::tools::*;

static CLIP: LazyLock<Clip> = LazyLock::new(|| Clip::video(Codec::H264, "160x96", 8, H264));

fn call() -> Call {
    let mut call = Call::default();
    call.show(&CLIP, 0.0).speak(0, 8);
    call
}

#[test]
fn packets_that_come_late_or_twice_cost_nothing() {
    let (mut call, mut random) = (call(), fastrand::Rng::with_seed(1));
    let again = call.packets.iter().step_by(7).cloned().collect::<Vec<_>>();
    for sent in call.packets.iter_mut().filter(|sent| sent.arrives > 0.0) {
        sent.arrives += if random.f64() < 0.2 { random.f64() * 0.45 } else { 0.0 };
    }
    call.packets.extend(again);
    let recording = call.record(both(Codec::H264));
    assert_eq!(
        (pictures(&recording.input(0)), &recording.requests[..]),
        (CLIP.pictures.clone(), &[][..])
    );
    assert!(blocks(&recording.file(0), "a").iter().all(|(_, size)| *size > 1));
    assert!(recording.disk.writes() < 8 * 2 + 6, "{}", recording.disk.writes());
}

#[test]
fn after_a_loss_nothing_is_written_until_a_key_frame_which_is_asked_for() {
    let mut call = call();
    let lost = call.packets.iter().position(|sent| sent.arrives > 2.19).unwrap();
    call.packets.remove(lost);
    let recording = call.record(both(Codec::H264));
    assert_eq!(
        pictures(&recording.input(0)),
        [&CLIP.pictures[..55], &CLIP.pictures[75..]].concat()
    );
    assert!(matches!(recording.requests[..], [2.7..2.9]), "{:?}", recording.requests);
}

#[test]
fn heavy_loss_never_gives_a_wrong_picture() {
    let (mut call, mut random) = (call(), fastrand::Rng::with_seed(2));
    call.packets.retain(|_| random.f64() > 0.04);
    let (kept, mut rest) =
        (pictures(&call.record(both(Codec::H264)).input(0)), CLIP.pictures.iter());
    assert!(kept.len() > 20 && kept.iter().all(|picture| rest.any(|original| original == picture)));
}

#[test]
fn a_sender_that_restarts_is_recorded_on() {
    for (ssrc, step) in [(2, 40_000), (1, 20_000), (1, 50_000)] {
        let mut call = call();
        for sent in call.packets.iter_mut().filter(|sent| sent.arrives >= 2.0) {
            sent.header.ssrc = Ssrc(ssrc);
            sent.header.sequence_number = sent.header.sequence_number.wrapping_add(step);
            sent.header.timestamp = sent.header.timestamp.wrapping_add(u32::from(step) << 16);
        }
        let recording = call.record(both(Codec::H264));
        assert!(pictures(&recording.input(0)).ends_with(&CLIP.pictures[75..]));
        assert!((recording.parts()[0].duration.as_secs_f64() - 8.0).abs() < 0.05);
    }
}

#[test]
fn key_frames_are_asked_for_every_15_seconds_and_less_and_less_in_vain() {
    let (mut call, frame) =
        (Call::default(), |key: u8| [0x10, key, 0, 0, 0x9D, 1, 0x2A, 16, 0, 16, 0]);
    for index in 0..700 {
        let key = [0, 151].contains(&index);
        call.send(Codec::Vp8, f64::from(index) / 10.0 + 0.05, index * 9000, &frame((!key).into()));
    }
    let requests = call.record(both(Codec::Vp8)).requests;
    assert_eq!(
        Vec::from_iter(requests.iter().map(|time| *time as u32)),
        [15, 30, 31, 33, 37, 45, 61]
    );
}

#[test]
fn a_crash_at_any_moment_loses_under_two_seconds() {
    for tenths in (41..61).step_by(3) {
        let (mut recording, killed) =
            (Recording::new(both(Codec::H264), usize::MAX), f64::from(tenths) / 10.0);
        recording.run(&mut call(), killed).unwrap();
        let (shown, heard) = (pictures(&recording.input(0)), samples(&recording.input(0)));
        assert!(CLIP.pictures.starts_with(&shown));
        let kept = (shown.len() as f64 / 25.0).min(heard.len() as f64 / 8000.0);
        assert!(killed - kept < 2.0, "{kept} of {killed} s");
        assert!(tenths > 41 || gstreamer_pictures(&recording.file(0)) == shown.len());
    }
}

#[test]
fn a_full_disk_is_an_error_and_what_was_written_plays() {
    let whole = call().record(both(Codec::H264)).parts()[0].bytes as usize;
    let mut recording = Recording::new(both(Codec::H264), whole / 2);
    assert_eq!(recording.run(&mut call(), 8.0).unwrap_err().kind(), io::ErrorKind::StorageFull);
    assert_eq!(recording.recorder.finish().unwrap_err().kind(), io::ErrorKind::StorageFull);
    let (part, len) = (&recording.parts()[0], std::fs::metadata(recording.file(0)).unwrap().len());
    assert_eq!((part.complete, part.bytes), (false, len));
    // ffmpeg remarks that the file ends early.
    let shown = pictures(&format!("-v fatal {}", recording.input(0)));
    assert!(shown.len() > 50 && CLIP.pictures.starts_with(&shown));
}
