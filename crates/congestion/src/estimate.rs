//! A bandwidth estimate, what it rests on, and what is made of it.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use trestle_wire::Gross;

/// The feedback that an estimate comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(as = EstimateMethod))]
#[serde(rename_all = "snake_case")]
pub enum Method {
    /// Arrival times and loss, packet by packet.
    TransportCc,
    /// The receiver's own estimate.
    Remb,
    /// Receiver reports, by the conference's `report_estimator`.
    Reports,
}

/// What sets a leg's rate.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(as = LinkLimit))]
#[serde(rename_all = "snake_case")]
pub enum Limit {
    /// A queue builds on the path at a higher rate.
    Delay,
    /// Packets are lost at a higher rate.
    Loss,
    /// Another flow fills the link, and the leg takes a fair share.
    Competition,
    /// The receiver's REMB.
    Remb,
    /// The receiver's TMMBR.
    Tmmbr,
    /// A `b=` line of the offer.
    Offer,
    /// A `max_bitrate`, or the conference's `max_estimate`.
    Cap,
}

impl Limit {
    /// The label of each value, indexed by the value.
    pub const LABELS: &[&str] = &["delay", "loss", "competition", "remb", "tmmbr", "offer", "cap"];
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Estimate {
    pub(crate) rate: Gross,
    pub(crate) limit: Limit,
}

/// How the receiver is being served.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Flow {
    pub(crate) sent: Gross,
    pub(crate) rtt: Duration,
    /// All of its video has stopped for want of rate.
    pub(crate) paused: bool,
}

/// How the sender has shared the estimate among its streams. It decides pacing and probing.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct Allocation {
    /// What the streams take between key frames, without repair.
    pub spent: Gross,
    /// What they would take on a link with no limit.
    pub wanted: Gross,
    /// Some stream gets less for want of rate.
    pub short: bool,
    /// And a higher estimate would give it more.
    pub starved: bool,
    /// All video has stopped for want of rate.
    pub paused: bool,
    /// What TMMBR, `b=` and any cap allow in all, repair included, and which of them that is.
    pub ceiling: Option<(Gross, Limit)>,
}

/// The state of a link.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Stats {
    /// The lower of the estimate and the allocation's ceiling, and what sets it.
    pub limit: Option<(Gross, Limit)>,
    /// The feedback that the estimate comes from.
    pub method: Option<Method>,
    /// What is being sent, repair included.
    pub sent: Gross,
    /// The share of packets that it has lately lost, before repair.
    pub loss: Option<f64>,
    /// How long packets wait in queues on the path, with transport-wide feedback.
    pub queue: Option<Duration>,
    /// Bytes of retransmissions and FEC for each byte of media.
    pub repair: f64,
}
