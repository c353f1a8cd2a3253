//! The workers' end of the trunks, which are the connections between the nodes of a cluster.
//!
//! The connections themselves are the caller's. For each one it calls [`TrunkHub::open`], writes
//! what the [`TrunkOutlet`] yields, and feeds what it reads to the [`TrunkInlet`].

mod frame;
mod inlet;
mod queue;
mod sender;

use std::sync::Arc;

pub use frame::{HEARTBEAT, translate};
pub use inlet::TrunkInlet;
pub use queue::TrunkOutlet;
pub(crate) use sender::TrunkSender;

use crate::mailbox::Mailboxes;
use queue::Queues;

/// Connects trunks to the workers. Trunks are identified by numbers above 0, which is this node.
#[derive(Clone)]
#[non_exhaustive]
pub struct TrunkHub {
    queues: Queues,
    mailboxes: Arc<Mailboxes>,
}

impl TrunkHub {
    pub(crate) fn new(mailboxes: Arc<Mailboxes>) -> Self {
        Self { queues: Queues::default(), mailboxes }
    }

    pub(crate) fn sender(&self) -> TrunkSender {
        TrunkSender::new(self.queues.clone())
    }

    /// Lets the workers send to a trunk, and receive from it.
    pub fn open(&self, trunk: u64) -> (TrunkInlet, TrunkOutlet) {
        (TrunkInlet::new(trunk, self.mailboxes.sender()), self.queues.open(trunk))
    }

    /// Stops sending to a trunk, and ends its outlet.
    pub fn close(&self, trunk: u64) {
        self.queues.close(trunk);
    }

    /// Sends a control message on one trunk, or with `None` on all.
    pub fn send_control(&self, trunk: Option<u64>, json: &[u8]) {
        let mut bytes = Vec::new();
        frame::write_control(&mut bytes, json);
        self.queues.send(trunk, &bytes);
    }
}
