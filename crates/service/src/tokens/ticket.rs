//! Tells apart the people who share a token.

use std::fmt;

/// Names a person from one join to the next. It is signed, and good only with the token that it was
/// given for.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Ticket {
    person: String,
    signature: String,
    is_returning: bool,
}

impl Ticket {
    pub(super) fn first(person: String, signature: String) -> Self {
        Self { person, signature, is_returning: false }
    }

    pub(super) fn returning(person: String, signature: String) -> Self {
        Self { person, signature, is_returning: true }
    }

    pub(crate) fn person(&self) -> &str {
        &self.person
    }

    /// Whether its person has joined before.
    pub(crate) fn is_returning(&self) -> bool {
        self.is_returning
    }
}

impl fmt::Display for Ticket {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}.{}", self.person, self.signature)
    }
}
