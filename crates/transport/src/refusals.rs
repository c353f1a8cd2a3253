//! Tells from ICMP port-unreachable when nobody listens on a peer's RTP port, and when somebody starts.
//!
//! A refusal is plain, but its end is not: a packet must have been sent that would have drawn one.
//! Off loopback, Linux sends one ICMP error a second to each host, whichever of its ports was asked.
//! So a packet proves that the port is open only if the host had been quiet for that long. While other
//! ports of the host use up its allowance, silence is only a hint, and is trusted less each time that
//! it misleads.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

/// How often [`Watch::review`] is due.
pub const REVIEW_INTERVAL: Duration = Duration::from_millis(50);

/// The default of `net.ipv4.icmp_ratelimit` and of its IPv6 twin, and room for jitter.
const ICMP_INTERVAL: Duration = Duration::from_millis(1050);

/// How long a refusal may take to come back. On loopback it is there when the send returns, and only
/// has to be read.
const ROUND_TRIP: Duration = Duration::from_millis(250);
const LOOPBACK_ROUND_TRIP: Duration = Duration::from_millis(25);

/// Each false hint costs every receiver a key frame, so hints come down to this seldom.
const MAX_PATIENCE: Duration = Duration::from_secs(30);

/// What the conference is to be told.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// Somebody seems to listen. The watch goes on, since that may not be so yet.
    Likely,
    /// Somebody listens, perhaps only since a moment ago. The watch is over.
    Certain,
}

/// A watch on one RTP port, from a refusal until it is known to be open.
#[derive(Debug)]
pub struct Watch {
    port: SocketAddr,
    /// The last refusal. `None` while the port is taken to be open.
    refused: Option<Instant>,
    /// How long the port alone must be quiet for a hint.
    patience: Duration,
    reviewed: Instant,
    /// Packets were sent at these times or a little later: the first since the last refusal that could
    /// give a hint, and the first that could give proof.
    hinting: Option<Instant>,
    proving: Option<Instant>,
}

impl Watch {
    /// For a port that has refused nothing itself, while another of the same leg has.
    pub fn new(port: SocketAddr, now: Instant) -> Self {
        Self {
            port,
            refused: None,
            patience: ICMP_INTERVAL,
            reviewed: now,
            hinting: None,
            proving: None,
        }
    }

    /// The port that is watched.
    pub fn port(&self) -> SocketAddr {
        self.port
    }

    /// Whether the port is taken to be closed.
    pub fn is_refusing(&self) -> bool {
        self.refused.is_some()
    }

    /// The port has refused a packet. Returns whether that is news.
    pub fn refuse(&mut self, now: Instant) -> bool {
        (self.hinting, self.proving) = (None, None);
        self.refused.replace(now).is_none()
    }

    /// Takes whether packets were `sent` to the port since the last review, and when any port of its
    /// host last refused one.
    pub fn review(&mut self, sent: bool, host_refused: Instant, now: Instant) -> Option<Verdict> {
        let since = std::mem::replace(&mut self.reviewed, now);
        let allowance_back = match self.refused {
            Some(refused) if self.port.ip().is_loopback() => refused,
            _ => host_refused + ICMP_INTERVAL,
        };
        self.proving = self.proving.filter(|at| *at >= allowance_back);
        if sent && since >= allowance_back {
            self.proving.get_or_insert(since);
        }
        if sent && self.refused.is_some_and(|refused| since >= refused + self.patience) {
            self.hinting.get_or_insert(since);
        }
        let round_trip =
            if self.port.ip().is_loopback() { LOOPBACK_ROUND_TRIP } else { ROUND_TRIP };
        let unanswered = |at: Instant| now >= at + REVIEW_INTERVAL + round_trip;
        if self.proving.is_some_and(unanswered) {
            Some(Verdict::Certain)
        } else if self.hinting.take_if(|at| unanswered(*at)).is_some() {
            (self.refused, self.patience) = (None, MAX_PATIENCE.min(self.patience * 2));
            Some(Verdict::Likely)
        } else {
            None
        }
    }
}
