//! Key frames at intervals, for a receiver that reports loss and has no way to ask for anything.
//!
//! After a loss in the base layer it can decode nothing until the next key frame. The interval is
//! adapted at each report, to keep up the frames that it can be expected to decode.

use std::time::{Duration, Instant};

use trestle_stream::{KeyFrame, Meter};

/// The steps, down to the least gap between two key frame requests. They are multiples of 250 ms, at which
/// they are looked at.
const INTERVALS: [Duration; 5] = [ms(500), ms(750), ms(1000), ms(2000), ms(4000)];
const SHORT: usize = 2;
const LONGEST: usize = INTERVALS.len() - 1;

/// A key frame takes about this long to come, so it is asked for that much early.
const LEAD: Duration = ms(200);

/// The frames a second that make a moving picture.
const FLUENT: f64 = 15.0;

/// So many good reports in a row lengthen the interval by a step.
const GOOD_RUN: u8 = 4;

/// Key frames take bits from the picture. From this share of the quantizer's range, at which browsers
/// begin to scale down, it has none to spare.
const COARSEST: f32 = 0.75;

/// Key frames end when reports do: after three at their usual longest spacing are missed.
const REPORT_TIMEOUT: Duration = Duration::from_secs(16);

/// The interval of a stream that has not shown one of its own.
const NEVER: Duration = Duration::from_secs(3600);

/// A key frame has about this many times the packets of a base-layer frame.
const KEY_FRAME_SIZE: f64 = 4.0;

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// The key frame interval for one receiver of one stream.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct KeyFrameInterval {
    step: Option<usize>,
    good_reports: u8,
    reported: Option<Instant>,
}

impl KeyFrameInterval {
    /// `None` while the receiver needs no key frames.
    pub fn get(&self, now: Instant) -> Option<Duration> {
        self.step
            .filter(|_| self.reported.is_some_and(|at| now < at + REPORT_TIMEOUT))
            .map(|step| INTERVALS[step])
    }

    /// Whether it is time to ask for the key frame after the `last`.
    pub fn is_due(&self, last: Option<KeyFrame>, now: Instant) -> bool {
        self.get(now).zip(last).is_some_and(|(interval, key)| now + LEAD >= key.seen + interval)
    }

    /// Takes the share of packets that the link lost since the last report, and whether it has FEC. The
    /// receiver is sent the layers up to `layer` of the stream that has this `meter` and `last` key frame.
    pub fn on_report(
        &mut self,
        loss: f64,
        has_fec: bool,
        meter: &Meter,
        layer: u8,
        last: Option<KeyFrame>,
        now: Instant,
    ) {
        // FEC fails where two more packets of a few go too.
        let loss = if has_fec { loss.min((2.0 * loss).powi(3)) } else { loss };
        let (base, flowing) = (meter.load(0, now), meter.load(layer, now));
        let own = last.and_then(|key| Some(key.after?.max(now - key.seen)));
        let interval = self.get(now).or(own).unwrap_or(NEVER).as_secs_f64();

        // A frame needs the key frame, all base-layer packets since, and about a frame's worth more.
        let survival = |packets: f64| (1.0 - loss).powf(packets);
        let per_frame = |packets: f64, frames: f64| packets / frames.max(1.0);
        let exposure = -survival(base.packet_rate).ln() * interval;
        let chain = if exposure > 1e-6 { (1.0 - (-exposure).exp()) / exposure } else { 1.0 };
        let key = survival(KEY_FRAME_SIZE * per_frame(base.packet_rate, base.frame_rate));
        let decodable = flowing.frame_rate
            * key
            * chain
            * survival(per_frame(flowing.packet_rate, flowing.frame_rate));

        let sent = meter.load(meter.top_layer(), now).frame_rate;
        let good = decodable >= FLUENT.min(sent / 2.0).min(flowing.frame_rate * 0.9);
        let coarse = last.and_then(|key| key.coarseness).is_some_and(|share| share > COARSEST);
        self.reported = Some(now);
        self.adapt(good, coarse);
    }

    fn adapt(&mut self, good: bool, coarse: bool) {
        self.good_reports = if good { self.good_reports + 1 } else { 0 };
        self.step = match self.step {
            _ if good && self.good_reports < GOOD_RUN => return,
            step if good => step.filter(|step| *step < LONGEST).map(|step| step + 1),
            // The longest interval still mends the picture, and shows when the quantizer has recovered.
            step if coarse => Some(step.map_or(LONGEST, |step| LONGEST.min(step + 1))),
            Some(step) if step <= SHORT => Some(step.saturating_sub(1)),
            _ => Some(SHORT),
        };
        self.good_reports = 0;
    }
}
