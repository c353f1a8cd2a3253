//! H.264 and H.265 as cameras and encoders really send them. GStreamer unpacks what comes out and ffmpeg
//! decodes it, and every picture must be the sender's own.

use std::sync::LazyLock;

use trestle_conference::view::SlotState;

use crate::support::*;

const FRAMES: usize = 120;
const MTU: usize = 500;
const START_CODE: [u8; 4] = [0, 0, 0, 1];

type Nal = Vec<u8>;

struct Clip {
    h265: bool,
    access_units: Vec<Vec<Nal>>,
    pictures: Vec<String>,
}

impl Clip {
    fn encoded(h265: bool, parameters: &str) -> Self {
        let (tools, encoder) = (Tools::new(), if h265 { "x265" } else { "x264" });
        let (format, quiet) =
            if h265 { ("hevc", "log-level=none:pools=1:") } else { ("h264", "threads=1:") };
        tools.run(&format!(
            "ffmpeg -v error -f lavfi -i testsrc2=s=176x144:r=30 -frames:v {FRAMES} -pix_fmt yuv420p -b:v 200k -c:v lib{encoder} \
             -preset veryfast -{encoder}-params {quiet}aud=1:keyint=30:min-keyint=30:scenecut=0:repeat-headers=1:{parameters} -f {format} clip"
        ));
        let (file, mut access_units) = (tools.read("clip"), Vec::<Vec<Nal>>::new());
        let starts = Vec::from_iter(
            (0..file.len()).filter(|at| file[*at..].starts_with(&[0, 0, 1])).chain([file.len()]),
        );
        for pair in starts.windows(2) {
            let nal = &file[pair[0] + 3..pair[1]];
            match kind(h265, nal) {
                9 if !h265 => access_units.push(Vec::new()),
                35 => access_units.push(Vec::new()),
                _ => {
                    access_units.resize(access_units.len().max(1), Vec::new());
                    access_units
                        .last_mut()
                        .unwrap()
                        .push(nal.strip_suffix(&[0]).unwrap_or(nal).to_vec())
                }
            }
        }
        Self { h265, access_units, pictures: tools.pictures(&format!("-f {format} -i clip")) }
    }
}

fn kind(h265: bool, nal: &[u8]) -> u8 {
    if h265 { nal[0] >> 1 & 0x3F } else { nal[0] & 0x1F }
}

static PLAIN: LazyLock<Clip> = LazyLock::new(|| Clip::encoded(false, "bframes=0"));
static SLICED: LazyLock<Clip> = LazyLock::new(|| Clip::encoded(false, "bframes=0:slices=4"));
static HEVC: LazyLock<Clip> = LazyLock::new(|| Clip::encoded(true, "bframes=0:open-gop=0:info=0"));

/// A unit in as many fragments as it takes, even if that is one.
fn fragments(h265: bool, nal: &[u8]) -> Vec<Vec<u8>> {
    let indicator = if h265 { vec![49 << 1, nal[1]] } else { vec![nal[0] & 0xE0 | 28] };
    let parts = Vec::from_iter(nal[indicator.len()..].chunks(MTU));
    let fragment = |(index, part): (usize, &&[u8])| {
        let flags = u8::from(index == 0) << 7 | u8::from(index + 1 == parts.len()) << 6;
        [&indicator[..], &[flags | kind(h265, nal)], part].concat()
    };
    parts.iter().enumerate().map(fragment).collect()
}

fn payloads(h265: bool, nal: &[u8]) -> Vec<Vec<u8>> {
    if nal.len() <= MTU { vec![nal.to_vec()] } else { fragments(h265, nal) }
}

/// The packets of one frame, with the marker on the last.
fn frame(feed: &mut Feed, payloads: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    let packet = |(index, payload): (usize, &Vec<u8>)| {
        feed.packet(if index == 0 { 3000 } else { 0 }, index + 1 == payloads.len(), payload)
    };
    payloads.iter().enumerate().map(packet).collect()
}

fn properly(h265: bool, units: &[Nal], feed: &mut Feed) -> Vec<Vec<u8>> {
    frame(feed, units.iter().flat_map(|nal| payloads(h265, nal)).collect())
}

type Packer = fn(bool, &[Nal], &mut Feed) -> Vec<Vec<u8>>;

fn line(clip: &Clip, direction: &str, attributes: &str) -> String {
    video(direction, attributes).replace("VP8", if clip.h265 { "H265" } else { "H264" })
}

const MODE_1: &str = "a=fmtp:96 packetization-mode=1";

/// Sends a clip to a viewer who joins before frame `joins`.
fn send(clip: &Clip, sender: &str, pack: Packer, joins: usize) -> (Sim, Id, Id) {
    send_in(Sim::new(), clip, sender, pack, joins)
}

fn send_in(mut sim: Sim, clip: &Clip, sender: &str, pack: Packer, joins: usize) -> (Sim, Id, Id) {
    let (mut feed, mut viewer) = (Feed::new(96, 7), None);
    let sender = sim.join(&line(clip, "sendonly", sender));
    for (index, units) in clip.access_units.iter().enumerate() {
        if index == joins {
            let id = *viewer.insert(sim.join(&line(clip, "recvonly", MODE_1)));
            sim[id].assembles = false;
        }
        sim.send(sender, &pack(clip.h265, units, &mut feed));
        sim.run(ms(33));
    }
    sim.run(ms(600));
    (sim, sender, viewer.unwrap())
}

fn decoded(clip: &Clip, viewer: &Peer, options: &str) -> Vec<String> {
    let tools = Tools::new();
    tools.write_packets("out.rtp", viewer.rtp.iter().map(|packet| &packet.bytes));
    let (name, format) = if clip.h265 { ("h265", "hevc") } else { ("h264", "h264") };
    tools.run(&format!(
        "gst-launch-1.0 -q filesrc location=out.rtp ! application/x-rtp-stream,media=video,clock-rate=90000,payload=96,encoding-name={} \
         ! rtpstreamdepay ! rtp{name}depay ! video/x-{name},stream-format=byte-stream ! filesink location=out",
        name.to_uppercase()
    ));
    tools.pictures(&format!("{options} -f {format} -i out"))
}

/// An early viewer gets every picture, and a late one all from the next key frame, or from the last where a
/// backlog is kept, even on another node. They come in packets as a browser needs them.
#[track_caller]
fn is_carried(clip: &Clip, sender: &str, pack: Packer) {
    let mut cascade = Sim::new().prefetching(&trestle_conference::PrefetchBudget::new(1 << 20));
    (cascade.spread, cascade.cascaded) = (2, true);
    for (sim, joins, first) in [(Sim::new(), 0, 0), (Sim::new(), 10, 30), (cascade, 100, 90)] {
        let (mut sim, sender, viewer) = send_in(sim, clip, &format!("{sender}, nack"), pack, joins);
        assert!(sim[viewer].has_unbroken_numbers() && !sim[viewer].rtp.is_empty());
        assert_eq!(decoded(clip, &sim[viewer], ""), clip.pictures[first..], "joining at {joins}");
        assert_eq!(sim[sender].feedback(), []);

        let packets = Vec::from_iter(sim[viewer].rtp.iter().map(Received::rtp));
        let frames =
            Vec::from_iter(packets.chunk_by(|a, b| a.header.timestamp == b.header.timestamp));
        assert_eq!(frames.len(), FRAMES - first);
        // The first frames show what the sender's markers are worth.
        for frame in &frames[3..] {
            assert_eq!(frame.iter().position(|packet| packet.header.marker), Some(frame.len() - 1));
        }
        for payload in packets.iter().map(|packet| packet.payload).filter(|_| !clip.h265) {
            assert!(!payload.windows(3).any(|bytes| bytes == [0, 0, 1]), "a start code");
            assert!(
                matches!((payload[0] & 0x1F, payload[1] >> 6), (1..=24, _) | (28, ..=2)),
                "{:x?}",
                &payload[..2]
            );
        }
    }
}

#[test]
fn a_whole_access_unit_with_its_start_codes_as_one_unit() {
    let pack: Packer =
        |h265, units, feed| frame(feed, payloads(h265, &units.join(&START_CODE[..])));
    is_carried(&PLAIN, MODE_1, pack);
    is_carried(&HEVC, MODE_1, pack);
}

#[test]
fn a_start_code_before_every_unit() {
    is_carried(&PLAIN, MODE_1, |h265, units, feed| {
        frame(
            feed,
            units
                .iter()
                .flat_map(|nal| payloads(h265, &[&START_CODE, &nal[..]].concat()))
                .collect(),
        )
    });
}

#[test]
fn start_codes_inside_an_aggregation_packet() {
    is_carried(&PLAIN, MODE_1, |h265, units, feed| {
        let (sets, rest): (Vec<_>, Vec<_>) =
            units.iter().cloned().partition(|nal| matches!(kind(h265, nal), 7 | 8));
        let both = sets.join(&START_CODE[..]);
        let aggregate =
            (!sets.is_empty()).then(|| [&[0x78, 0, both.len() as u8], &both[..]].concat());
        frame(
            feed,
            aggregate.into_iter().chain(rest.iter().flat_map(|nal| payloads(h265, nal))).collect(),
        )
    });
}

fn base64(bytes: &[u8]) -> String {
    let octal = String::from_iter(bytes.iter().map(|byte| format!("\\{byte:o}")));
    String::from_utf8(Tools::new().run(&format!("printf '{octal}' | base64 -w0")).0).unwrap()
}

#[test]
fn parameter_sets_only_in_the_offer_and_after_start_codes() {
    let sets =
        PLAIN.access_units[0][..2].iter().map(|set| base64(&[&START_CODE, &set[..]].concat()));
    is_carried(
        &PLAIN,
        &format!("{MODE_1};sprop-parameter-sets={}", Vec::from_iter(sets).join(",")),
        |h265, units, feed| {
            properly(
                h265,
                &Vec::from_iter(
                    units.iter().filter(|nal| !matches!(kind(h265, nal), 7 | 8)).cloned(),
                ),
                feed,
            )
        },
    );
}

#[test]
fn an_offer_with_only_some_of_the_parameter_sets_and_those_out_of_date() {
    is_carried(
        &PLAIN,
        &format!("{MODE_1};sprop-parameter-sets=Z0IAH5WoPASaEAAAcIAAFfkIQA==,"),
        properly,
    );
    is_carried(&HEVC, "a=fmtp:96 sprop-pps=RAHBcrCcFApiQAAA", properly);
}

#[test]
fn parameter_sets_under_the_timestamp_of_the_picture_before() {
    is_carried(&PLAIN, MODE_1, |h265, units, feed| {
        let (sets, rest) =
            units.split_at(units.iter().take_while(|nal| matches!(kind(h265, nal), 7 | 8)).count());
        let sets = Vec::from_iter(sets.iter().map(|set| feed.packet(0, kind(h265, set) == 7, set)));
        [sets, properly(h265, rest, feed)].concat()
    });
}

#[test]
fn a_marker_on_every_unit() {
    is_carried(&SLICED, MODE_1, |h265, units, feed| {
        let mut packets = properly(h265, units, feed);
        for packet in
            packets.iter_mut().filter(|packet| packet[12] & 0x1F != 28 || packet[13] & 0x40 != 0)
        {
            packet[1] |= 0x80;
        }
        packets
    });
}

#[test]
fn no_marker_at_all() {
    is_carried(&PLAIN, MODE_1, |h265, units, feed| {
        let mut packets = properly(h265, units, feed);
        packets.iter_mut().for_each(|packet| packet[1] &= 0x7F);
        packets
    });
}

#[test]
fn units_in_a_single_fragment() {
    is_carried(&PLAIN, MODE_1, |h265, units, feed| {
        frame(feed, units.iter().flat_map(|nal| fragments(h265, nal)).collect())
    });
}

#[test]
fn fragments_from_a_camera_that_offered_mode_0() {
    is_carried(&PLAIN, "a=fmtp:96 packetization-mode=0", properly);
}

#[test]
fn h265_fragments_that_change_their_type_midway() {
    is_carried(&HEVC, MODE_1, |h265, units, feed| {
        let mut packets = properly(h265, units, feed);
        for packet in
            packets.iter_mut().filter(|packet| packet[12] >> 1 == 49 && packet[14] & 0x80 == 0)
        {
            packet[14] = packet[14] & 0x40 | 38;
        }
        packets
    });
}

#[test]
fn a_vendors_data_under_an_undefined_type() {
    is_carried(&PLAIN, MODE_1, |h265, units, feed| {
        let mut units = units.to_vec();
        units.insert(units.len() - 1, [&[0x1F][..], &[7; 20]].concat());
        [properly(h265, &units, feed), vec![feed.packet(0, false, &[0x1F; 20])]].concat()
    });
}

#[test]
fn the_size_is_read_from_any_sps_whatever_follows_it() {
    let reolink = [
        0x67, 0x64, 0, 0x33, 0xAC, 0x15, 0x14, 0xA0, 0xA0, 0x3D, 0xA1, 0, 0, 4, 0xF6, 0, 0, 0x63,
        0x38, 4, 4,
    ];
    let of_x264 = |parameters| Clip::encoded(false, parameters).access_units[0][0].clone();
    for (sps, size) in [
        (reolink.to_vec(), (640, 480)),
        (of_x264("cqm=jvt:crop-rect=0,0,2,8"), (174, 136)),
        (of_x264("tff=1"), (176, 144)),
    ] {
        let (mut sim, mut feed) = (Sim::new(), Feed::new(96, 7));
        let sender = sim.join(&line(&PLAIN, "sendonly", MODE_1));
        sim.send(
            sender,
            &frame(&mut feed, vec![sps, PLAIN.access_units[0][1].clone(), vec![0x65, 0x88]]),
        );
        let encoding = sim.source(sender).encodings.remove(0);
        assert_eq!(encoding.width.zip(encoding.height), Some(size));
    }
}

#[test]
fn a_late_viewer_starts_at_a_recovery_point_if_no_idr_picture_is_to_be_had() {
    for parameters in ["open-gop=1:bframes=2:b-adapt=0", "intra-refresh=1:bframes=0:ref=1"] {
        let clip = Clip::encoded(false, parameters);
        for (feedback, least) in [("", 55), ("ccm fir", 25)] {
            let (sim, _, viewer) = send(&clip, &format!("{MODE_1}, {feedback}"), properly, 10);
            assert_eq!(sim.slot(viewer).state, SlotState::Forwarding);
            // ffmpeg remarks on the references that any start inside a stream lacks.
            let pictures = decoded(&clip, &sim[viewer], "-v fatal");
            assert!(
                pictures.len() >= least && clip.pictures.ends_with(&pictures),
                "{parameters}: {}",
                pictures.len()
            );
        }
    }
}
