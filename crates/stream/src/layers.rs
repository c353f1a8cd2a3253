//! Sets of temporal layers.

use std::ops::{BitAnd, BitOr, Sub};

use trestle_wire::payload::TOP_LAYER;

/// How many temporal layers a stream can have.
pub const LAYERS: usize = TOP_LAYER as usize + 1;

/// A set of temporal layers.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct LayerSet(u8);

impl LayerSet {
    /// No layer.
    pub const NONE: Self = Self(0);
    /// Every layer.
    pub const ALL: Self = Self::through(TOP_LAYER);

    /// One layer alone.
    pub const fn only(layer: u8) -> Self {
        Self(1 << layer)
    }

    /// The base layer and all up to `top`.
    pub const fn through(top: u8) -> Self {
        Self((2 << if top < TOP_LAYER { top } else { TOP_LAYER }) - 1)
    }

    /// Whether `layer` is in the set.
    pub fn has(self, layer: u8) -> bool {
        self.0 >> layer & 1 == 1
    }

    /// The highest layer that is in the set together with all below it.
    pub(crate) fn unbroken_top(self) -> u8 {
        (self.0 | 1).trailing_ones() as u8 - 1
    }

    /// Its layers, lowest first.
    #[inline]
    pub fn iter(self) -> impl DoubleEndedIterator<Item = u8> {
        (0..=TOP_LAYER).filter(move |layer| self.has(*layer))
    }
}

impl BitOr for LayerSet {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for LayerSet {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for LayerSet {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}
