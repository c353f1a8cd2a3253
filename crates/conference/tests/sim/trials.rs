//! The experiments on rate and repair. `congestion` and `repair` hold them to their targets, and
//! `figures` runs them for the docs.

use std::time::Duration;

use str0m_netem::LossModel;
use trestle_conference::{ReportEstimator, Settings};
use trestle_wire::rtcp::TradeOff;

use crate::support::*;

pub(crate) const SAMPLE: Duration = Duration::from_millis(250);

/// A viewer's link at one moment. Rates are in bit/s.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Moment {
    pub(crate) at: Duration,
    pub(crate) capacity: f64,
    /// Over the last half second.
    pub(crate) sent: f64,
    pub(crate) estimate: Option<f64>,
    pub(crate) download: f64,
    pub(crate) longest_wait: Duration,
    pub(crate) showing: Option<(u16, u8)>,
}

/// Runs for `span`, and notes a viewer's link as it goes.
pub(crate) fn watch(sim: &mut Sim, viewer: Id, span: Duration) -> Vec<Moment> {
    let sample = |_| {
        sim.run(SAMPLE);
        let (at, now, leg) = (sim.elapsed(), sim.now, sim.view(viewer));
        let from = at.saturating_sub(SAMPLE * 2);
        let waits = sim.passages(viewer, at - SAMPLE, at).iter().filter_map(|passage| passage.wait);
        let (longest_wait, sent) =
            (waits.max().unwrap_or_default(), sim.sent_rate(viewer, from, at));
        let bottleneck = sim.bottleneck(viewer);
        let segments = bottleneck.downloaded.iter().rev().skip_while(|(through, _)| *through > now);
        let bytes: usize = segments
            .take_while(|(through, _)| now < *through + SAMPLE * 2)
            .map(|(_, size)| size)
            .sum();
        Moment {
            at,
            capacity: bottleneck.rate as f64,
            sent,
            estimate: leg.link.limited_by.and(leg.link.estimate).map(|rate| rate as f64),
            download: bytes as f64 * 16.0,
            longest_wait,
            showing: leg.slots[0].height.zip(leg.slots[0].temporal_layer),
        }
    };
    (0..span.as_millis() / SAMPLE.as_millis()).map(sample).collect()
}

/// A viewer of one camera and one voice.
pub(crate) fn call(seed: u64, features: &str, settings: Settings) -> (Sim, Id, Id) {
    let mut sim = Sim::with(seed, settings);
    let (viewer, camera) = (sim.viewer(features, 1), sim.browser_camera());
    sim.microphone();
    (sim, viewer, camera)
}

fn p95_wait(sim: &Sim, viewer: Id, from: Duration, to: Duration) -> Duration {
    let mut waits: Vec<_> =
        sim.passages(viewer, from, to).iter().filter_map(|passage| passage.wait).collect();
    waits.sort();
    waits[waits.len() * 95 / 100]
}

pub(crate) fn changes_of_encoding(sim: &Sim, viewer: Id, from: Duration, to: Duration) -> usize {
    let heights: Vec<_> = sim.playout(viewer).between(from, to).map(|frame| frame.height).collect();
    heights.windows(2).filter(|pair| pair[0] != pair[1]).count()
}

#[derive(Debug)]
pub(crate) struct Steps {
    /// From the fall until the start of the first half second in which no more is sent than fits.
    pub(crate) under_capacity: Duration,
    pub(crate) back_on_top: Duration,
    /// While the link is narrow, and over the whole run.
    pub(crate) p95_wait: [Duration; 2],
    pub(crate) longest_freeze: Duration,
}

/// 2.5, 0.6 and 2.5 Mbit/s, for about 20 s each.
pub(crate) fn capacity_steps(seed: u64, buffer: Duration) -> (Steps, Vec<Moment>) {
    let (mut sim, viewer, _) = call(seed, BROWSER, Settings::default());
    sim.bottleneck(viewer).buffer = buffer;
    let (mut trace, mut changes) = (Vec::new(), Vec::new());
    for rate in [2_500_000, 600_000, 2_500_000] {
        changes.push(sim.elapsed());
        sim.bottleneck(viewer).rate = rate;
        // The steps fall at any point of the bridge's own cycles.
        let span = secs(18) + SAMPLE * sim.rng.u32(..16);
        trace.extend(watch(&mut sim, viewer, span));
    }
    let (fall, rise, end) = (changes[1], changes[2], sim.elapsed());
    let fits = |after: &Duration| {
        sim.sent_rate(viewer, fall + *after, fall + *after + ms(500)) <= 600_000.0
    };
    let below_top = trace.iter().rfind(|moment| moment.showing != Some((720, 2))).unwrap();
    let steps = Steps {
        under_capacity: (0..).map(|n| ms(10) * n).find(fits).unwrap(),
        back_on_top: (below_top.at + SAMPLE).saturating_sub(rise),
        p95_wait: [p95_wait(&sim, viewer, fall, rise), p95_wait(&sim, viewer, secs(0), end)],
        longest_freeze: sim.playout(viewer).longest_freeze(secs(1), end - secs(1)),
    };
    (steps, trace)
}

#[derive(Debug)]
pub(crate) struct Steady {
    /// The rate of the video, and of the best that would fit beside the audio.
    pub(crate) video: f64,
    pub(crate) best: f64,
    pub(crate) changes: usize,
    pub(crate) p95_wait: Duration,
}

/// A minute on a link of one capacity. A receiver that wants it `sharp` takes any layer of any encoding,
/// and otherwise one that keeps the frame rate.
pub(crate) fn steady_link(seed: u64, capacity: u64, sharp: bool) -> Steady {
    let (mut sim, viewer, camera) = call(seed, BROWSER, Settings::default());
    sim.bottleneck(viewer).rate = capacity;
    if sharp {
        sim.tell(viewer, |ssrc| Feedback::Tstr(TradeOff { ssrc, number: 1, index: 0 }));
    }
    let (from, to) = (secs(10), secs(70));
    sim.run(to);
    let rungs = sim[camera].more_cameras.iter().flat_map(|camera| {
        let layers = if sharp || camera.size.1 == 180 { 0..3 } else { 2..3 };
        layers.map(|layer| camera.wire_rate(layer, 68))
    });
    let bytes: usize = sim
        .playout(viewer)
        .between(from, to)
        .filter(|f| f.decodable.is_some())
        .map(|frame| frame.bytes)
        .sum();
    Steady {
        video: bytes as f64 * 8.0 / 60.0,
        best: rungs.filter(|rate| rate + 40_000.0 <= capacity as f64).fold(0.0, f64::max),
        changes: changes_of_encoding(&sim, viewer, from, to),
        p95_wait: p95_wait(&sim, viewer, from, to),
    }
}

/// Each estimator: its name, what its receiver negotiates, and the conference's setting.
pub(crate) const ESTIMATORS: [(&str, &str, ReportEstimator); 4] = [
    ("transport-cc", BROWSER, ReportEstimator::Aimd),
    ("REMB", "goog-remb, nack, nack pli, rtx", ReportEstimator::Aimd),
    ("AIMD", "nack, nack pli, rtx", ReportEstimator::Aimd),
    ("TFRC", "nack, nack pli, rtx", ReportEstimator::Tfrc),
];

/// A leg with six cameras beside a download, on 3 Mbit/s with a 100 ms buffer. Returns the leg's rate
/// over its fair share, from 20 s after the download began.
pub(crate) fn beside_reno(
    seed: u64,
    (_, features, report_estimator): (&str, &str, ReportEstimator),
) -> (f64, Vec<Moment>) {
    const CAPACITY: u64 = 3_000_000;
    let mut sim = Sim::with(seed, Settings { report_estimator, ..Settings::default() });
    let viewer = sim.viewer(features, 6);
    (0..6).for_each(|_| _ = sim.browser_camera());
    *sim.bottleneck(viewer) = Bottleneck::new(CAPACITY, ms(100));
    let mut trace = watch(&mut sim, viewer, secs(20));
    let now = sim.now;
    sim.bottleneck(viewer).start_download(ms(50), now);
    trace.extend(watch(&mut sim, viewer, secs(100)));
    let through =
        sim.passages(viewer, secs(40), secs(120)).iter().filter(|passage| passage.wait.is_some());
    let rate = through.map(|passage| passage.size as f64 * 8.0).sum::<f64>() / 80.0;
    sim.bottleneck(viewer).stop_download();
    trace.extend(watch(&mut sim, viewer, secs(30)));
    (rate / (CAPACITY as f64 / 2.0), trace)
}

/// What a receiver negotiates for each kind of repair.
pub(crate) const REPAIRS: [(&str, &str); 4] = [
    ("None", "transport-cc, nack pli"),
    ("Resends", "transport-cc, nack, nack pli, rtx"),
    ("FEC", "transport-cc, nack pli, fec"),
    ("Both", BROWSER),
];

#[derive(Debug)]
pub(crate) struct Repaired {
    /// Of the frames that the bridge sent.
    pub(crate) in_time: f64,
    /// Bytes besides the frames and the audio, over those of the frames.
    pub(crate) overhead: f64,
    /// Of the frames that were of the largest encoding.
    pub(crate) top_share: f64,
}

/// A minute on a wide link that loses packets both ways.
pub(crate) fn lossy_link(
    seed: u64,
    features: &str,
    (rtt, loss): (Duration, LossModel),
    playout_delay: Duration,
) -> Repaired {
    let (mut sim, viewer, _) =
        call(seed, features, Settings { playout_delay, ..Settings::default() });
    sim.bottleneck(viewer).rate = 10_000_000;
    sim.set_path(viewer, rtt, loss);
    let (from, to) = (secs(10), secs(70));
    sim.run(to + secs(2));
    let frames = sim.playout(viewer).between(from, to);
    let share = |test: &dyn Fn(&&Shown) -> bool| {
        frames.clone().filter(test).count() as f64 / frames.clone().count() as f64
    };
    let video = frames.clone().map(|frame| frame.bytes as f64 * 8.0 / 60.0).sum::<f64>();
    Repaired {
        in_time: share(&|frame| {
            frame.decodable.is_some_and(|at| at <= frame.sent + rtt / 2 + playout_delay)
        }),
        overhead: (sim.sent_rate(viewer, from, to) - 40_000.0) / video - 1.0,
        top_share: share(&|frame| frame.height == 720),
    }
}

/// A minute for a leg that only reports, under 5% loss. Returns the frames that it decodes in a second.
pub(crate) fn mute_receiver(seed: u64, adaptive_key_frames: bool) -> f64 {
    let (mut sim, viewer, _) =
        call(seed, "", Settings { adaptive_key_frames, ..Settings::default() });
    sim.set_path(viewer, ms(50), random_loss(0.05));
    sim.run(secs(92));
    sim.playout(viewer)
        .between(secs(30), secs(90))
        .filter(|frame| frame.decodable.is_some())
        .count() as f64
        / 60.0
}

/// Ten viewers of one camera, the first on a link of this capacity that loses 10%. Returns the frame
/// rate, mean height and key frames of the worst of the others, over 30 s.
pub(crate) fn one_among_ten(seed: u64, bad_link: Option<u64>) -> (f64, f64, usize) {
    let (mut sim, first, _) = call(seed, BROWSER, Settings::default());
    let others: Vec<_> = (0..9).map(|_| sim.viewer(BROWSER, 1)).collect();
    others.iter().for_each(|other| sim.bottleneck(*other).rate = 5_000_000);
    if let Some(rate) = bad_link {
        sim.bottleneck(first).rate = rate;
        sim.set_path(first, ms(200), random_loss(0.1));
    }
    sim.run(secs(33));
    others.iter().fold((f64::MAX, f64::MAX, 0), |worst, other| {
        let frames = sim
            .playout(*other)
            .between(secs(2), secs(32))
            .filter(|frame| frame.decodable.is_some());
        let count = frames.clone().count() as f64;
        let height = frames.clone().map(|frame| f64::from(frame.height)).sum::<f64>() / count;
        (
            worst.0.min(count / 30.0),
            worst.1.min(height),
            worst.2.max(frames.filter(|frame| frame.key).count()),
        )
    })
}
