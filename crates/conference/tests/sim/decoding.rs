//! The judge is a decoder: what a receiver gets must decode in libvpx to the sender's own pictures.

use std::process::Command;

use trestle_endpoint::capture::{self, Captured};
use trestle_wire::payload::vp8::Descriptor;

use crate::support::*;

const VP8: u8 = 96;

/// Returns the pictures that were right and wrong, and the frames that were offered.
fn judge(
    stream: &[Captured],
    played: &[Captured],
    network: Network,
    seeds: u64,
) -> (usize, usize, usize) {
    let mut judge = Judge::default();
    let frames = judge.learn(stream);
    let verdicts = (0..seeds).map(|seed| judge.judge(&play(played, network, seed)));
    verdicts.fold((0, 0, 0), |sum, (right, wrong)| (sum.0 + right, sum.1 + wrong, sum.2 + frames))
}

fn every_picture_is_exact(name: &str, stream: &[Captured]) {
    // Thinning leaves at least a quarter of the frames. Without repair, little may be left of those.
    for (network, least_share) in
        [(Network::Clean, 0.25), (Network::Repaired, 0.25), (Network::Unrepaired, 0.02)]
    {
        let (right, wrong, offered) = judge(stream, stream, network, 4);
        eprintln!("{name}: {right} right and {wrong} wrong pictures, of {offered} frames sent");
        assert_eq!(wrong, 0);
        assert!(right as f64 >= offered as f64 * least_share, "only {right} of {offered}");
    }
}

fn every_stream_is_exact(name: &str, datagrams: &[Captured], expected_streams: usize) {
    let streams = capture::streams(datagrams, VP8);
    assert_eq!(streams.len(), expected_streams);
    streams.iter().for_each(|(_, stream)| every_picture_is_exact(name, stream));
}

#[test]
fn chromium_with_three_layers_decodes_exactly() {
    every_stream_is_exact("l1t3", &own_capture("chromium-l1t3.pcap"), 1);
}

#[test]
fn chromium_with_two_layers_decodes_exactly() {
    every_stream_is_exact("l1t2", &own_capture("chromium-l1t2.pcap"), 1);
}

#[test]
fn each_of_chromiums_simulcast_encodings_decodes_exactly() {
    every_stream_is_exact("simulcast", &own_capture("chromium-simulcast.pcap"), 3);
}

#[test]
#[ignore = "needs ../shared/data"]
fn the_str0m_and_ffmpeg_captures_of_the_shared_data_decode_exactly() {
    for name in ["str0m-vp8-2-temporal-layers.pcap", "ffmpeg-vp8-7bit-pid.pcap"] {
        let file = shared_file(&format!("captures/{name}"));
        every_stream_is_exact(name, &capture::read(&file).unwrap(), 1);
    }
}

/// The same stream, with Y set on the frames above the base layer that `lie` picks.
fn with_false_sync_bits(stream: &[Captured], lie: impl Fn(&Descriptor) -> bool) -> Vec<Captured> {
    let falsify = |packet: &Captured| {
        let (mut packet, payload) =
            (packet.clone(), rtp::Packet::parse(&packet.bytes).unwrap().payload);
        let (descriptor, data) = Descriptor::parse(payload).unwrap();
        if descriptor.tid > Some(0) && lie(&descriptor) {
            let last_of_descriptor = packet.bytes.len() - data.len() - 1;
            packet.bytes[last_of_descriptor] |= 0x20;
        }
        packet
    };
    stream.iter().map(falsify).collect()
}

/// With Y on every frame, the bridge does what one without the Y check would do.
#[test]
fn without_the_y_check_the_judge_finds_wrong_pictures() {
    let (_, stream) = &capture::streams(&own_capture("chromium-l1t3.pcap"), VP8)[0];
    let (right, wrong, _) =
        judge(stream, &with_false_sync_bits(stream, |_| true), Network::Clean, 4);
    eprintln!("ignoring Y: {right} right and {wrong} wrong pictures");
    assert!(wrong > 20, "only {wrong} wrong pictures");
}

/// Has libvpx encode a stream in which layer 2 syncs in every fourth frame and layer 1 never does.
fn layer_2_syncs_but_not_layer_1() -> Vec<Captured> {
    let directory = tempfile::tempdir().unwrap();
    let encoder = directory.path().join("encoder");
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/data/layer-2-syncs-alone.c");
    let built = Command::new("cc").args([source, "-lvpx", "-o"]).arg(&encoder).status().unwrap();
    assert!(built.success(), "libvpx-dev is installed");
    let bytes = Command::new(encoder).output().unwrap().stdout;

    let mut camera = Camera::new(&mut fastrand::Rng::with_seed(1));
    camera.set_pattern("0 2y 1 2");
    let (mut rest, mut stream) = (&bytes[..], Vec::new());
    while let [high, low, tail @ ..] = rest {
        let (frame, tail) = tail.split_at(u16::from_be_bytes([*high, *low]).into());
        let at = camera.interval * camera.serial;
        stream.extend(camera.carry(frame).into_iter().map(|bytes| Captured { at, bytes }));
        rest = tail;
    }
    assert_eq!(camera.serial, 240);
    stream
}

#[test]
fn a_sync_frame_on_layer_2_does_not_open_layer_1() {
    let stream = layer_2_syncs_but_not_layer_1();
    every_picture_is_exact("layer 2 syncs alone", &stream);
    let frames = play(&stream, Network::Clean, 0);
    let syncs =
        |layer| frames.iter().filter(|f| f.layer() == layer && f.descriptor.layer_sync).count();
    assert!(syncs(2) > 5 && syncs(1) == 0, "the stream is not what this test is about");

    // A bridge that took layer 2's word for layer 1 would send these.
    let credulous = with_false_sync_bits(&stream, |descriptor| descriptor.tid == Some(1));
    assert!(judge(&stream, &credulous, Network::Clean, 4).1 > 20);
}

#[test]
fn two_real_sources_switched_into_one_slot_decode_exactly() {
    let mut sim = Sim::new();
    let (receiver, mut judge) = (sim.receiver(""), Judge::default());
    let senders = ["chromium-l1t3.pcap", "chromium-l1t2.pcap"].map(|name| {
        let (sender, (_, stream)) =
            (sim.silent_sender(""), capture::streams(&own_capture(name), VP8).remove(0));
        judge.learn(&stream);
        sim[sender].script = stream.into();
        sender
    });
    // The second has key frames at 6 and 8 seconds.
    sim.run(ms(7000));
    sim.pin(receiver, senders[1]);
    sim.run(ms(4000));

    let frames = sim[receiver].frames();
    let switch = frames.windows(2).position(|pair| pair[0].csrc != pair[1].csrc).unwrap() + 1;
    assert!(frames[switch].key && (235..245).contains(&switch), "switched at frame {switch}");
    assert_eq!(judge.judge(&frames), (frames.len(), 0));
}
