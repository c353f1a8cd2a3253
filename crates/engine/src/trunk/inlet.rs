//! Hands what comes in on a trunk to the workers.

use std::io;

use super::frame::{self, Frame};
use crate::keys::ShardKey;
use crate::mailbox::{MailSender, Message};

/// Takes the bytes that are read from one trunk.
#[non_exhaustive]
pub struct TrunkInlet {
    trunk: u64,
    mail: MailSender,
}

impl TrunkInlet {
    pub(super) fn new(trunk: u64, mail: MailSender) -> Self {
        Self { trunk, mail }
    }

    /// Removes the whole frames from `buffer`. Notes are queued for their workers until
    /// [`Self::flush`], and control messages go to `on_control`.
    pub fn receive(
        &mut self,
        buffer: &mut Vec<u8>,
        on_control: &mut dyn FnMut(&[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let (trunk, mut rest) = (self.trunk, &buffer[..]);
        while let Some(frame) = Frame::read(&mut rest)? {
            match frame {
                Frame::Heartbeat => {}
                Frame::Control(json) => on_control(json)?,
                Frame::Note { to, bytes } => {
                    for to in to.iter().map(frame::read_address) {
                        let shard = ShardKey::of(to);
                        let message = |bytes| Message::TrunkNote { shard, trunk, bytes };
                        self.mail.send_bytes(to.worker, bytes, message);
                    }
                }
            }
        }
        buffer.drain(..buffer.len() - rest.len());
        Ok(())
    }

    /// Hands the queued notes to the workers. Returns whether some remain because a worker is behind.
    pub fn flush(&mut self) -> bool {
        self.mail.flush()
    }
}
