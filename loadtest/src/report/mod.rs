//! Turns counts into figures and a verdict, and shows them as text and HTML.

pub(crate) mod figures;
pub(crate) mod html;
pub(crate) mod outcome;
mod plot;
pub(crate) mod text;

/// A figure with so many decimals, or a dash where there was nothing to measure.
pub(crate) fn fixed(value: impl Into<Option<f64>>, decimals: usize) -> String {
    value.into().map_or("-".into(), |value| format!("{value:.decimals$}"))
}
