//! What is given up when the thread has more to forward than it has time for.
//!
//! Frame rate goes first, since that costs no key frame, then size, and last the picture. Audio never
//! goes. Each step of pressure takes an eighth of the legs one stage further, so that no more is shed
//! than is needed.

use crate::source::Rung;

/// The steps that take every leg one stage further.
const STEPS_A_STAGE: u8 = 8;

/// How hard a conference is to cut down what it forwards.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Pressure(u8);

/// What one leg does without.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Shed {
    Nothing,
    TopLayer,
    UpperLayers,
    LargerEncodings,
    Video,
}

impl Pressure {
    /// Everything is forwarded.
    pub const NONE: Self = Self(0);
    /// Only audio is forwarded.
    pub const FULL: Self = Self(Shed::Video as u8 * STEPS_A_STAGE);

    /// So many steps higher, or lower if `steps` is negative.
    #[must_use]
    pub fn stepped(self, steps: i8) -> Self {
        Self(self.0.saturating_add_signed(steps)).min(Self::FULL)
    }

    /// From 0 to 1.
    pub fn share(self) -> f64 {
        f64::from(self.0) / f64::from(Self::FULL.0)
    }

    /// What it means for the leg with this handle.
    pub(crate) fn on(self, handle: usize) -> Shed {
        let turn = (handle % usize::from(STEPS_A_STAGE)) as u8;
        match (self.0 + turn) / STEPS_A_STAGE {
            0 => Shed::Nothing,
            1 => Shed::TopLayer,
            2 => Shed::UpperLayers,
            3 => Shed::LargerEncodings,
            _ => Shed::Video,
        }
    }
}

impl Shed {
    pub(crate) fn spares(self, rung: &Rung, lowest: &Rung) -> bool {
        match self {
            Self::Nothing => true,
            Self::TopLayer => rung.layer == 0 || rung.layer < rung.top_layer,
            Self::UpperLayers => rung.layer == 0,
            Self::LargerEncodings => rung.layer == 0 && rung.rank == lowest.rank,
            Self::Video => false,
        }
    }
}
