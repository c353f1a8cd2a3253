//! What a conference's participants may do, apart from media.

use serde::{Deserialize, Serialize};

/// The program around a conference enforces these.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct HouseRules {
    /// Newcomers wait until a host admits them.
    pub locked: bool,
    /// When `locked` last changed, in microseconds since 1970. Of two accounts of it, the later holds.
    pub lock_changed_at: u64,
    /// The audience reads and writes chat too.
    pub audience_chat: bool,
}
