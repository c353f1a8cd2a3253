//! The CLI, with ffmpeg sending and ffmpeg and GStreamer receiving.

use std::collections::HashSet;

use crate::support::*;

const FRAME_BYTES: usize = 320 * 180 * 3 / 2;

fn pictures(bridge: &Bridge, file: &str) -> Vec<Vec<u8>> {
    std::fs::read(bridge.path(file))
        .unwrap()
        .chunks_exact(FRAME_BYTES)
        .map(<[u8]>::to_vec)
        .collect()
}

#[test]
fn ffmpeg_and_gstreamer_decode_the_very_pictures_that_ffmpeg_sent() {
    let bridge = Bridge::start();
    let ffmpeg = "ffmpeg -v error";
    let encode = "-f lavfi -i testsrc2=size=320x180:rate=30 -t 4 -c:v libvpx -deadline realtime -b:v 1M -g 15";
    bridge.shell(&format!("{ffmpeg} {encode} clip.ivf")).succeeds();
    bridge.shell(&format!("{ffmpeg} -i clip.ivf -f rawvideo sent.yuv")).succeeds();

    bridge.cli("leg add-receiver a --sdp ffmpeg.sdp");
    bridge.cli("leg add-receiver a --sdp gstreamer.sdp");
    let printed = bridge.cli("leg add-sender a");
    let url = printed.split('\'').nth(1).unwrap();
    // With ffmpeg's own packet size, which outgrows the MTU once the bridge names the source in it.
    let _sender = bridge.shell(&format!(
        "{ffmpeg} -re -stream_loop 10 -i clip.ivf -c copy -f rtp {url} >/dev/null"
    ));
    let receivers = [
        format!("{ffmpeg} -v fatal -protocol_whitelist file,udp,rtp -i ffmpeg.sdp -frames:v 60 -fps_mode passthrough -f rawvideo ffmpeg.yuv"),
        "gst-launch-1.0 -q filesrc location=gstreamer.sdp ! sdpdemux ! rtpvp8depay wait-for-keyframe=true ! vp8dec \
         ! video/x-raw,format=I420 ! identity eos-after=61 ! filesink location=gstreamer.yuv".to_owned(),
    ];
    receivers.map(|line| bridge.shell(&line)).iter_mut().for_each(Process::succeeds);

    let sent = pictures(&bridge, "sent.yuv");
    for file in ["ffmpeg.yuv", "gstreamer.yuv"] {
        let got = pictures(&bridge, file);
        assert_eq!(got.iter().collect::<HashSet<_>>().len(), 60, "{file}");
        assert!(got.iter().all(|picture| sent.contains(picture)), "{file}");
    }
    assert!(bridge.log().contains("-pkt_size 1200"));
}

#[test]
fn the_printed_ffmpeg_command_sends_video_and_audio_that_the_written_file_receives() {
    let bridge = Bridge::start();
    let printed = bridge.cli("leg add-sender a --audio");
    let command = printed.split_once("\nffmpeg").unwrap().1.trim_end();
    let _sender = bridge.shell(&format!("ffmpeg -v error {command} >/dev/null"));
    bridge.cli("leg add-receiver a --audio");
    let receive = "-protocol_whitelist file,udp,rtp -i receiver.sdp -t 2 -f s16le -ac 1 tone.pcm -t 2 -s 320x180 -f rawvideo got.yuv";
    bridge.shell(&format!("ffmpeg -v fatal {receive}")).succeeds();

    // Video starts at the next key frame, up to a second after the audio.
    assert!(pictures(&bridge, "got.yuv").iter().collect::<HashSet<_>>().len() >= 25);
    let bytes = std::fs::read(bridge.path("tone.pcm")).unwrap();
    let samples: Vec<_> = bytes
        .as_chunks()
        .0
        .iter()
        .rev()
        .take(24_000)
        .map(|pair| i16::from_le_bytes(*pair))
        .collect();
    let cycles = samples.windows(2).filter(|pair| pair[0] < 0 && pair[1] >= 0).count();
    assert!(cycles.abs_diff(220) < 10, "{cycles} cycles in half a second of 440 Hz");
}

#[test]
fn the_cli_mirrors_the_api() {
    let bridge = Bridge::start();
    let json = |arguments: &str| serde_json::from_str::<Value>(&bridge.cli(arguments)).unwrap();
    assert_eq!(json("conference create b --rate-policy slowest")["rate_policy"], "slowest");
    assert_eq!(json("conference update b --min-sender-bitrate 7"), json("conference show b"));
    let flags = "--report-estimator tfrc --min-estimate 1 --max-estimate 2 --playout-delay-ms 3 --adaptive-key-frames false";
    let changed = json(&format!("conference update b {flags}"));
    let fields = [
        "report_estimator",
        "min_estimate",
        "max_estimate",
        "playout_delay_ms",
        "adaptive_key_frames",
    ];
    assert_eq!(json!(fields.map(|field| &changed[field])), json!(["tfrc", 1, 2, 3, false]));
    bridge.cli("conference delete a");
    assert_eq!(json("conference list")[0]["min_sender_bitrate"], 7);

    std::fs::write(bridge.path("offer.sdp"), offer([127, 0, 0, 1].into(), &video(9, "sendrecv")))
        .unwrap();
    assert!(bridge.cli("leg add b --offer offer.sdp").starts_with("v=0\r\n"));
    let leg = json("leg list b")[0]["id"].as_str().unwrap().to_owned();
    assert!(
        bridge.cli(&format!("leg renegotiate b {leg} --offer offer.sdp")).contains(" 2 IN IP4")
    );
    assert_eq!(
        json(&format!("leg update b {leg} --max-temporal-layer 1"))["max_temporal_layer"],
        1
    );
    assert_eq!(
        json(&format!("leg update b {leg} --max-temporal-layer none"))["max_temporal_layer"],
        Value::Null
    );
    assert_eq!(
        json(&format!("leg update-slot b {leg} 0 --max-height 180")),
        json(&format!("leg show b {leg}"))
    );
    bridge.cli(&format!("leg key-frame b {leg}"));
    bridge.cli(&format!("leg delete b {leg}"));
    assert_eq!(json("leg list b"), json!([]));
}
