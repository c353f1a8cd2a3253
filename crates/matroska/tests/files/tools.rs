//! ffmpeg as a sender and as a player, and GStreamer as a player.

use std::process::Command;

use trestle_wire::payload::Codec;
use trestle_wire::rtp::Packet;

/// The output of a command, which must succeed without complaint.
pub(crate) fn run(line: &str) -> Vec<u8> {
    let mut words = line.split_whitespace();
    let output = Command::new(words.next().unwrap()).args(words).output().unwrap();
    let complaints = String::from_utf8_lossy(&output.stderr).into_owned();
    assert!(output.status.success() && complaints.is_empty(), "{line}: {complaints}");
    output.stdout
}

fn lines(output: Vec<u8>) -> Vec<String> {
    let text = String::from_utf8(output).unwrap();
    text.lines().filter(|line| !line.is_empty() && !line.starts_with('#')).map(Into::into).collect()
}

/// Options that hash each picture as it was decoded.
const HASHES: &str = "-an -fps_mode passthrough -enc_time_base 1/1000 -autoscale 0 -f framemd5 -";

fn hashes(output: Vec<u8>) -> Vec<String> {
    lines(output).iter().map(|line| line.rsplit(' ').next().unwrap().into()).collect()
}

/// A hash of each picture. `input` is a file, with any options for reading it.
pub(crate) fn pictures(input: &str) -> Vec<String> {
    hashes(run(&format!("ffmpeg -v error -threads 1 {input} {HASHES}")))
}

/// The sound at 8 kHz, one packet after another whatever their times.
pub(crate) fn samples(input: &str) -> Vec<i16> {
    let bytes = run(&format!("ffmpeg -v error {input} -vn -ac 1 -ar 8000 -f s16le -"));
    bytes.chunks_exact(2).map(|pair| i16::from_le_bytes([pair[0], pair[1]])).collect()
}

/// When, in seconds, the sound gets loud after a quiet half second.
pub(crate) fn beeps(samples: &[i16]) -> Vec<f64> {
    let (mut beeps, mut quiet_from) = (Vec::new(), 0);
    for (at, _) in samples.iter().enumerate().filter(|(_, it)| it.unsigned_abs() > 1000) {
        beeps.extend((at >= quiet_from).then_some(at as f64 / 8000.0));
        quiet_from = at + 4000;
    }
    beeps
}

pub(crate) fn probe(file: &str, options: &str) -> Vec<String> {
    lines(run(&format!("ffprobe -v fatal {options} -of csv=p=0 {file}")))
}

/// The time and size of each block of the track `a` or `v`.
pub(crate) fn blocks(file: &str, track: &str) -> Vec<(f64, usize)> {
    let rows = probe(file, &format!("-select_streams {track} -show_entries packet=pts_time,size"));
    let fields = rows.iter().map(|row| Vec::from_iter(row.split(',')));
    fields.map(|fields| (fields[0].parse().unwrap(), fields[1].parse().unwrap())).collect()
}

/// How many pictures GStreamer decodes as it plays the file to its end.
pub(crate) fn gstreamer_pictures(file: &str) -> usize {
    let log = run(&format!(
        "timeout 60 gst-launch-1.0 -v filesrc location={file} ! matroskademux name=file \
         file.video_0 ! queue ! decodebin ! fakesink silent=false \
         file.audio_0 ! queue ! opusdec ! fakesink async=false"
    ));
    lines(log).iter().filter(|line| line.contains("last-message = chain")).count()
}

/// An RTP packet without its numbers.
#[derive(Clone)]
pub(crate) struct Piece {
    /// From the clip's first timestamp.
    pub(crate) ticks: i32,
    pub(crate) marker: bool,
    pub(crate) payload: Vec<u8>,
}

/// What ffmpeg's encoder and packetizer make of a source.
#[derive(Clone)]
pub(crate) struct Clip {
    pub(crate) codec: Codec,
    pub(crate) pieces: Vec<Piece>,
    pub(crate) pictures: Vec<String>,
}

/// Clips are 25 frames a second with a key frame each second.
pub(crate) const VP8: &str = "libvpx -deadline realtime -cpu-used -8 -keyint_min 25";
pub(crate) const H264: &str = "libx264 -preset ultrafast";

impl Clip {
    pub(crate) fn video(codec: Codec, size: &str, seconds: u32, encoder: &str) -> Self {
        Self::packed(codec, &format!("testsrc2=s={size}:r=25:d={seconds}"), encoder, "")
    }

    pub(crate) fn packed(codec: Codec, source: &str, encoder: &str, packetizer: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let [rtp, original] = ["rtp", "original.nut"].map(|name| folder.path().join(name));
        let encoder = format!("-g 25 -threads 1 -c {encoder}");
        run(&format!(
            "ffmpeg -v error -f lavfi -i {source} {encoder} {} {encoder} -strict experimental \
             -ssrc 1414681427 -packetsize 700 -rtpflags skip_rtcp{packetizer} -f rtp {}",
            original.display(),
            rtp.display()
        ));
        // Only their SSRC, which spells this, shows where the packets in the file begin.
        let bytes = std::fs::read(rtp).unwrap();
        let starts = (0..bytes.len()).filter(|at| bytes.get(at + 8..at + 12) == Some(b"TRSS"));
        let bounds = Vec::from_iter(starts.chain([bytes.len()]));
        let first = Packet::parse(&bytes).unwrap().header.timestamp;
        let pieces = bounds.windows(2).map(|at| {
            let Packet { header, payload, .. } = Packet::parse(&bytes[at[0]..at[1]]).unwrap();
            let ticks = header.timestamp.wrapping_sub(first) as i32;
            Piece { ticks, marker: header.marker, payload: payload.to_vec() }
        });
        let pictures = match codec {
            Codec::Opus => Vec::new(),
            // The decoder of H.261 always says that the first frame is no key frame.
            Codec::H261 => pictures(&format!("-v fatal -i {}", original.display())),
            _ => pictures(&format!("-i {}", original.display())),
        };
        Self { codec, pieces: pieces.collect(), pictures }
    }

    /// A tone of 100 ms, in packets of 20 ms that are coded to follow silence.
    pub(crate) fn beep() -> Self {
        let source = "sine=f=1000:r=48000:d=0.1,adelay=100";
        let mut clip = Self::packed(Codec::Opus, source, "libopus -application lowdelay", "");
        clip.pieces.drain(..5);
        clip
    }
}
