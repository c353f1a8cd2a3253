//! A range of UDP ports, as `rtp_ports` gives it.

use std::fmt;
use std::str::FromStr;

use serde::Deserialize;

/// UDP ports from `first` to `last`, both included.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
#[non_exhaustive]
pub struct PortRange {
    first: u16,
    last: u16,
}

impl Default for PortRange {
    fn default() -> Self {
        Self { first: 20000, last: 29999 }
    }
}

impl PortRange {
    /// Whether `port` is in the range.
    pub fn contains(self, port: u16) -> bool {
        (self.first..=self.last).contains(&port)
    }

    /// How many m-lines it has ports for.
    pub fn pair_count(self) -> usize {
        self.pairs().count()
    }

    /// The even ports whose odd neighbour is in the range too.
    pub(crate) fn pairs(self) -> impl Iterator<Item = u16> {
        (self.first..self.last).filter(|port| port % 2 == 0)
    }
}

impl FromStr for PortRange {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let port = |text: &str| text.trim().parse().ok().filter(|port| *port > 0);
        let ends = ["-", "–", ":", "..", ","].into_iter().find_map(|sign| text.split_once(sign));
        let ports: Option<(u16, u16)> = ends.and_then(|(one, other)| port(one).zip(port(other)));
        let (one, other) = ports.ok_or("expected two ports from 1 to 65535, as in 20000-29999")?;
        let range = Self { first: one.min(other), last: one.max(other) };
        range
            .pairs()
            .next()
            .map(|_| range)
            .ok_or("the range must hold an even port and the one after it")
    }
}

impl TryFrom<String> for PortRange {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl fmt::Display for PortRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.first, self.last)
    }
}
