//! Reads the RTCP and STUN of WebRTC legs in rounds.
//!
//! Each receiver sends about a dozen such datagrams a second, at times of its own, and to be woken for
//! each would cost half as much again as its video. The first after a quiet spell is read at once.
//! Then the socket is left out of the poller and read at intervals, until it is found empty.

use std::io;
use std::time::{Duration, Instant};

use super::Worker;
use super::link::Token;
use super::port::REPORT_SOCKETS;
use crate::socket::ReceiveBatch;

/// Small beside the round trip of a resend, and beside the spacing of transport-wide feedback.
const ROUND: Duration = Duration::from_millis(10);

impl Worker {
    pub(super) fn notice_reports(&mut self, index: usize, now: Instant) -> io::Result<()> {
        self.reports_due[index - REPORT_SOCKETS] = Some(now);
        self.outbox.wires.port.sockets[index]
            .iter()
            .try_for_each(|socket| self.poller.remove(socket))
    }

    pub(super) fn read_reports(
        &mut self,
        inbox: &mut ReceiveBatch,
        now: Instant,
    ) -> io::Result<()> {
        for (family, index) in (REPORT_SOCKETS..).take(self.reports_due.len()).enumerate() {
            // A turn that comes anyway in the second half of a round saves waking for its end.
            if self.reports_due[family].is_none_or(|due| now + ROUND / 2 < due) {
                continue;
            }
            let count = self.receive_on_port(index, inbox);
            let pause = if inbox.is_full_with(count) { Duration::ZERO } else { ROUND };
            self.reports_due[family] = (count > 0).then_some(now + pause);
            if let (0, Some(socket)) = (count, &self.outbox.wires.port.sockets[index]) {
                self.poller.add(socket, Token::Port(index).into())?;
            }
        }
        Ok(())
    }
}
