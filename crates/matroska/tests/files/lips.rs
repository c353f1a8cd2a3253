//! Sound and picture stay together through all that a long call does to them.
//!
//! Every two seconds there is a beep and a marked frame. The beep is found in the sound as ffmpeg decodes
//! it, without regard to the times of its packets, and the frame by its size.

use trestle_wire::payload::{Codec, Kind};

use crate::call::{BEEP, Call, EPOCH, both};
use crate::tools::*;

const MARKED_LEN: usize = 999;

/// One of the sender's clocks, and the path of its packets.
struct Track {
    codec: Codec,
    drift: f64,
    delay: f64,
    /// Its timestamps jump by each of [`JUMPS`] in turn, this many seconds apart.
    jumps_every: f64,
}

const JUMPS: [f64; 6] = [7200.0, -0.7, 0.4, -9000.0, 3.0, -2.5];

impl Track {
    fn timestamp(&self, time: f64) -> u32 {
        let jumps: f64 = JUMPS.iter().cycle().take((time / self.jumps_every) as usize).sum();
        ((time * (1.0 + self.drift) + jumps) * f64::from(self.codec.clock_rate())).round() as i64
            as u32
    }

    /// When it captures, so many times a second by its own clock.
    fn instants(&self, rate: u32, seconds: u32) -> impl Iterator<Item = (u32, f64)> {
        (0..rate * seconds)
            .map(move |at| (at, f64::from(at) / f64::from(rate) / (1.0 + self.drift)))
    }

    /// With jitter, 3% retransmitted, and 0.3% lost unless it is `spared`.
    fn send(
        &self,
        call: &mut Call,
        time: f64,
        payload: &[u8],
        spared: bool,
        random: &mut fastrand::Rng,
    ) {
        let resent = if random.f64() < 0.03 && time > 0.0 { 0.25 } else { 0.0 };
        let arrives = time + self.delay + random.f64() * 0.015 + resent;
        call.send(self.codec, arrives, self.timestamp(time), payload);
        if random.f64() < 0.003 && !spared {
            call.packets.pop();
        }
    }
}

/// Each marked frame's or beep's time in the file, less its true time.
fn errors(found: &[f64], truth: &[f64], start: f64) -> Vec<(f64, f64)> {
    let nearest =
        |time: f64| truth[truth.partition_point(|it| *it < time - 1.0).min(truth.len() - 1)];
    found.iter().map(|time| (time + start, time + start - nearest(time + start))).collect()
}

/// The greatest distance between sound and picture, in seconds.
fn worst_offset(seconds: u32, audio: &Track, video: &Track, reports_from: u32) -> f64 {
    let (mut call, random) = (Call::default(), &mut fastrand::Rng::with_seed(3));
    let (mut beeped, mut marked, mut in_beep) = (Vec::new(), Vec::new(), 0..0);
    for (index, time) in audio.instants(50, seconds) {
        let (muted, in_dtx) = ((200.0..390.0).contains(&(time % 700.0)), time % 60.0 > 30.0);
        let begins = (1.0..1.02).contains(&(time % 2.0)) && in_beep.is_empty();
        if begins && !muted {
            beeped.push(time);
            in_beep = 0..BEEP.pieces.len();
        }
        if let Some(piece) = in_beep.next() {
            audio.send(&mut call, time, &BEEP.pieces[piece].payload, piece == 0, random);
        } else if !muted && (!in_dtx || index % 20 == 0) {
            audio.send(&mut call, time, &Codec::Opus.silence(false).unwrap(), false, random);
        }
    }
    let clips = ["16x16", "32x32"].map(|size| {
        // A key frame each second, and every frame in one packet.
        Clip::packed(Codec::Vp8, &format!("color=s={size}:r=25:d=1"), VP8, "")
    });
    for (index, time) in video.instants(10, seconds) {
        let mut payload =
            clips[index as usize / 470 % 2].pieces[index as usize % 10].payload.clone();
        // Without a picture id, since the clip's would repeat.
        payload.splice(..4, [0x10]);
        if (300.0..480.0).contains(&(time % 1100.0)) {
            continue;
        }
        if (1.0..1.1).contains(&(time % 2.0)) {
            marked.push(time);
            payload.resize(1 + MARKED_LEN, 0);
        }
        video.send(&mut call, time, &payload, false, random);
    }
    for time in (reports_from..seconds).map(|second| f64::from(second) + 0.6) {
        call.reports.push((Kind::Audio, time, audio.timestamp(time)));
        call.reports.push((Kind::Video, time, video.timestamp(time)));
    }

    let recording = call.record(both(Codec::Vp8));
    let [part] = recording.parts() else { panic!("{:?}", recording.parts()) };
    assert!((part.duration.as_secs_f64() - f64::from(seconds)).abs() < 1.5, "{part:?}");
    let frames = blocks(&recording.file(0), "v");
    assert!(frames.windows(2).all(|pair| pair[0].0 < pair[1].0));
    let shown = Vec::from_iter(frames.iter().filter(|it| it.1 == MARKED_LEN).map(|it| it.0));
    let start = part.start.seconds_since(EPOCH);
    let heard = errors(&beeps(&samples(&recording.input(0))), &beeped, start);
    assert!(heard.len() * 100 > beeped.len() * 99, "{} of {}", heard.len(), beeped.len());
    assert!(shown.len() * 10 > marked.len() * 9, "{} of {}", shown.len(), marked.len());
    let offsets = errors(&shown, &marked, start).into_iter().filter_map(|(time, late)| {
        let beep = heard.get(heard.partition_point(|beep| beep.0 < time - 1.0))?;
        (beep.0 < time + 1.0).then_some(((beep.1 - late).abs(), time))
    });
    let (worst, at) = offsets.max_by(|one, other| one.0.total_cmp(&other.0)).unwrap();
    println!("{:.1} ms at {at:.1} s", worst * 1000.0);
    worst
}

#[test]
fn lips_hold_for_an_hour_though_the_picture_travels_300_ms_longer() {
    let audio = Track { codec: Codec::Opus, drift: 200e-6, delay: 0.02, jumps_every: 171.37 };
    let video = Track { codec: Codec::Vp8, drift: -200e-6, delay: 0.32, jumps_every: 233.21 };
    assert!(worst_offset(3600, &audio, &video, 0) < 0.04);
}

#[test]
fn lips_hold_by_arrival_until_the_first_report_comes_after_ten_minutes() {
    let audio = Track { codec: Codec::Opus, drift: -200e-6, delay: 0.05, jumps_every: 71.37 };
    let video = Track { codec: Codec::Vp8, drift: 200e-6, delay: 0.05, jumps_every: 83.21 };
    assert!(worst_offset(720, &audio, &video, 600) < 0.04);
}
