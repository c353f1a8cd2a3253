//! What the cluster needs from the node that it runs on.

use std::collections::BTreeMap;

use super::messages::{LegEntry, LegEvent, RemoteLeg, ShardList};
use super::node::Node;
use super::shared::SharedConference;
use crate::error::Error;
use crate::tokens::TokenRecord;

pub(crate) enum TrunkEvent {
    Up,
    Shards(ShardList),
    Down,
}

/// This node's copy of the cluster's state, which the cluster reads and keeps current.
pub(crate) trait Replica: Send + Sync + 'static {
    /// This node as it now is.
    fn describe(&self) -> Node;

    /// Whether an admin listens to its events.
    fn is_listened_to(&self) -> bool;

    fn conference_count(&self) -> usize;

    fn conference_ids(&self) -> Vec<String>;

    fn has_conference(&self, id: &str) -> bool;

    fn shared_conference(&self, id: &str) -> impl Future<Output = Option<SharedConference>> + Send;

    /// Those of the tokens that this node has made.
    fn token_records(&self) -> Vec<TokenRecord>;

    /// This node's own legs, by id.
    fn leg_entries(&self) -> impl Future<Output = BTreeMap<String, LegEntry>> + Send;

    /// Adds an account of a conference to the copy.
    fn set_conference(
        &self,
        id: &str,
        shared: SharedConference,
    ) -> impl Future<Output = Result<(), Error>> + Send;

    /// Deletes the copy of a conference, if it still is the one that was `born` then.
    fn forget_conference(
        &self,
        id: &str,
        born: &str,
    ) -> impl Future<Output = Result<(), Error>> + Send;

    /// Takes all the legs that other nodes have in a conference, and tells nobody.
    fn load_roster(
        &self,
        conference: &str,
        legs: BTreeMap<String, RemoteLeg>,
    ) -> impl Future<Output = ()> + Send;

    /// Takes all the legs that one other node has in a conference, and tells listeners what has changed.
    /// Returns the ids of those that are gone.
    fn set_remote_legs(
        &self,
        conference: &str,
        node: &str,
        legs: BTreeMap<String, LegEntry>,
    ) -> impl Future<Output = Vec<String>> + Send;

    /// Tells the webhook of a leg that was lost with its node.
    fn report_lost(&self, conference: &str, leg: &str);

    fn on_leg_event(&self, node: &str, event: LegEvent) -> impl Future<Output = ()> + Send;

    fn on_trunk_event(&self, trunk: u64, event: TrunkEvent) -> impl Future<Output = ()> + Send;
}
