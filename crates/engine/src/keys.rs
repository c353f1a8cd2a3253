//! How shards and legs are identified.

use slotmap::{Key, KeyData};
use trestle_conference::{Address, LegKey};

slotmap::new_key_type! {
    /// Identifies a shard on its worker.
    pub(crate) struct ShardKey;
}

impl ShardKey {
    pub(crate) fn address(self, worker: usize) -> Address {
        Address { node: 0, worker, room: self.data().as_ffi() }
    }

    #[inline]
    pub(crate) fn of(address: Address) -> Self {
        KeyData::from_ffi(address.room).into()
    }
}

/// Identifies a leg on this node. Once the leg has left, it matches no other.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct LegRef {
    pub(crate) worker: usize,
    pub(crate) shard: ShardKey,
    pub(crate) key: LegKey,
    /// Its index in the worker's table of legs, which is reused.
    pub(crate) index: usize,
}

impl LegRef {
    /// The index of the worker that owns the leg.
    pub fn worker(self) -> usize {
        self.worker
    }
}
