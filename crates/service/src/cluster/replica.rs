//! What the cluster needs from the node that it runs on.

use std::collections::BTreeMap;

use super::messages::{LegEntry, LegEvent, ShardList, SharedConference};
use super::node::Node;
use crate::error::Error;

pub(crate) enum TrunkEvent {
    Up,
    Shards(ShardList),
    Down,
}

/// This node's copy of the cluster's state, which the cluster reads and keeps current.
pub(crate) trait Replica: Send + Sync + 'static {
    /// This node as it now is.
    fn describe(&self) -> Node;

    fn conference_ids(&self) -> Vec<String>;

    /// The `born` of this node's copy of a conference.
    fn born(&self, id: &str) -> impl Future<Output = Option<String>> + Send;

    fn shared_conferences(&self)
    -> impl Future<Output = BTreeMap<String, SharedConference>> + Send;

    /// This node's own legs, by id.
    fn leg_entries(&self) -> impl Future<Output = BTreeMap<String, LegEntry>> + Send;

    /// Makes the copy of a conference what Redis has. `None` deletes it.
    fn set_conference(
        &self,
        id: &str,
        shared: Option<SharedConference>,
    ) -> impl Future<Output = Result<(), Error>> + Send;

    /// Takes all the legs that another node has, by id.
    fn set_remote_legs(
        &self,
        node: &str,
        legs: BTreeMap<String, LegEntry>,
    ) -> impl Future<Output = ()> + Send;

    fn on_leg_event(&self, node: &str, event: LegEvent) -> impl Future<Output = ()> + Send;

    fn on_trunk_event(&self, trunk: u64, event: TrunkEvent) -> impl Future<Output = ()> + Send;
}
