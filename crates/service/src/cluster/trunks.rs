//! Which trunks are up.
//!
//! Each connection gets a new number, by which the workers know the node beyond it. So nothing that
//! came over an old connection is taken for current.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use trestle_engine::trunk::{TrunkHub, TrunkInlet, TrunkOutlet};

use super::messages::ShardList;

pub(super) struct Trunks {
    hub: TrunkHub,
    number_by_node: Mutex<HashMap<String, u64>>,
    last_number: AtomicU64,
}

impl Trunks {
    pub(super) fn new(hub: TrunkHub) -> Self {
        Self { hub, number_by_node: Mutex::default(), last_number: AtomicU64::new(0) }
    }

    pub(super) fn reaches(&self, node: &str) -> bool {
        self.numbers().contains_key(node)
    }

    pub(super) fn node_beyond(&self, trunk: u64) -> Option<String> {
        self.numbers().iter().find(|(_, number)| **number == trunk).map(|(node, _)| node.clone())
    }

    /// Attaches a new trunk to the workers, and returns its number. It replaces any old one: the node
    /// has restarted, or has given that up first.
    pub(super) fn open(&self, node: &str) -> (u64, TrunkInlet, TrunkOutlet) {
        let number = self.last_number.fetch_add(1, Ordering::Relaxed) + 1;
        let (inlet, outlet) = self.hub.open(number);
        if let Some(old) = self.numbers().insert(node.to_owned(), number) {
            self.hub.close(old);
        }
        (number, inlet, outlet)
    }

    pub(super) fn close(&self, number: u64) {
        self.hub.close(number);
        self.numbers().retain(|_, current| *current != number);
    }

    pub(super) fn announce(&self, trunk: Option<u64>, shards: &ShardList) {
        self.hub.send_control(trunk, serde_json::json!(shards).to_string().as_bytes());
    }

    fn numbers(&self) -> MutexGuard<'_, HashMap<String, u64>> {
        self.number_by_node.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
