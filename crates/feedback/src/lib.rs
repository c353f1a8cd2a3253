//! RTCP feedback as a middlebox ends it (RFC 4585, RFC 5104 and RFC 9627), one module for each message.
//!
//! Most messages have two halves. One keeps what a receiver has asked, and answers it. The other takes the
//! merged needs of all receivers, and asks the sender until it has answered. Nothing here opens a socket or
//! reads a clock: each half says when it is next `due`, and is then polled.
//!
//! ```
//! use std::time::{Duration, Instant};
//! use trestle_feedback::{Addressee, Cause, KeyFrameLimiter, LayerRefresh, Rtt};
//! use trestle_wire::Ssrc;
//! use trestle_wire::payload::{Codec, FormatTerms};
//! use trestle_wire::rtcp::{Feedback, Fir};
//!
//! let mut vp8 = FormatTerms::new(Codec::Vp8, 96);
//! vp8.feedback.fir = true;
//! let sender = Addressee::new(Ssrc(7), &vp8, Rtt::default());
//! let (mut limiter, mut lrr) = (KeyFrameLimiter::default(), LayerRefresh::default());
//! let start = Instant::now();
//!
//! // Two receivers need a key frame, and the sender gets one FIR.
//! limiter.request(Cause::Start, start);
//! limiter.request(Cause::Loss, start);
//! let fir = Some(Feedback::Fir(Fir { ssrc: Ssrc(7), number: 1 }));
//! assert_eq!(limiter.poll(&sender, &mut lrr, start), fir);
//! assert_eq!(limiter.poll(&sender, &mut lrr, start), None);
//!
//! // It is repeated under the same number until the key frame has come.
//! assert_eq!(limiter.poll(&sender, &mut lrr, start + Duration::from_secs(1)), fir);
//! limiter.arrived();
//! assert_eq!(limiter.due(&vp8), None);
//! ```
#![forbid(unsafe_code)]

mod bounding_set;
mod fir;
mod key_frames;
mod loss;
mod lrr;
mod remb;
mod request;
mod retry;
mod rpsi;
mod rtt;
mod timing;
mod tmmbr;
mod transport_cc;
mod tstr;

pub use bounding_set::{Bound, Tuple, bounding_set};
pub use fir::RepeatFilter;
pub use key_frames::{KEY_FRAME_PATIENCE, KeyFrameLimiter, SIMULCAST_GAP};
pub use loss::{Harm, LossReports};
pub use lrr::{LayerRefresh, LayerRequest};
pub use remb::Remb;
pub use request::{Addressee, Cause};
pub use rpsi::{Acknowledged, Candidate, References};
pub use rtt::Rtt;
pub use timing::Timing;
pub use tmmbr::{ReceiverLimit, SenderLimit, UNLIMITED};
pub use transport_cc::ArrivalLog;
pub use tstr::{ReceiverTradeOff, SenderTradeOff};
