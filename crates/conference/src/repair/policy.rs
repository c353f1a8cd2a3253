//! Which repair a leg gets, from its loss and its round trip against the playout delay.

use std::time::Duration;

use crate::settings::Settings;

/// A base-layer packet that is late for its own frame is still in time for all that follow. After
/// this long a key frame would have served them sooner.
const BASE_LAYER_PATIENCE: Duration = Duration::from_secs(1);

/// Resends do not wait for the pacer. They stop while the leg is this far over its rate.
const MAX_DEBT: Duration = Duration::from_millis(200);

/// What each try at a resend takes besides the round trip: the loss shows only with the next packet.
const NOTICE: Duration = Duration::from_millis(40);

/// Parity begins where resends would leave more than one packet in 2,000 missing, which at 100
/// packets a second is a visible fault every 20 s.
const BEARABLE_RESIDUE: f64 = 0.0005;

/// Loss under this is not worth the least parity.
const LEAST_LOSS: f64 = 0.005;

/// Parity packets for each base-layer packet: for each unit of loss, and the bounds.
const PARITY_FOR_LOSS: f64 = 14.0;
const LEAST_PARITY: f64 = 0.25;
const MOST_PARITY: f64 = 1.0;

/// The share of a layered stream that is base layer, as browsers send it.
const BASE_SHARE: f64 = 0.45;

/// Parity comes after the packets that it protects, and may take this much of the playout delay.
const SPAN_SHARE: u32 = 3;
const LONGEST_SPAN: Duration = Duration::from_millis(150);

/// Whether to resend a packet that would arrive `late` after it should have.
pub(crate) fn is_worth_resending(
    late: Duration,
    in_base_layer: bool,
    debt: Duration,
    settings: &Settings,
) -> bool {
    let patience = if in_base_layer { BASE_LAYER_PATIENCE } else { Duration::ZERO };
    late <= settings.playout_delay.max(patience) && debt <= MAX_DEBT
}

/// How much parity a leg's video gets.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Protection {
    /// Parity packets for each packet of the base layer, and of the others.
    pub(crate) base: f32,
    pub(crate) upper: f32,
    /// The longest that a packet waits for its parity.
    pub(crate) span: Duration,
}

impl Protection {
    pub(crate) const NONE: Self = Self { base: 0.0, upper: 0.0, span: Duration::ZERO };

    /// `resend_rtt` is the round trip of a leg that asks for resends. One that is `short` of rate
    /// protects only its base layer.
    pub(crate) fn choose(
        loss: f64,
        resend_rtt: Option<Duration>,
        short: bool,
        settings: &Settings,
    ) -> Self {
        let tries = resend_rtt
            .map_or(0, |rtt| settings.playout_delay.div_duration_f64(rtt + NOTICE) as i32);
        // A try fails if the request or the resend is lost.
        if loss < LEAST_LOSS || loss * (2.0 * loss).powi(tries) < BEARABLE_RESIDUE {
            return Self::NONE;
        }
        let need = loss * PARITY_FOR_LOSS / if tries > 0 { 1.5 } else { 1.0 };
        let base = need.clamp(LEAST_PARITY, MOST_PARITY) as f32;
        let span = LONGEST_SPAN.min(settings.playout_delay / SPAN_SHARE);
        Self { base, upper: if short { 0.0 } else { base / 2.0 }, span }
    }

    #[inline]
    pub(crate) fn is_on(&self) -> bool {
        self.base > 0.0
    }

    /// The bytes that it is expected to add to each byte of media.
    pub(crate) fn overhead(&self) -> f64 {
        f64::from(self.base) * BASE_SHARE + f64::from(self.upper) * (1.0 - BASE_SHARE)
    }
}
