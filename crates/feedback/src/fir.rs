//! The sequence numbers of Full Intra Requests (RFC 5104 sections 3.5.1 and 4.3.1).
//!
//! A FIR is repeated under one number until a key frame answers it, and a sender ignores a number that it
//! has already obeyed. VBCM and LRR are numbered in the same way.

use std::time::Instant;

use crate::rtt::Rtt;

/// Tells a receiver's new command from the repeat of one.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct RepeatFilter {
    last: Option<(u8, Instant)>,
}

impl RepeatFilter {
    /// A command under the last one's number is a repeat, until its answer has had time to arrive.
    /// After that it is new all the same: some softphones never raise the number.
    ///
    /// `answered` gives the time of the answer to a command that came at the given time.
    pub fn is_new(
        &mut self,
        number: u8,
        answered: impl FnOnce(Instant) -> Option<Instant>,
        rtt: Rtt,
        now: Instant,
    ) -> bool {
        let repeat = self.last.filter(|(last, _)| *last == number).is_some_and(|(_, came)| {
            answered(came).is_none_or(|answered| now < answered + rtt.command_gap())
        });
        if !repeat {
            self.last = Some((number, now));
        }
        !repeat
    }
}

/// Numbers the commands to one sender. It must outlast a hold, as the sender's memory of them does.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct CommandNumber(u8);

impl CommandNumber {
    pub(crate) fn after(last: u8) -> Self {
        Self(last)
    }

    pub(crate) fn last(self) -> u8 {
        self.0
    }

    /// The number for a new command. A repeat takes none (section 4.3.1.1).
    pub(crate) fn raise(&mut self) -> u8 {
        self.0 = self.0.wrapping_add(1);
        self.0
    }
}
