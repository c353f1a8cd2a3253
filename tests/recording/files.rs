//! What is in the files.

use std::collections::HashSet;
use std::f64::consts::TAU;
use std::net::UdpSocket;
use std::time::{Duration, Instant};

use super::*;

const OPUS: &str = "RTP/AVP 111\r\na=rtpmap:111 opus/48000/2\r\na=sendonly\r\n";

/// At 8 kHz, from the file's time zero.
fn sound(file: &Path) -> Vec<f64> {
    let arguments = "-af aresample=8000:async=1:first_pts=0,pan=mono|c0=c0 -f f64le -";
    let bytes = output_of("ffmpeg", file, arguments);
    bytes.as_chunks().0.iter().map(|sample| f64::from_le_bytes(*sample)).collect()
}

/// For each 10 ms, whether it holds this pitch.
fn holds(samples: &[f64], hertz: f64) -> Vec<bool> {
    let level = |stretch: &[f64]| {
        let turned =
            stretch.iter().zip(0..).map(|(it, n)| (it, TAU * hertz * f64::from(n) / 8000.0));
        let sum = |wave: fn(f64) -> f64| turned.clone().map(|(it, at)| it * wave(at)).sum::<f64>();
        f64::hypot(sum(f64::cos), sum(f64::sin)) / 40.0
    };
    samples.chunks_exact(80).map(|stretch| level(stretch) > 0.05).collect()
}

fn seconds_of(samples: &[f64], hertz: f64) -> f64 {
    holds(samples, hertz).iter().filter(|held| **held).count() as f64 / 100.0
}

/// The median of the seconds by which a beep follows its flash.
fn lag_of_sound(file: &Path) -> f64 {
    let onsets = |on: Vec<bool>| (1..on.len()).filter(move |at| on[*at] && !on[at - 1]);
    let light = output_of(
        "ffmpeg",
        file,
        "-vf scale=1:1 -fps_mode passthrough -enc_time_base 1/1000 -f rawvideo -pix_fmt gray -",
    );
    let (times, beeps) = (picture_times(file), holds(&sound(file), 400.0));
    let beeps = Vec::from_iter(onsets(beeps).map(|at| at as f64 / 100.0));
    let lag = |at: usize| {
        beeps
            .iter()
            .map(|beep| beep - times[at])
            .min_by(|a, b| a.abs().total_cmp(&b.abs()))
            .unwrap()
    };
    let mut lags = Vec::from_iter(onsets(light.iter().map(|it| *it > 128).collect()).map(lag));
    lags.sort_by(f64::total_cmp);
    lags[lags.len() / 2]
}

/// Passes datagrams on to a port of the bridge's in bursts, as a bad network does. Returns its own port.
fn jitter_towards(port: u16, gap: Duration) -> u16 {
    let socket = UdpSocket::bind(("127.0.0.1", free_port())).unwrap();
    let (own, start) = (socket.local_addr().unwrap().port(), Instant::now());
    socket.set_nonblocking(true).unwrap();
    std::thread::spawn(move || {
        while start.elapsed() < PATIENCE {
            std::thread::sleep(gap);
            let mut buffer = [0; 1500];
            while let Ok(len) = socket.recv(&mut buffer) {
                _ = socket.send_to(&buffer[..len], ("127.0.0.1", port));
            }
        }
    });
    own
}

fn phone(bridge: &Bridge, query: &str, hertz: u32) -> (String, Process) {
    let (leg, ports) =
        add_leg(bridge, query, &format!("m=audio {} RTP/AVP 0\r\na=sendonly\r\n", free_port()));
    let tone = format!("sine={hertz}:sample_rate=8000:samples_per_frame=160");
    let send = format!("-t 60 -c:a pcm_mulaw -f rtp rtp://127.0.0.1:{}", ports[0]);
    (leg, bridge.shell(&format!("ffmpeg -v error -re -f lavfi -i {tone} {send} >/dev/null")))
}

#[test]
fn those_present_and_those_who_come_have_a_file_each_and_are_all_in_the_film() {
    let (bridge, directory) = recorder(&[]);
    let (caller, _phone) = phone(&bridge, "name=..%2F..%2F%3Cb%3E", 1200);
    let (muted, _other) = phone(&bridge, "name=Muted", 2000);
    bridge.json("PATCH", &format!("{muted}/sources/0"), json!({"muted": true})).expect(200);
    let flash =
        "color=black:size=160x90:rate=25,drawbox=c=white:t=fill:enable=lt(mod(t\\,1)\\,0.19)";
    let beep = "aevalsrc=0.2*sin(2*PI*400*t)*lt(mod(t\\,1)\\,0.2):s=48000";
    let encode = "-t 8 -c:v libvpx -deadline realtime -g 25 -c:a libopus clip.webm";
    bridge
        .shell(&format!("ffmpeg -v error -f lavfi -i '{flash}' -f lavfi -i '{beep}' {encode}"))
        .succeeds();

    let id: Value = serde_json::from_str(&bridge.cli("recording start a")).unwrap();
    let (id, media) = (id["id"].as_str().unwrap(), format!("m=audio {} {OPUS}", free_port()));
    let ports = add_leg(&bridge, "name=Late", &(video(free_port(), "sendonly") + &media)).1;
    let send = |stream, number, port: u16| {
        format!("-map 0:{stream} -c copy -payload_type {number} -f rtp rtp://127.0.0.1:{port}")
    };
    let jittery = jitter_towards(ports[1], Duration::from_millis(170));
    let (picture, voice) = (send("v", 96, ports[0]), send("a", 111, jittery));
    let outputs = format!("{picture} {voice}?rtcpport={}", ports[1] + 1);
    let _late = bridge.shell(&format!("ffmpeg -v error -re -i clip.webm {outputs} >/dev/null"));
    await_files(&bridge, &format!("{RECORDINGS}/{id}"), 3, 4500);
    let recording: Value =
        serde_json::from_str(&bridge.cli(&format!("recording stop a {id}"))).unwrap();
    bridge.cli(&format!("recording fetch a {id} --output copy"));

    let stored = std::fs::read(bridge.path("copy/manifest.json")).unwrap();
    assert_eq!(serde_json::from_slice::<Value>(&stored).unwrap(), recording);
    let names =
        HashSet::from_iter(files_of(&recording).iter().map(|it| it["name"].as_str().unwrap()));
    assert_eq!(names, HashSet::from(["meeting.webm", "participant-1.webm", "participant-3.webm"]));
    assert_eq!(std::fs::read_dir(directory.path().join("a").join(id)).unwrap().count(), 4);
    let file = |participant: Value| {
        let entry =
            files_of(&recording).iter().find(|it| it["participant"] == participant).unwrap();
        let path = bridge.path("copy").join(entry["name"].as_str().unwrap());
        let length = output_of("ffprobe", &path, "-show_entries format=duration -of csv=p=0");
        let length: f64 = String::from_utf8(length).unwrap().trim().parse().unwrap();
        assert!((length * 1000.0 - entry["duration_ms"].as_f64().unwrap()).abs() < 2.0);
        assert_eq!((&entry["complete"], &entry["audio"]), (&json!(true), &json!("opus")));
        assert_eq!(entry["bytes"], path.metadata().unwrap().len());
        (path, entry)
    };
    let [(film, _), (late, shown), (call, entry)] =
        [json!(null), json!("Late"), json!("../../<b>")].map(file);
    assert_eq!((&entry["leg"], &entry["video"]), (&json!(id_of(&caller)), &json!(null)));
    assert_eq!([&shown["video"], &shown["height"]], [&json!("VP8"), &json!(90)]);

    let heard = |file: &Path| [400.0, 1200.0, 2000.0].map(|hertz| seconds_of(&sound(file), hertz));
    let (heard, lags) =
        ([&film, &late, &call].map(|it| heard(it)), [&film, &late].map(|it| lag_of_sound(it)));
    eprintln!("{heard:?} s of each voice, which lags by {lags:.3?} s");
    let voices = heard.map(|seconds| {
        seconds.map(|it| {
            if it > 0.5 {
                "yes"
            } else if it < 0.05 {
                "no"
            } else {
                "?"
            }
        })
    });
    assert_eq!(voices, [["yes", "yes", "no"], ["yes", "no", "no"], ["no", "yes", "no"]]);
    assert!(lags.iter().all(|lag| lag.abs() <= 0.04) && picture_times(&film).len() >= 100);
}

#[test]
fn a_change_of_codec_begins_a_new_part_of_the_film_and_a_screen_has_its_own_file() {
    let (bridge, directory) = recorder(&[]);
    let (recording, _camera) = (start(&bridge), camera(&bridge));
    await_files(&bridge, &recording, 2, 500);
    let slides = "RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\na=fmtp:96 packetization-mode=1\r\na=content:slides\r\na=sendonly\r\n";
    let port = add_leg(&bridge, "", &format!("m=video {} {slides}", free_port())).1[0];
    let encode = "-t 60 -c:v libx264 -preset ultrafast -tune zerolatency -g 10 -pkt_size 1200";
    let _screen = bridge.shell(&format!(
        "ffmpeg -v error -re -f lavfi -i testsrc2=size=160x120:rate=10 {encode} -f rtp rtp://127.0.0.1:{port} >/dev/null"
    ));
    await_files(&bridge, &recording, 4, 1000);
    let stopped = stop(&bridge, &recording);
    let summary = |file: &Value| {
        format!("{} {} {}", file["name"], file["kind"], file["video"]).replace('"', "")
    };
    let expected = [
        "meeting.webm meeting VP8",
        "meeting-part2.mkv meeting H264",
        "participant-1.webm participant VP8",
        "screen-2.mkv screen H264",
    ];
    assert_eq!(
        HashSet::from_iter(files_of(&stopped).iter().map(summary)),
        HashSet::from(expected.map(String::from))
    );
    for file in files_of(&stopped) {
        let path = folder_of(directory.path(), &recording).join(file["name"].as_str().unwrap());
        assert!(picture_times(&path).len() >= 9, "{file}");
    }
}
