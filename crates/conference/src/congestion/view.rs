//! What the API and the metrics show of a leg's link.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use trestle_wire::Bitrate;
use utoipa::ToSchema;

use crate::bitrate::Gross;
use crate::leg::Leg;
use crate::view::{milliseconds, rounded};

/// The feedback that an estimate comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = EstimateMethod)]
pub enum Method {
    /// Arrival times and loss, packet by packet.
    TransportCc,
    /// The receiver's own estimate.
    Remb,
    /// Receiver reports, by the conference's `report_estimator`.
    Reports,
}

crate::labels! {
    /// What sets a leg's rate.
    #[derive(Serialize, Deserialize, ToSchema)]
    #[serde(rename_all = "snake_case")]
    #[schema(as = LinkLimit)]
    Limit {
        /// A queue builds on the path at a higher rate.
        Delay = "delay",
        /// Packets are lost at a higher rate.
        Loss = "loss",
        /// Another flow fills the link, and the leg takes a fair share.
        Competition = "competition",
        /// The receiver's REMB.
        Remb = "remb",
        /// The receiver's TMMBR.
        Tmmbr = "tmmbr",
        /// A `b=` line of the offer.
        Offer = "offer",
        /// A `max_bitrate`, or the conference's `max_estimate`.
        Cap = "cap",
    }
}

/// The way from the bridge to a leg.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
#[schema(as = Link)]
pub struct LinkView {
    /// The rate that the leg may be sent, repair included. While nothing limits it, the rate that
    /// its link is carrying. Absent until the leg has given feedback or has a limit.
    pub estimate: Option<u64>,
    /// The feedback that the estimate comes from.
    pub method: Option<Method>,
    /// What sets the estimate.
    pub limited_by: Option<Limit>,
    /// What the leg is being sent, with repair and with headers down to IP, as of its last feedback.
    pub bitrate: u64,
    /// What this link has lately lost, before repair. Loss on a sender's link is not in it.
    pub loss_percent: Option<f64>,
    /// The worst jitter that the leg reports of any slot.
    pub jitter_ms: Option<f64>,
    /// How long packets wait in queues on the path, with transport-cc.
    pub queue_ms: Option<f64>,
    /// Resends and parity, as a share of the media.
    pub repair_percent: f64,
    /// The parity that base-layer packets get, as a share of them.
    pub fec_percent: f64,
}

/// The state of a link over one round of reports.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[allow(missing_docs, reason = "as in `LinkView`")]
pub struct LinkSample {
    pub span: Duration,
    pub estimate: Bitrate,
    pub limited_by: Option<Limit>,
    /// In millionths.
    pub loss: u32,
    pub rtt: Option<Duration>,
    pub jitter: Option<Duration>,
}

impl Leg {
    fn rate_and_limit(&self) -> Option<(Gross, Limit)> {
        let estimate = self.link.estimate().map(|estimate| (estimate.rate, estimate.limit));
        estimate.into_iter().chain(self.link.appetite.ceiling).min_by_key(|(rate, _)| *rate)
    }

    fn loss(&self) -> Option<f64> {
        let link = &self.link;
        link.fed
            .map(|_| link.transport.losses.recent)
            .or(link.reporting.then_some(link.reports.loss))
    }

    pub(super) fn link_sample(&self, span: Duration) -> LinkSample {
        let limit = self.rate_and_limit();
        LinkSample {
            span,
            estimate: limit.map_or(self.link.traffic.rate, |(rate, _)| rate).bitrate(),
            limited_by: limit.map(|(_, limit)| limit),
            loss: (self.loss().unwrap_or(0.0) * 1e6) as u32,
            rtt: self.rtt.measured(),
            jitter: self.jitter(),
        }
    }

    pub(crate) fn link_view(&self) -> LinkView {
        let (link, limit) = (&self.link, self.rate_and_limit());
        let carried = link.method().map(|_| link.traffic.rate);
        LinkView {
            estimate: limit.map(|(rate, _)| rate).or(carried).map(|rate| rate.0),
            method: link.method(),
            limited_by: limit.map(|(_, limit)| limit),
            bitrate: link.traffic.rate.0,
            loss_percent: self.loss().map(|loss| rounded(loss * 100.0)),
            jitter_ms: self.jitter().map(milliseconds),
            queue_ms: link.fed.map(|_| milliseconds(link.queue_delay())),
            repair_percent: rounded(link.traffic.repair * 100.0),
            fec_percent: rounded(f64::from(link.protection.base) * 100.0),
        }
    }
}
