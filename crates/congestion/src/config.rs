//! What can be chosen about congestion control.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use trestle_wire::Bitrate;

/// How the rate of a leg that gives only receiver reports is found.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum ReportEstimator {
    /// An eighth off at each report while loss is over 4%, and 50 kbit/s more while it is under 2%.
    #[default]
    Aimd,
    /// The TCP-friendly rate of RFC 5348.
    Tfrc,
}

/// The settings of a [`crate::Downlink`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// How the rate is estimated from receiver reports.
    pub report_estimator: ReportEstimator,
    /// The least that such an estimate comes to.
    pub min_estimate: Bitrate,
    /// The most that it comes to.
    pub max_estimate: Option<Bitrate>,
    /// How much later than the rest of its frame a packet may reach the receiver, and still be played.
    pub playout_delay: Duration,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            report_estimator: ReportEstimator::default(),
            min_estimate: Bitrate::kbps(200),
            max_estimate: None,
            // Past this, people begin to talk over each other (ITU-T G.114).
            playout_delay: Duration::from_millis(400),
        }
    }
}
