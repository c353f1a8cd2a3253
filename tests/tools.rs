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

/// Both players, told nothing but the written file, decode what the printed command sends.
fn both_players_show(codec: &str) {
    let bridge = Bridge::start();
    let printed = bridge.cli(&format!("leg add-sender a --codec {codec}"));
    let command = printed.split_once("\nffmpeg").unwrap().1.trim_end();
    let _sender = bridge.shell(&format!("ffmpeg -v error {command} >/dev/null"));
    let hint = bridge.cli("leg add-receiver a --sdp gstreamer.sdp");
    assert!(hint.contains(&format!(" in {codec}.")), "{hint}");
    bridge.cli("leg add-receiver a --sdp ffmpeg.sdp");

    let pipeline = hint.lines().find_map(|line| line.strip_prefix("#   ")).unwrap();
    let to_file = "videoscale ! video/x-raw,format=I420,width=320,height=180 \
                   ! identity eos-after=21 ! filesink location=gstreamer.yuv";
    let players = [
        "ffmpeg -v fatal -protocol_whitelist file,udp,rtp -i ffmpeg.sdp -frames:v 20 \
         -fps_mode passthrough -s 320x180 -f rawvideo ffmpeg.yuv"
            .to_owned(),
        pipeline.replace("autovideosink", to_file) + " >/dev/null",
    ];
    players.map(|line| bridge.shell(&line)).iter_mut().for_each(Process::succeeds);
    for file in ["ffmpeg.yuv", "gstreamer.yuv"] {
        let different = pictures(&bridge, file).into_iter().collect::<HashSet<_>>().len();
        assert!(different >= 20, "{different} pictures of {codec} in {file}");
    }
}

#[test]
fn a_receiver_watches_h264() {
    both_players_show("H264");
}

#[test]
fn a_receiver_watches_h265() {
    both_players_show("H265");
}

#[test]
fn a_receiver_watches_h263_in_each_payload_format() {
    ["H263-2000", "H263-1998", "H263"].into_iter().for_each(both_players_show);
}

#[test]
fn a_receiver_watches_mpeg4() {
    both_players_show("MP4V-ES");
}

#[test]
fn a_receiver_watches_h261() {
    both_players_show("H261");
}

#[test]
fn a_receiver_takes_the_format_of_a_live_sender_and_names_those_that_it_misses() {
    let bridge = Bridge::start();
    let add = |flags: &str| {
        let printed = bridge.cli(&format!("leg add-receiver a{flags}"));
        printed + &std::fs::read_to_string(bridge.path("receiver.sdp")).unwrap()
    };
    let alone = add("");
    assert!(alone.contains("96 VP8/90000") && alone.contains("Nobody sends"), "{alone}");

    bridge.cli("leg add-sender a");
    bridge.cli("leg add-sender a");
    let printed = bridge.cli("leg add-sender a --codec h.264");
    let before = add("");
    assert!(before.contains("96 VP8/90000") && before.contains("--codec H264"), "{before}");

    let command = printed.split_once("\nffmpeg").unwrap().1.trim_end();
    let _sender = bridge.shell(&format!("ffmpeg -v error {command} >/dev/null"));
    eventually("it is live", || bridge.cli("leg list a").contains("\"live\": true").then_some(()));
    let live = add("");
    assert!(live.contains("96 H264/90000") && live.contains("--codec VP8"), "{live}");
    assert!(add(" --codec vp8").contains("96 VP8/90000"));
}

#[test]
fn the_tools_keep_to_the_formats_that_the_conference_carries() {
    let bridge = Bridge::start();
    bridge.cli("conference create b --video-codecs H264");
    for command in ["add-sender", "add-receiver"] {
        for (codec, why) in
            [("VP8", "carries [\"H264\"], and not VP8"), ("AV1", "one of VP8, H264")]
        {
            let output = bridge.cli_may_fail(&format!("leg {command} b --audio --codec {codec}"));
            let said = String::from_utf8_lossy(&output.stderr);
            assert!(!output.status.success() && said.contains(why), "{said}");
        }
    }
    assert_eq!(bridge.cli("leg list b").trim(), "[]");
    assert!(bridge.cli("leg add-receiver b").contains(" in H264."));
    assert!(bridge.cli("leg add-sender b").contains("libx264"));
}

#[test]
fn the_printed_gstreamer_pipeline_plays_both_video_and_audio() {
    let bridge = Bridge::start();
    let printed = bridge.cli("leg add-sender a --audio");
    let command = printed.split_once("\nffmpeg").unwrap().1.trim_end();
    let _sender = bridge.shell(&format!("ffmpeg -v error {command} >/dev/null"));
    let hint = bridge.cli("leg add-receiver a --audio");
    let pipeline = hint.lines().find_map(|line| line.strip_prefix("#   ")).unwrap();
    let to_files = pipeline
        .replace("autovideosink", "filesink location=video")
        .replace("autoaudiosink", "filesink location=audio");
    let _player = bridge.shell(&format!("{to_files} >/dev/null"));
    let has = |file, bytes| bridge.path(file).metadata().is_ok_and(|file| file.len() > bytes);
    let (ten_pictures, a_second) = (10 * 640 * 360 * 3 / 2, 48_000 * 2);
    eventually("both play", || {
        (has("video", ten_pictures) && has("audio", a_second)).then_some(())
    });
}
