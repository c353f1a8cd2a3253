//! A request to mute or unmute a source.

use trestle_conference::view::{LegView, SourceView};
use trestle_conference::{Conference, Io, LegKey, NotFound};
use trestle_wire::payload::Kind;

use crate::tokens::MuteLocks;

/// What an operator or a host does to a source.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mute {
    /// Mutes it. A lock stays as it is.
    On,
    /// Unmutes it, and lifts a lock.
    Off,
    /// Mutes all of its leg's sources of that kind, so that the participant cannot undo it.
    Lock,
    /// Lets the participant unmute it.
    Unlock,
    /// Mutes it, and lifts a lock.
    OnUnlocked,
}

impl Mute {
    /// Whether the mute is locked after it, if it says.
    pub(crate) fn locks(self) -> Option<bool> {
        (self != Self::On).then_some(self == Self::Lock)
    }

    /// Does it to the source on m-line `line`.
    pub(crate) fn apply(
        self,
        conference: &mut Conference,
        leg: LegKey,
        line: usize,
        io: &mut Io<'_>,
    ) -> Result<(), NotFound> {
        let view = conference.view(leg, io.now).ok_or(NotFound::Leg)?;
        let kind = kind_of(source_on(&view, line)?);
        self.locks().into_iter().for_each(|locked| conference.lock_mute(leg, kind, locked, io));
        match self {
            Self::On | Self::OnUnlocked => conference.mute(leg, line, true, io),
            Self::Off => conference.mute(leg, line, false, io),
            Self::Lock | Self::Unlock => Ok(()),
        }
    }
}

pub(crate) fn source_on(leg: &LegView, line: usize) -> Result<&SourceView, NotFound> {
    leg.sources.iter().find(|source| source.index == line).ok_or(NotFound::OwnSource(line))
}

pub(crate) fn kind_of(source: &SourceView) -> Kind {
    if source.kind == Kind::Audio.name() { Kind::Audio } else { Kind::Video }
}

pub(super) fn enforce(locks: MuteLocks, conference: &mut Conference, leg: LegKey, io: &mut Io<'_>) {
    for (kind, locked) in locks.by_kind() {
        conference.lock_mute(leg, kind, locked, io);
    }
}
