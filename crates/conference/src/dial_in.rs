//! Whether a conference takes SIP calls, and with which passcode.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// Who may call a conference.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DialIn {
    /// It takes calls at all.
    pub open: bool,
    /// What a caller must give.
    pub passcode: Option<Passcode>,
}

/// From 1 to [`Self::MAX_DIGITS`] digits. `Debug` does not show them.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
#[non_exhaustive]
pub struct Passcode([u8; Self::MAX_DIGITS]);

impl Passcode {
    /// More than anyone would dial.
    pub const MAX_DIGITS: usize = 32;

    /// Whether it is what was `given`. The time that this takes does not tell how near a guess came.
    pub fn matches(&self, given: &str) -> bool {
        let differences =
            |other: Self| self.0.iter().zip(other.0).fold(0, |all, (a, b)| all | (a ^ b));
        given.parse().is_ok_and(|other| differences(other) == 0)
    }
}

impl FromStr for Passcode {
    type Err = &'static str;

    fn from_str(digits: &str) -> Result<Self, Self::Err> {
        if !(1..=Self::MAX_DIGITS).contains(&digits.len())
            || !digits.bytes().all(|it| it.is_ascii_digit())
        {
            return Err("expected 1 to 32 of the digits 0 to 9");
        }
        let mut padded = [0; Self::MAX_DIGITS];
        padded[..digits.len()].copy_from_slice(digits.as_bytes());
        Ok(Self(padded))
    }
}

impl TryFrom<String> for Passcode {
    type Error = &'static str;

    fn try_from(digits: String) -> Result<Self, Self::Error> {
        digits.parse()
    }
}

impl From<Passcode> for String {
    fn from(passcode: Passcode) -> Self {
        passcode.0.into_iter().take_while(|digit| *digit != 0).map(char::from).collect()
    }
}

impl fmt::Debug for Passcode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Passcode")
    }
}
