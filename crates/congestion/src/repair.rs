//! Chooses between retransmission and FEC for a receiver, from its loss and its round trip against the playout delay.

use std::time::Duration;

use trestle_stream::Protection;

use crate::config::Config;

/// A base-layer packet that is late for its own frame is still in time for all that follow. After
/// this long a key frame would have served them sooner.
const BASE_LAYER_PATIENCE: Duration = Duration::from_secs(1);

/// Retransmissions do not wait for the pacer. They stop while the receiver is this far over its rate.
const MAX_DEBT: Duration = Duration::from_millis(200);

/// What each try at a retransmission takes besides the round trip: the loss shows only with the next packet.
const NOTICE: Duration = Duration::from_millis(40);

/// Parity begins where retransmissions would leave more than one packet in 2,000 missing, which at 100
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

/// Whether to retransmit a packet that would arrive `late` after it should have, while the pacer is `debt` behind.
pub(crate) fn is_worth_retransmitting(
    late: Duration,
    in_base_layer: bool,
    debt: Duration,
    config: &Config,
) -> bool {
    let patience = if in_base_layer { BASE_LAYER_PATIENCE } else { Duration::ZERO };
    late <= config.playout_delay.max(patience) && debt <= MAX_DEBT
}

/// How much FEC a receiver's video gets. `nack_rtt` is the round trip of one that sends NACKs. One that is
/// `short` of rate has only its base layer protected.
pub(crate) fn protection(
    loss: f64,
    nack_rtt: Option<Duration>,
    short: bool,
    config: &Config,
) -> Protection {
    let tries =
        nack_rtt.map_or(0, |rtt| config.playout_delay.div_duration_f64(rtt + NOTICE) as i32);
    // A try fails if the NACK or the retransmission is lost.
    if loss < LEAST_LOSS || loss * (2.0 * loss).powi(tries) < BEARABLE_RESIDUE {
        return Protection::NONE;
    }
    let need = loss * PARITY_FOR_LOSS / if tries > 0 { 1.5 } else { 1.0 };
    let base = need.clamp(LEAST_PARITY, MOST_PARITY) as f32;
    let span = LONGEST_SPAN.min(config.playout_delay / SPAN_SHARE);
    Protection::new(base, if short { 0.0 } else { base / 2.0 }, span)
}

/// The bytes that FEC is expected to add to each byte of media.
pub(crate) fn overhead(protection: &Protection) -> f64 {
    f64::from(protection.base) * BASE_SHARE + f64::from(protection.upper) * (1.0 - BASE_SHARE)
}
