//! What a source has to offer: each layer of each encoding that is being sent.

use std::time::{Duration, Instant};

use trestle_wire::payload::Resolution;

use crate::ingress::{Encoding, Load};

/// An encoding has stopped once another has gone on without it for this long. With the review that
/// notices it and a key frame, its viewers have a picture again within two seconds.
const LEFT_BEHIND: Duration = Duration::from_secs(1);

/// Encodings of one size change places only if their rates differ by this factor.
const RANK_MARGIN: f64 = 1.3;

/// One encoding, up to one of its layers.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Rung {
    pub(crate) encoding: usize,
    pub(crate) epoch: u32,
    /// 0 for the smallest encoding, 1 for the next.
    pub(crate) rank: u8,
    pub(crate) resolution: Option<Resolution>,
    pub(crate) layer: u8,
    pub(crate) top_layer: u8,
    pub(crate) load: Load,
    /// The load has been measured for long enough to pause a slot on.
    pub(crate) trusted: bool,
}

/// The rungs, by rank and then by layer.
#[derive(Debug, Default)]
pub(crate) struct Ladder(pub(crate) Vec<Rung>);

impl Ladder {
    /// Measures again. Returns whether the encodings, their order, sizes or layers changed.
    pub(crate) fn rebuild(&mut self, encodings: &[Encoding], now: Instant) -> bool {
        let left_behind = |encoding: &Encoding, last: Instant| {
            encodings.iter().any(|other| {
                let margin = LEFT_BEHIND.max(other.patience()).max(encoding.patience());
                other.last_media().is_some_and(|theirs| theirs >= last + margin)
            })
        };
        let mut flowing: Vec<_> = (encodings.iter().enumerate())
            .filter_map(|(index, encoding)| Some((index, encoding, encoding.stream.as_ref()?)))
            .filter(|(_, encoding, stream)| !left_behind(encoding, stream.newest.1))
            .collect();
        // Sizes come with key frames. Until all are known, the rates tell the order.
        let sized = flowing.iter().all(|(.., stream)| stream.resolution.is_some());
        flowing.sort_by_cached_key(|(index, encoding, stream)| {
            let pixels = stream
                .resolution
                .filter(|_| sized)
                .map(|size| u64::from(size.width) * u64::from(size.height));
            let rank =
                self.0.iter().find(|rung| rung.encoding == *index).map_or(0, |rung| rung.rank);
            let rate = encoding.meter.load(encoding.meter.top_layer(), now).net;
            (pixels, rate.scaled(RANK_MARGIN.powi(rank.into())))
        });
        let rungs = flowing.into_iter().zip(0..).flat_map(|((index, encoding, stream), rank)| {
            let meter = &encoding.meter;
            meter.layers.iter().map(move |layer| Rung {
                encoding: index,
                epoch: stream.epoch,
                rank,
                resolution: stream.resolution,
                layer,
                top_layer: meter.top_layer(),
                load: meter.load(layer, now),
                trusted: meter.is_trusted(now),
            })
        });
        let before = std::mem::replace(self, Self(rungs.collect()));
        !before.shape().eq(self.shape())
    }

    fn shape(&self) -> impl Iterator<Item = (usize, u32, u8, Option<Resolution>)> {
        self.0.iter().map(|rung| (rung.encoding, rung.epoch, rung.layer, rung.resolution))
    }

    /// Everything that the sender sends.
    pub(crate) fn whole(&self) -> Load {
        self.0.iter().filter(|rung| rung.layer == rung.top_layer).map(|rung| rung.load).sum()
    }
}
