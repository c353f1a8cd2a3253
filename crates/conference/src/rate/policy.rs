//! What a sender is asked, given the limits of its receivers.

use std::time::Instant;

use trestle_wire::payload::{Codec, Kind};

use super::bounding_set::{Tuple, bounding_set};
use crate::bitrate::{Gross, Net};
use crate::ingress::Source;
use crate::settings::{RatePolicy, Settings};

/// Under `layered`, a sender hears nothing of a limit while it could still grow by this much.
const ROOM_TO_GROW: f64 = 1.1;

/// No speaker is asked below the least rate for wideband speech (RFC 7587 section 3.1.1).
const OPUS_FLOOR: Net = Net::kbps(16);

/// The least that `source` is ever asked for. G.711 and G.722 have only one rate.
fn floor(source: &Source, settings: &Settings) -> Gross {
    match (source.terms.kind, source.format().codec) {
        (Kind::Video, _) => Gross::of(settings.floor()),
        (Kind::Audio, Codec::Opus) => {
            OPUS_FLOOR.gross(source.ladder.whole().packet_rate, source.overhead())
        }
        (Kind::Audio, _) => Gross::MAX,
    }
}

/// The total rate that `source` may send for `tuple` to be met, with the source's own overhead.
/// `None` if the sender is not to be asked for that: the slot pauses instead.
pub(super) fn rate_for(tuple: Tuple, source: &Source, settings: &Settings) -> Option<Gross> {
    let whole = source.ladder.whole();
    let lowest = source.ladder.0.first().map(|rung| rung.load).filter(|load| load.net.0 > 0);
    let (must_fit, growth) = match (settings.rate_policy, lowest) {
        // The layers keep their shares as an encoder's rate falls.
        (RatePolicy::Layered, Some(lowest)) => (lowest, whole.net.0 as f64 / lowest.net.0 as f64),
        _ => (whole, 1.0),
    };
    let headers = whole.packet_rate * 8.0 * f64::from(source.overhead());
    let total = Gross((tuple.net_at(must_fit.packet_rate) * growth + headers) as u64);
    // At a packet rate far above what the limit allows, the sum comes to nothing. Asking for nothing
    // would stop the sender; asked for a little, it sends fewer packets and the sum recovers.
    let stated = Gross::of(tuple.bitrate);
    let total = total.max(stated.scaled(0.25));
    // A simulcast sender gives up its larger encodings before it shrinks the smallest, so all that
    // anyone would be left with is about what this receiver can take.
    let is_simulcast = source.ladder.0.last().is_some_and(|rung| rung.rank > 0);
    let left = if is_simulcast && growth > 1.0 { stated } else { total };
    (stated > Gross::ZERO && left >= floor(source, settings)).then_some(total)
}

/// Whether the sender is to be asked to meet `tuple`.
pub(crate) fn heeded(tuple: Tuple, source: &Source, settings: &Settings) -> bool {
    rate_for(tuple, source, settings).is_some()
}

/// The limit to put on `source`, if any.
pub(crate) fn sender_limit(
    tuples: impl Iterator<Item = Tuple>,
    source: &Source,
    settings: &Settings,
    now: Instant,
) -> Option<Gross> {
    let heeded = tuples.filter_map(|tuple| Some((rate_for(tuple, source, settings)?, tuple)));
    let set = bounding_set(heeded, source.format().feedback.smaxpr);
    let limit = set.into_iter().map(|bound| bound.owner).min()?;

    if settings.rate_policy == RatePolicy::Slowest || source.rate_request.limit().is_some() {
        return Some(limit);
    }
    if source.ladder.0.len() <= 1 {
        return source.encodings.iter().any(|e| e.meter.has_shown_its_layers(now)).then_some(limit);
    }
    // A young stream is mostly key frame, which makes its lowest layer look larger than it is.
    let trusted = source.ladder.0.iter().all(|rung| rung.trusted);
    let present = source.ladder.whole().gross(source.overhead());
    (trusted && limit < present.scaled(ROOM_TO_GROW)).then_some(limit)
}
