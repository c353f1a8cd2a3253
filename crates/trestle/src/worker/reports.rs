//! Reads the reports and checks of WebRTC legs in rounds, while there are many.
//!
//! Each receiver sends about a dozen a second, at times of its own, and to be woken for each would
//! cost half as much again as its video. So while they come thickly their socket is left out of the
//! poller, and read at intervals.

use std::io;
use std::time::{Duration, Instant};

use super::Worker;
use super::link::Token;
use super::port::REPORT_SOCKETS;
use crate::socket::ReceiveBatch;

/// Small beside most round trips, and beside the spacing of transport-wide feedback.
const ROUND: Duration = Duration::from_millis(10);

/// With fewer datagrams than this in a round, rounds save no waking.
const WORTH_A_ROUND: usize = 2;

/// How one socket is being read.
#[derive(Debug, Clone, Copy)]
pub(super) enum Reading {
    /// When the poller reports it, as it last did at this time.
    Watched(Option<Instant>),
    /// In rounds, the next of which is at this time.
    Rounds(Instant),
}

impl Reading {
    pub(super) fn due(self) -> Option<Instant> {
        if let Self::Rounds(due) = self { Some(due) } else { None }
    }
}

impl Worker {
    /// The poller says that a socket for reports has something.
    pub(super) fn notice_reports(
        &mut self,
        index: usize,
        inbox: &mut ReceiveBatch,
        now: Instant,
    ) -> io::Result<()> {
        let count = self.receive_on_port(index, inbox);
        let reading = &mut self.reports[index - REPORT_SOCKETS];
        let thick = matches!(*reading, Reading::Watched(Some(last)) if now < last + ROUND / 4);
        *reading = Reading::Watched(Some(now));
        if let Some(socket) = &self.outbox.wires.port.sockets[index]
            && thick
            && !inbox.is_full_with(count)
        {
            *reading = Reading::Rounds(now + ROUND);
            self.poller.remove(socket)?;
        }
        Ok(())
    }

    /// Reads the sockets whose round is over. A turn in its second half saves waking for its end.
    pub(super) fn read_reports(
        &mut self,
        inbox: &mut ReceiveBatch,
        now: Instant,
    ) -> io::Result<()> {
        for (family, reading) in self.reports.into_iter().enumerate() {
            if reading.due().is_none_or(|due| now + ROUND / 2 < due) {
                continue;
            }
            let index = REPORT_SOCKETS + family;
            let count = self.receive_on_port(index, inbox);
            let pause = if inbox.is_full_with(count) { Duration::ZERO } else { ROUND };
            self.reports[family] = Reading::Rounds(now + pause);
            if let Some(socket) = &self.outbox.wires.port.sockets[index]
                && count < WORTH_A_ROUND
            {
                self.reports[family] = Reading::Watched(Some(now));
                self.poller.add(socket, Token::Port(index).into())?;
            }
        }
        Ok(())
    }
}
