//! Why a leg ended.

use trestle_conference::Exit;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reason {
    /// One that its worker knows.
    Exit(Exit),
    /// It gave way at a limit that is shared.
    Displaced,
    /// Its person has joined again, with a token that has `max_legs`.
    Replaced,
}

impl From<Exit> for Reason {
    fn from(exit: Exit) -> Self {
        Self::Exit(exit)
    }
}

impl Reason {
    pub(crate) fn labels() -> Vec<&'static str> {
        [Exit::LABELS, &["displaced", "replaced"]].concat()
    }

    /// Its place among the labels.
    pub(crate) fn index(self) -> usize {
        match self {
            Self::Exit(exit) => exit as usize,
            Self::Displaced => Exit::LABELS.len(),
            Self::Replaced => Exit::LABELS.len() + 1,
        }
    }

    pub(crate) fn label(self) -> &'static str {
        Self::labels()[self.index()]
    }

    /// What its worker is told.
    pub(crate) fn exit(self) -> Exit {
        if let Self::Exit(exit) = self { exit } else { Exit::Deleted }
    }
}
