//! Key frames at intervals, for a receiver that reports loss and has no way to ask for anything.
//!
//! After a loss in the base layer it can decode nothing until the next key frame. The interval is
//! adapted at each report, to keep up the frames that it can be expected to decode.

use std::time::{Duration, Instant};

use trestle_wire::rtcp::H271;

use crate::conference::Sources;
use crate::forward::Slot;
use crate::ingress::Stream;

/// The steps, down to the key frame limiter's gap. They are multiples of a source's review.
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

/// The first report of a receiver with AVPF comes within this time of its first packet.
const PROMPT_REPORT: Duration = Duration::from_millis(2500);
/// The interval of a stream that has not shown one of its own.
const NEVER: Duration = Duration::from_secs(3600);

/// A key frame has about this many times the packets of a base-layer frame.
const KEY_FRAME_SIZE: f64 = 4.0;

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

#[derive(Debug, Default)]
pub(crate) struct KeyFrameInterval {
    step: Option<usize>,
    good_reports: u8,
    reported: Option<Instant>,
}

impl KeyFrameInterval {
    pub(crate) fn get(&self, now: Instant) -> Option<Duration> {
        self.step
            .filter(|_| self.reported.is_some_and(|at| now < at + REPORT_TIMEOUT))
            .map(|step| INTERVALS[step])
    }

    pub(crate) fn is_due(&self, stream: &Stream, now: Instant) -> bool {
        self.get(now)
            .zip(stream.key_frame)
            .is_some_and(|(interval, key)| now + LEAD >= key.seen + interval)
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

impl Slot {
    /// Whether a receiver that reports for the first time may have missed its key frame. One that can
    /// ask for another gets the benefit of the doubt while its first report is prompt.
    pub(crate) fn may_have_started_late(&self, now: Instant) -> bool {
        self.outlet
            .last_key_frame
            .is_some_and(|sent| self.can_ask_for_nothing() || now > sent + PROMPT_REPORT)
    }

    fn can_ask_for_nothing(&self) -> bool {
        let feedback = self.format().feedback;
        !(feedback.nack
            || feedback.pli
            || feedback.sli
            || feedback.fir
            || feedback.lrr
            || feedback.carries(H271::Reset))
    }

    /// Takes the share of packets that the receiver's link lost since its last report, and whether
    /// the leg is being sent parity.
    pub(crate) fn adapt_key_frames(
        &mut self,
        loss: f64,
        protected: bool,
        sources: &Sources,
        now: Instant,
    ) {
        // Parity fails where two more packets of a few go too.
        let loss = if protected && self.terms().fec.is_some() {
            loss.min((2.0 * loss).powi(3))
        } else {
            loss
        };
        let route = self.route().filter(|_| self.can_ask_for_nothing());
        let Some((route, (_, encoding, stream))) =
            route.and_then(|route| Some((route, route.place.find(sources)?)))
        else {
            return;
        };
        let (meter, top) = (&encoding.meter, encoding.meter.top_layer());
        let (base, flowing) = (meter.load(0, now), meter.load(route.layer(top), now));
        let own = stream.key_frame.and_then(|key| Some(key.after?.max(now - key.seen)));
        let interval = self.requests.key_frames.get(now).or(own).unwrap_or(NEVER).as_secs_f64();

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

        let sent = meter.load(top, now).frame_rate;
        let good = decodable >= FLUENT.min(sent / 2.0).min(flowing.frame_rate * 0.9);
        let coarse =
            stream.key_frame.and_then(|key| key.coarseness).is_some_and(|share| share > COARSEST);
        self.requests.key_frames.reported = Some(now);
        self.requests.key_frames.adapt(good, coarse);
    }
}
