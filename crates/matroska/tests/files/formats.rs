//! Each format decodes to the very pictures that were sent.

use trestle_endpoint::assembler::Assembler;
use trestle_endpoint::capture;
use trestle_matroska::Tracks;
use trestle_wire::payload::{Codec, Resolution};
use trestle_wire::rtp::Packet;

use crate::call::{Call, Sent, both};
use crate::tools::*;

fn round_trip(codec: Codec, encoder: &str, packetizer: &str) -> crate::call::Recording {
    let clip = Clip::packed(codec, "testsrc2=s=176x144:r=25:d=3", encoder, packetizer);
    let recording = Call::default().show(&clip, 0.0).speak(0, 3).record(both(codec));
    let [part] = recording.parts() else { panic!("{:?}", recording.parts()) };
    assert_eq!(part.extension, if codec == Codec::Vp8 { "webm" } else { "mkv" });
    assert_eq!((part.audio, part.video), (Some(Codec::Opus), Some(codec)));
    assert_eq!(part.resolution, Some(Resolution { width: 176, height: 144 }));
    let duration: f64 =
        probe(&recording.file(0), "-show_entries format=duration")[0].parse().unwrap();
    assert!((duration - 3.0).abs() < 0.1 && duration == part.duration.as_secs_f64(), "{duration}");

    let level = if codec == Codec::H261 { "-v fatal" } else { "" };
    assert_eq!(clip.pictures.len(), 75);
    assert_eq!(pictures(&format!("{level} {}", recording.input(0))), clip.pictures);
    // Without an accurate seek, ffmpeg shows all from the key frame that the cues lead it to.
    let sought = pictures(&format!("{level} -noaccurate_seek -ss 2.5 {}", recording.input(0)));
    assert_eq!(sought, clip.pictures[50..]);
    recording
}

#[test]
fn vp8() {
    assert_eq!(gstreamer_pictures(&round_trip(Codec::Vp8, VP8, "").file(0)), 75);
}

#[test]
fn h264_in_fragments_and_aggregates() {
    assert_eq!(gstreamer_pictures(&round_trip(Codec::H264, H264, "").file(0)), 75);
}

#[test]
fn h264_in_slices_of_one_packet_each() {
    round_trip(
        Codec::H264,
        &format!("{H264} -x264-params slice-max-size=500:aud=1"),
        "+h264_mode0",
    );
}

#[test]
fn h264_with_b_frames_is_shown_in_order() {
    let recording = round_trip(Codec::H264, "libx264 -preset veryfast -bf 3 -sc_threshold 0", "");
    let mut times = Vec::from_iter(blocks(&recording.file(0), "v").iter().map(|block| block.0));
    assert!(!times.is_sorted());
    times.sort_by(f64::total_cmp);
    assert!(
        times[10..].windows(2).all(|pair| (pair[1] - pair[0] - 0.04).abs() < 0.002),
        "{times:?}"
    );
}

#[test]
fn h265() {
    let options = "log-level=none:pools=none:open-gop=0:scenecut=0";
    round_trip(Codec::H265, &format!("libx265 -preset ultrafast -x265-params {options}"), "");
}

#[test]
fn h263_of_rfc_2190() {
    // ffmpeg 5.1 garbles a mode B header that has a negative motion vector.
    round_trip(Codec::H263, "h263 -mb_info 600 -motion_est zero -q:v 8", "+rfc2190");
}

#[test]
fn h263_of_rfc_4629() {
    round_trip(Codec::H263Plus, "h263p -ps 300", "");
}

#[test]
fn h261() {
    round_trip(Codec::H261, "h261 -q:v 20", "");
}

#[test]
fn mpeg4() {
    round_trip(Codec::Mpeg4, "mpeg4 -q:v 8", "");
}

#[test]
fn a_format_that_cannot_be_held_is_reported_and_the_sound_is_recorded() {
    let mut recording = Call::default().speak(0, 2).record(both(Codec::Pcmu));
    assert_eq!(recording.recorder.unsupported(), None);
    let mut call = Call::default();
    call.speak(0, 2).send(Codec::Pcmu, 0.5, 0, &[1, 2, 3]);
    recording = call.record(both(Codec::Vp8));
    assert_eq!(
        (recording.recorder.unsupported(), &recording.requests[..]),
        (Some(Codec::Pcmu), &[][..])
    );
    assert_eq!(probe(&recording.file(0), "-show_entries stream=codec_name"), ["opus"]);
    assert_eq!(beeps(&samples(&recording.input(0))).len(), 2);
}

/// Chromium's camera with three temporal layers, and its microphone.
fn chromium() -> Call {
    let file =
        std::fs::read(concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/data/chromium-l1t3.pcap"));
    let (datagrams, mut call) = (capture::read(&file.unwrap()).unwrap(), Call::default());
    for (payload_type, codec) in [(96, Codec::Vp8), (111, Codec::Opus)] {
        for captured in capture::streams(&datagrams, payload_type).iter().flat_map(|it| &it.1) {
            let Packet { header, payload, .. } = Packet::parse(&captured.bytes).unwrap();
            let arrives = captured.at.as_secs_f64();
            call.packets.push(Sent { arrives, codec, header, payload: payload.to_vec() });
        }
    }
    call
}

/// The pictures of a call's VP8 frames, as the load tester assembles them and ffmpeg reads them from IVF.
fn original_pictures(call: &Call) -> Vec<String> {
    let mut assembler = Assembler::keeping_data();
    for sent in call.packets.iter().filter(|sent| sent.codec == Codec::Vp8) {
        let mut head = trestle_wire::rtp::Head::new();
        sent.header.write(None, &[], false, &mut head);
        assembler.push(&[&head[..], &sent.payload].concat());
    }
    let mut ivf = b"DKIF\0\0\x20\0VP80\x10\0\x10\0\x1E\0\0\0\x01\0\0\0\0\0\0\0\0\0\0\0".to_vec();
    for (frame, index) in assembler.frames.iter().zip(0u64..) {
        ivf.extend(
            [&(frame.data.len() as u32).to_le_bytes()[..], &index.to_le_bytes(), &frame.data]
                .concat(),
        );
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, ivf).unwrap();
    pictures(&format!("-i {}", file.path().display()))
}

#[test]
fn chromiums_stream_is_whole_and_after_a_loss_in_an_upper_layer_its_base_layer_goes_on() {
    let mut call = chromium();
    let originals = original_pictures(&call);
    let recording = call.record(Tracks::new(true, None));
    assert!(originals.len() > 200);
    assert_eq!(pictures(&recording.input(0)), originals);
    let (sound, duration) = (samples(&recording.input(0)), recording.parts()[0].duration);
    assert!((sound.len() as f64 / 8000.0 - duration.as_secs_f64()).abs() < 0.05);

    let layer = |sent: &Sent| sent.codec.inspect(&sent.payload, false).unwrap().layer;
    let lost = call.packets.iter().position(|sent| sent.arrives > 2.0 && layer(sent) == 1).unwrap();
    let lost = call.packets.remove(lost);
    let recording = call.record(both(Codec::Vp8));
    let (kept, mut rest) = (pictures(&recording.input(0)), originals.iter());
    assert!(kept.iter().all(|picture| rest.any(|original| original == picture)));
    assert!(kept.len() < originals.len() && recording.requests[0] < lost.arrives + 0.8);
    let times = blocks(&recording.file(0), "v");
    assert!(times.windows(2).all(|pair| pair[1].0 - pair[0].0 < 0.4));
}
