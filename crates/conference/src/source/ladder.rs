//! A source's bitrate ladder: each temporal layer of each encoding that is being sent.

use std::time::{Duration, Instant};

use trestle_stream::{Load, Receiver};
use trestle_wire::payload::{FormatTerms, Resolution};

/// An encoding has stopped once another has gone on without it for this long. With the review that
/// notices it and a key frame, its viewers have a picture again within two seconds.
const LEFT_BEHIND: Duration = Duration::from_secs(1);

/// Encodings of one size change places only if their rates differ by this factor.
const RANK_MARGIN: f64 = 1.3;

/// A measured frame rate wobbles around the nominal one that a limit speaks of.
const FRAME_RATE_TOLERANCE: f64 = 1.1;

/// Where a rung stands on its ladder.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Quality {
    pub(crate) rank: u8,
    pub(crate) layer: u8,
}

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

impl Rung {
    pub(crate) fn quality(&self) -> Quality {
        Quality { rank: self.rank, layer: self.layer }
    }

    /// Whether it is within a decoder's `max-fs` or level.
    pub(crate) fn fits_size(&self, format: &FormatTerms) -> bool {
        self.resolution.zip(format.max_macroblocks).is_none_or(|(size, limit)| size.fits(limit))
    }

    /// Whether it is within a decoder's `max-mbps` or level.
    pub(crate) fn fits_macroblock_rate(&self, format: &FormatTerms) -> bool {
        self.resolution.zip(format.max_macroblock_rate).is_none_or(|(size, limit)| {
            f64::from(size.macroblocks()) * self.load.pace
                <= f64::from(limit) * FRAME_RATE_TOLERANCE
        })
    }

    /// Whether it is within a decoder's `max-fr`.
    pub(crate) fn fits_frame_rate(&self, format: &FormatTerms) -> bool {
        let most = format.max_frame_rate.map_or(f64::INFINITY, f64::from);
        self.load.frame_rate <= most * FRAME_RATE_TOLERANCE
    }
}

#[derive(Debug, Default)]
pub(crate) struct Ladder(Vec<Rung>);

impl Ladder {
    /// By rank, and then by layer.
    pub(crate) fn rungs(&self) -> &[Rung] {
        &self.0
    }

    /// Measures again. Returns whether the encodings, their order, sizes or layers changed.
    pub(super) fn rebuild<'a>(
        &mut self,
        receivers: impl Iterator<Item = &'a Receiver> + Clone,
        now: Instant,
    ) -> bool {
        let left_behind = |receiver: &Receiver, last: Instant| {
            receivers.clone().any(|other| {
                let margin = LEFT_BEHIND.max(other.timeout()).max(receiver.timeout());
                other.last_media().is_some_and(|theirs| theirs >= last + margin)
            })
        };
        let mut flowing: Vec<_> = (receivers.clone().enumerate())
            .filter_map(|(index, receiver)| Some((index, receiver, receiver.stream()?)))
            .filter(|(_, receiver, stream)| !left_behind(receiver, stream.last_arrival()))
            .map(|(index, receiver, stream)| (index, receiver.meter(), stream))
            .collect();
        // Sizes come with key frames. Until all are known, the rates tell the order.
        let sized = flowing.iter().all(|(.., stream)| stream.resolution().is_some());
        flowing.sort_by_cached_key(|(index, meter, stream)| {
            let size = stream.resolution().filter(|_| sized);
            let pixels = size.map(|size| u64::from(size.width) * u64::from(size.height));
            let rank =
                self.0.iter().find(|rung| rung.encoding == *index).map_or(0, |rung| rung.rank);
            (pixels, meter.load(meter.top_layer(), now).net.scaled(RANK_MARGIN.powi(rank.into())))
        });
        let rungs = flowing.into_iter().zip(0..).flat_map(|((index, meter, stream), rank)| {
            meter.layers().iter().map(move |layer| Rung {
                encoding: index,
                epoch: stream.epoch(),
                rank,
                resolution: stream.resolution(),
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

    /// Whether none of a decoder's limits holds back the top rung.
    pub(crate) fn fits(&self, format: &FormatTerms) -> bool {
        self.0.last().is_none_or(|top| top.fits_size(format) && top.fits_macroblock_rate(format))
    }
}
