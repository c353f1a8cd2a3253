//! The names by which the parts of a conference refer to each other's things.

slotmap::new_key_type! {
    /// Names a leg within its conference. The key of a leg that has left names nothing.
    pub struct LegKey;
    pub(crate) struct SourceKey;
}

/// Names a slot: a leg and one of its m-lines.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct SlotKey {
    pub(crate) leg: LegKey,
    pub(crate) line: usize,
}

/// Names one encoding of a source.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct EncodingKey {
    pub(crate) source: SourceKey,
    pub(crate) index: usize,
}

/// Names one stream of an encoding. It names nothing once the sender has restarted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct StreamKey {
    pub(crate) encoding: EncodingKey,
    pub(crate) epoch: u32,
}

impl StreamKey {
    pub(crate) fn source(self) -> SourceKey {
        self.encoding.source
    }
}

/// The host's own name for a shard.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Address {
    /// The machine.
    pub node: u64,
    /// The thread.
    pub worker: usize,
    /// The shard's number on that thread.
    pub room: u64,
}
