//! Tracks that start late, stop or change.

use trestle_matroska::Tracks;
use trestle_wire::payload::{Codec, Kind, Resolution};

use crate::call::{Call, EPOCH, both};
use crate::tools::*;

#[test]
fn a_camera_that_starts_after_ten_minutes_joins_the_same_file() {
    for (codec, encoder) in [(Codec::Vp8, VP8), (Codec::H264, H264)] {
        let clip = Clip::video(codec, "160x96", 2, encoder);
        let mut call = Call::default();
        call.speak(0, 2).speak(300, 302).speak(600, 602).show(&clip, 600.0);
        let recording = call.record(both(codec));
        assert_eq!((recording.parts().len(), &recording.requests[..]), (1, &[][..]));
        assert_eq!(blocks(&recording.file(0), "v")[0].0, 600.0);
        assert_eq!(pictures(&recording.input(0)), clip.pictures);
        let heard = beeps(&samples(&format!("-ss 299.5 -t 2 {}", recording.input(0))));
        assert!(heard.len() == 2 && (heard[0] - 0.5).abs() < 0.02, "{heard:?}");
    }
}

#[test]
fn a_microphone_that_starts_late_has_silence_before_it() {
    let clip = Clip::video(Codec::Vp8, "160x96", 4, VP8);
    let recording = Call::default().show(&clip, 0.0).speak(3, 4).record(both(Codec::Vp8));
    let heard = beeps(&samples(&recording.input(0)));
    assert!(heard.len() == 1 && (heard[0] - 3.0).abs() < 0.02, "{heard:?}");

    let unexpected = Call::default().show(&clip, 0.0).speak(2, 4).record(Tracks::default());
    let sound = Vec::from_iter(unexpected.parts().iter().map(|part| part.audio));
    assert_eq!(sound, [None, Some(Codec::Opus)]);
    assert!(pictures(&unexpected.input(1)).ends_with(&clip.pictures[75..]));
}

#[test]
fn nothing_makes_no_file() {
    assert_eq!(Call::default().record(both(Codec::Vp8)).parts(), []);
}

#[test]
fn a_film_keeps_its_file_through_sizes_and_parameter_sets_until_the_codec_changes() {
    let small = Clip::video(Codec::H264, "160x96", 2, H264);
    let mut large =
        Clip::video(Codec::H264, "320x180", 2, "libx264 -preset veryfast -bf 0 -sc_threshold 0");
    // Its second key frame comes without parameter sets.
    large.pieces.retain(|piece| piece.ticks == 0 || piece.payload[0] & 0x1F != 24);
    let vp8 = ["160x96", "320x180"].map(|size| Clip::video(Codec::Vp8, size, 1, VP8));
    let mut call = Call::default();
    call.speak(0, 8).show(&small, 0.0).show(&large, 2.0).show(&small, 4.0);
    // The cut falls between two audio packets, so that each beep is in one part.
    let recording = call.show(&vp8[0], 5.99).show(&vp8[1], 7.0).record(both(Codec::H264));

    let [first, second] = recording.parts() else { panic!("{:?}", recording.parts()) };
    assert_eq!((first.extension, second.extension), ("mkv", "webm"));
    assert_eq!(first.resolution, Some(Resolution { width: 320, height: 180 }));
    assert!((second.start.seconds_since(EPOCH) - 5.99).abs() < 0.001);
    assert!((first.duration.as_secs_f64() - 6.0).abs() < 0.03);
    let shown = [&small.pictures[..], &large.pictures, &small.pictures].concat();
    assert_eq!(pictures(&recording.input(0)), shown);
    assert_eq!(pictures(&format!("-noaccurate_seek -ss 3.5 {}", recording.input(0))), shown[75..]);
    assert_eq!(pictures(&recording.input(1)), [&vp8[0].pictures[..], &vp8[1].pictures].concat());
    assert_eq!([0, 1].map(|part| gstreamer_pictures(&recording.file(part))), [150, 50]);
    assert_eq!([0, 1].map(|part| beeps(&samples(&recording.input(part))).len()), [6, 2]);
}

#[test]
fn a_film_stays_on_time_when_it_switches_between_a_slow_path_and_a_quick_one() {
    let (clip, mut call) = (Clip::video(Codec::Vp8, "160x96", 2, VP8), Call::default());
    call.show(&clip, 0.0).show(&clip, 2.4).show(&clip, 4.4);
    for sent in call.packets.iter_mut().filter(|sent| !(2.39..4.39).contains(&sent.arrives)) {
        sent.arrives += 0.4;
    }
    call.reports.push((Kind::Video, 0.5, 45_000u32.wrapping_sub(90_000)));
    let recording = call.record(Tracks::default());
    let keys = blocks(&recording.file(0), "v").into_iter().step_by(25).map(|block| block.0);
    assert_eq!(Vec::from_iter(keys), [0.0, 1.0, 2.4, 3.4, 4.4, 5.4]);
}
