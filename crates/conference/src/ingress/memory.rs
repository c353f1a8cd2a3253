//! What outlives a source that ends with a hold or with port 0.

use super::source::Source;
use crate::feedback::tmmbr::RateRequest;
use crate::feedback::tstr::TradeOffRequest;

/// The numbers of the last FIR and LRR to one encoding. A sender ignores a command under the same number
/// (RFC 5104 section 4.3.1.1).
#[derive(Debug, Clone, Copy)]
struct CommandNumbers {
    fir: u8,
    lrr: u8,
}

#[derive(Debug, Default)]
pub(crate) struct SourceMemory {
    muted: bool,
    commands: Vec<CommandNumbers>,
    /// The sender still keeps to this, and has to be told when it ends.
    rate_request: RateRequest,
    trade_off: TradeOffRequest,
}

impl SourceMemory {
    pub(crate) fn set_muted(&mut self, muted: bool) {
        self.muted = muted;
    }
}

impl Source {
    pub(crate) fn take_memory(&mut self) -> SourceMemory {
        let commands = self.encodings.iter().map(|encoding| CommandNumbers {
            fir: encoding.key_frames.last_number(),
            lrr: encoding.refresh.last_number(),
        });
        SourceMemory {
            muted: self.muted,
            commands: commands.collect(),
            rate_request: std::mem::take(&mut self.rate_request),
            trade_off: std::mem::take(&mut self.trade_off),
        }
    }

    pub(crate) fn recall(&mut self, memory: SourceMemory) {
        self.muted = memory.muted;
        (self.rate_request, self.trade_off) = (memory.rate_request, memory.trade_off);
        for (encoding, numbers) in self.encodings.iter_mut().zip(memory.commands) {
            encoding.key_frames.continue_from(numbers.fir);
            encoding.refresh.continue_from(numbers.lrr);
        }
    }
}
