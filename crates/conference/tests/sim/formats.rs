//! The video formats besides VP8, as ffmpeg and GStreamer send them.
//!
//! Two senders are switched into one slot. GStreamer unpacks what comes out and ffmpeg decodes it, and
//! every picture must be one that a sender made, to the last bit.

use std::collections::HashSet;
use std::os::unix::net::UnixDatagram;

use trestle_conference::negotiate::{self, Rights};
use trestle_conference::{Metric, VideoCodecs};
use trestle_endpoint::capture::Captured;

use crate::support::*;

const FRAMES: usize = 150;

struct Format {
    /// ffmpeg's options for the encoder, and for the packets.
    encoder: &'static str,
    packets: &'static str,
    /// A GStreamer pipeline that packs these clips instead.
    payloader: Option<&'static str>,
    payloaded: &'static [&'static str],
    /// What the receiver offers, and how it unpacks that into what.
    rtpmap: &'static str,
    depayloader: &'static str,
    stream: &'static str,
}

const H264: Format = Format {
    encoder: "libx264 -profile:v baseline -tune zerolatency",
    packets: "",
    payloader: None,
    payloaded: &["b.nut"],
    rtpmap: "H264/90000\na=fmtp:96 packetization-mode=1;profile-level-id=64001f",
    depayloader: "rtph264depay ! video/x-h264,stream-format=byte-stream",
    stream: "h264",
};

const H265: Format = Format {
    encoder: "libx265 -x265-params log-level=none:pools=1:open-gop=0:bframes=0",
    rtpmap: "H265/90000",
    depayloader: "rtph265depay ! video/x-h265,stream-format=byte-stream",
    stream: "hevc",
    ..H264
};

/// The m-line and the packets of a clip, as ffmpeg sends it.
fn sent_by_ffmpeg(tools: &Tools, clip: &str, options: &str) -> (String, Vec<Vec<u8>>) {
    // Unlike UDP, this makes ffmpeg wait for a reader that is slow, and loses nothing.
    let path = tools.path(&format!("{clip}.socket"));
    let socket = UnixDatagram::bind(&path).unwrap();
    let receive = || {
        let mut buffer = [0; 2000];
        std::iter::from_fn(|| {
            socket.recv(&mut buffer).ok().filter(|len| *len > 0).map(|len| buffer[..len].to_vec())
        })
        .collect()
    };
    std::thread::scope(|scope| {
        let receiver = scope.spawn(receive);
        let line = format!(
            "ffmpeg -v error -i {clip} -c copy -strict experimental -rtpflags skip_rtcp{options} -f rtp -packetsize 1200 -type datagram unix:{clip}.socket"
        );
        let sdp = std::panic::catch_unwind(|| tools.run(&line).0);
        UnixDatagram::unbound().unwrap().send_to(&[], &path).unwrap();
        let sdp = String::from_utf8(sdp.unwrap()).unwrap().replace("m=video 0 ", "m=video 5000 ");
        (sdp[sdp.find("m=video").unwrap()..].trim_end().to_owned(), receiver.join().unwrap())
    })
}

/// Returns how many pictures were decoded. The receiver's cap changes too, if it is `thinned`.
fn switch_between_two(format: &Format, thinned: bool) -> usize {
    let (tools, mut sim) = (Tools::new(), Sim::new());
    let receiver =
        sim.join(&format!("m=video 5000 RTP/AVP 96\na=recvonly\na=rtpmap:96 {}\n", format.rtpmap));
    sim[receiver].assembles = false;
    let clips = [("a.nut", "testsrc2=s=176x144"), ("b.nut", "testsrc=s=352x288")];
    let senders = clips.map(|(clip, pattern)| {
        let encoder = format.encoder;
        tools.run(&format!("ffmpeg -v error -f lavfi -i {pattern}:r=30 -frames:v {FRAMES} -pix_fmt yuv420p -g 12 -b:v 300k -c:v {encoder} {clip}"));
        let (media, packets) = match format.payloader.filter(|_| format.payloaded.contains(&clip)) {
            None => sent_by_ffmpeg(&tools, clip, format.packets),
            Some(payloader) => {
                // No demuxer of GStreamer's knows H.261, so that comes in a file for each picture.
                let (files, source) = match format.stream {
                    "h261" => ("-f image2 -start_number 0 %d.h261", "multifilesrc location=%d.h261 caps=video/x-h261"),
                    _ => ("b.mkv", "filesrc location=b.mkv ! matroskademux"),
                };
                tools.run(&format!("ffmpeg -y -v error -i {clip} -c copy {files}; gst-launch-1.0 -q {source} ! {payloader} pt=96 mtu=1200 ! rtpstreampay ! filesink location=b.rtp"));
                (format!("m=video 5000 RTP/AVP 96\na=rtpmap:96 {}", format.rtpmap), tools.read_packets("b.rtp"))
            }
        };
        let sender = sim.join(&format!("{media}\na=sendonly\n"));
        // Pictures from files of their own all have the first one's time.
        let first = &packets[0];
        let frames = packets.split_inclusive(|packet| packet[1] & 0x80 != 0).zip(0..);
        let timed = frames.flat_map(|(frame, n)| frame.iter().map(move |bytes| {
            let mut bytes = bytes.clone();
            if bytes[4..8] == first[4..8] {
                bytes[4..8].copy_from_slice(&u32::from_be_bytes(first[4..8].try_into().unwrap()).wrapping_add(3000 * n).to_be_bytes());
            }
            Captured { at: ms(10) + ms(1000) * n / 30, bytes }
        }));
        sim[sender].script = timed.collect();
        (sender, HashSet::<_>::from_iter(tools.pictures(&format!("-i {clip}"))))
    });
    for turn in 0..7 {
        sim.pin(receiver, senders[turn % 2].0);
        for _ in 0..3 {
            let cap = thinned.then(|| sim.rng.u8(..2));
            sim.cap_layer(receiver, cap);
            sim.run(ms(250));
        }
        assert!(sim.slot(receiver).height.is_none_or(|height| height == [144, 288][turn % 2]));
    }
    assert_eq!(sim.count(Metric::Dropped(DropReason::Malformed)), 0);
    assert!(
        sim[receiver]
            .rtp
            .windows(2)
            .all(|pair| pair[1].number() == pair[0].number().wrapping_add(1))
    );

    tools.write_packets("out.rtp", sim[receiver].rtp.iter().map(|packet| &packet.bytes));
    let (Format { depayloader, stream, .. }, name) =
        (format, format.rtpmap.split('/').next().unwrap());
    let caps = format!(
        "application/x-rtp-stream,media=video,clock-rate=90000,payload=96,encoding-name={name}"
    );
    tools.run(&format!("gst-launch-1.0 -q filesrc location=out.rtp ! {caps} ! rtpstreamdepay ! {depayloader} ! filesink location=out"));
    let shown = tools.pictures(&format!("-f {stream} -i out"));
    let origins: Vec<_> = shown
        .iter()
        .map(|picture| senders.iter().position(|(_, own)| own.contains(picture)))
        .collect();
    assert_eq!(
        origins.chunk_by(|a, b| a == b).map(|run| run[0]).collect::<Vec<_>>(),
        [0, 1, 0, 1, 0, 1, 0].map(Some)
    );
    shown.len()
}

fn switches_cleanly(format: &Format) {
    let shown = switch_between_two(format, false);
    assert!(shown >= FRAMES * 9 / 10, "{shown}");
}

#[test]
fn h264_with_its_parameter_sets_in_the_stream() {
    switches_cleanly(&Format { packets: " -bsf:v dump_extra", ..H264 });
}

#[test]
fn h264_with_its_parameter_sets_only_in_the_offer_or_now_and_then() {
    switches_cleanly(&Format { payloader: Some("rtph264pay config-interval=3"), ..H264 });
}

#[test]
fn h264_in_packetization_mode_0() {
    let encoder = "libx264 -profile:v baseline -tune zerolatency -x264-params slice-max-size=900";
    switches_cleanly(&Format {
        encoder,
        packets: "+h264_mode0",
        rtpmap: "H264/90000\na=fmtp:96 profile-level-id=42801f",
        ..H264
    });
}

#[test]
fn h264_high_profile_with_b_frames_of_which_those_that_nothing_refers_to_can_go() {
    let format = Format {
        encoder: "libx264 -x264-params aud=1:b-adapt=0:bframes=3",
        payloader: Some("rtph264pay config-interval=3 aggregate-mode=zero-latency"),
        ..H264
    };
    let (whole, thinned) = (switch_between_two(&format, false), switch_between_two(&format, true));
    assert!(whole >= FRAMES * 9 / 10 && thinned < whole * 9 / 10, "{whole} and {thinned}");
}

#[test]
fn h265() {
    switches_cleanly(&Format { payloader: Some("rtph265pay config-interval=3"), ..H265 });
}

#[test]
fn h265_with_open_groups_and_two_temporal_layers() {
    let format = Format {
        encoder: "libx265 -x265-params log-level=none:pools=1:b-adapt=0:bframes=3:temporal-layers=1",
        ..H265
    };
    let (whole, thinned) = (switch_between_two(&format, false), switch_between_two(&format, true));
    assert!(whole >= FRAMES * 3 / 4 && thinned < whole * 9 / 10, "{whole} and {thinned}");
}

#[test]
fn h263_plus() {
    switches_cleanly(&Format {
        encoder: "h263p",
        rtpmap: "H263-1998/90000",
        depayloader: "rtph263pdepay",
        stream: "h263",
        ..H264
    });
}

#[test]
fn h263() {
    switches_cleanly(&Format {
        encoder: "h263 -ps 700",
        packets: "+rfc2190",
        rtpmap: "H263/90000",
        depayloader: "rtph263depay",
        stream: "h263",
        ..H264
    });
}

#[test]
fn h261() {
    switches_cleanly(&Format {
        encoder: "h261 -qmin 12",
        // ffmpeg would send the header of its key frames alone, which GStreamer takes for no start.
        payloader: Some("rtph261pay"),
        payloaded: &["a.nut", "b.nut"],
        rtpmap: "H261/90000",
        depayloader: "rtph261depay",
        stream: "h261",
        ..H264
    });
}

#[test]
fn mpeg_4_visual() {
    switches_cleanly(&Format {
        encoder: "mpeg4",
        payloader: Some("rtpmp4vpay config-interval=-1"),
        rtpmap: "MP4V-ES/90000",
        depayloader: "rtpmp4vdepay",
        stream: "m4v",
        ..H264
    });
}

#[test]
fn an_answer_follows_the_conferences_order_and_echoes_only_what_the_peer_can_decode() {
    let media = "m=video 5000 RTP/AVP 96 97 98 34\na=rtpmap:96 VP8/90000\na=rtpmap:97 h264/90000\na=rtpmap:98 H264/90000\n\
        a=fmtp:97 profile-level-id=42e01f; packetization-mode=1;sprop-parameter-sets=Z0LgHw==,aM4=\na=fmtp:98 packetization-mode=2\na=fmtp:34 CIF=1\n";
    let answer = |names: &[&str]| {
        let codecs = VideoCodecs::from_names(names.iter().copied()).unwrap();
        let agreement = negotiate::Answerer::new(Rights::ALL, codecs).answer(
            &offer(media),
            None,
            &mut fastrand::Rng::with_seed(1),
        )?;
        let formats = agreement.answer.media[0].formats.iter();
        Ok::<_, negotiate::Refusal>(Vec::from_iter(
            formats.map(|format| (format.payload_type, format.parameters.clone())),
        ))
    };
    let expected =
        [(34, "CIF=1".to_owned()), (97, "profile-level-id=42e01f;packetization-mode=1".to_owned())];
    assert_eq!(answer(&["h263", "H264"]).unwrap(), expected);
    assert!(answer(&["H265"]).unwrap_err().0.ends_with("this conference carries H265/90000"));
    assert!(VideoCodecs::from_names(["AV1"]).unwrap_err().contains("is not one of VP8, H264"));
}
