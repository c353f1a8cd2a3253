//! Congestion control for the link to one receiver: the bandwidth estimate, the pacer, probes, and the
//! choice between retransmission and FEC.
//!
//! A [`Downlink`] is told what was sent and what the receiver reported. It estimates from the best feedback
//! that it gets: transport-wide feedback, REMB or receiver reports. A link has no estimate until it shows a
//! limit, so a good link is never paced or probed. Nothing here opens a socket or reads a clock.
//!
//! ```
//! use std::time::{Duration, Instant};
//! use trestle_congestion::{Config, Downlink, LossCounter, Purpose};
//! use trestle_wire::rtcp::ReportBlock;
//!
//! let start = Instant::now();
//! let (mut link, mut losses) = (Downlink::new(start), LossCounter::default());
//!
//! // One second at 1 Mbit/s.
//! for n in 0..100 {
//!     link.sent(Purpose::Media, 1250, 0, None, start + Duration::from_millis(10 * n));
//! }
//! assert_eq!(link.own_estimate(), None);
//!
//! // The receiver reports a quarter of it lost, and the estimate falls to what got through.
//! let block = ReportBlock { cumulative_lost: 25, ..ReportBlock::default() };
//! link.on_report_block(losses.settle(&block, 100, 0));
//! link.on_report(Duration::from_millis(50), &Config::default(), start + Duration::from_secs(1));
//! assert_eq!(link.own_estimate().unwrap().0, 750_000);
//! ```
#![forbid(unsafe_code)]

mod config;
mod downlink;
mod estimate;
mod headroom;
mod key_frame_interval;
mod losses;
mod pacer;
mod probe;
mod queue;
mod repair;
mod reports;
mod sent;
mod tfrc;
mod traffic;
mod train;
mod transport;

pub use config::{Config, ReportEstimator};
pub use downlink::Downlink;
pub use estimate::{Allocation, Limit, Method, Stats};
pub use key_frame_interval::KeyFrameInterval;
pub use reports::{LossCounter, LossSample};
pub use traffic::Purpose;
