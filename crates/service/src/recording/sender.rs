//! What a recorder needs to know of a leg.

use serde::Deserialize;

/// A leg that may send, on any node.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[non_exhaustive]
pub struct Sender {
    /// Its id.
    pub leg: String,
    /// The name that the others see.
    pub name: Option<String>,
    /// In the order of its m-lines.
    pub sources: Vec<SentSource>,
}

/// One of its sources.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[non_exhaustive]
pub struct SentSource {
    /// Names it in a tap.
    pub id: String,
    /// `audio` or `video`.
    pub kind: String,
    /// It is of a screen or slides.
    pub slides: bool,
}
