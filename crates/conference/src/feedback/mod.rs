//! RTCP, ended on each leg.
//!
//! What a receiver says becomes a need of its slot. Needs are merged for each source, and the
//! source's leg says the result in whatever it negotiated, when its RTCP timing allows.

mod arrivals;
mod fir;
pub(crate) mod journal;
pub(crate) mod key_frames;
mod loss;
pub(crate) mod lrr;
mod needs;
mod receive;
mod remb;
mod retry;
pub(crate) mod rpsi;
mod rtt;
mod send;
mod session;
mod timing;
pub(crate) mod tmmbr;
pub(crate) mod tstr;

use std::time::Instant;

use trestle_wire::rtcp::ReportBlock;

use crate::congestion::Ledger;
use crate::repair::KeyFrameInterval;

pub(crate) use remb::Remb;
pub(crate) use rtt::Rtt;
pub(crate) use session::{Listening, Session};

/// What a receiver has said about one slot. It is kept here and not by the SSRC of the packet's
/// sender, since every receive-only Chrome calls itself 1.
#[derive(Debug, Default)]
pub(crate) struct Requests {
    fir: fir::Commands,
    vbcm: fir::Commands,
    lrr: fir::Commands,
    /// The layer that its last LRR asked for.
    pub(crate) wanted_layer: u8,
    loss: loss::LossReports,
    pub(crate) limit: tmmbr::SlotLimit,
    pub(crate) trade_off: tstr::SlotTradeOff,
    /// Its last report block.
    pub(crate) reception: Option<ReportBlock>,
    ledger: Ledger,
    pub(crate) key_frames: KeyFrameInterval,
    /// Its decoder may miss a key frame that goes before this time, and so is owed one after it.
    pub(crate) ready_by: Option<Instant>,
}

impl Requests {
    /// Another device has taken the receiver's place. Its limit is lifted apart, since that is answered.
    pub(crate) fn forget_receiver(&mut self) {
        *self = Self {
            limit: std::mem::take(&mut self.limit),
            ledger: self.ledger.restarted(),
            ..Self::default()
        };
    }
}
