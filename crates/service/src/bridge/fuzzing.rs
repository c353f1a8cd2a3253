//! The way in for the fuzz target of stored records. It is no part of the API.

use trestle_conference::Exit;

use super::Bridge;
use crate::cluster::{LegEvent, Replica, ShardList, SharedConference, TrunkEvent};
use crate::store::Contents;

const ID: &str = "fuzzed";

/// Restores a conference from rows of a kind, an id and a value, uses it, and deletes it. Besides the
/// store's kinds there are `shared` for a conference in Redis, `event` and `shards`.
pub async fn restore_and_use(bridge: &Bridge, rows: &[[&str; 3]]) {
    let mut contents = Contents::default();
    rows.iter().for_each(|[kind, id, value]| _ = contents.add_row(ID, kind, id, value));
    let Some(stored) = contents.conferences.remove(ID) else { return };
    _ = bridge.restore_conference(ID.into(), stored).await;
    for [kind, id, value] in rows {
        if let ("shared", Ok(shared)) = (*kind, serde_json::from_str::<SharedConference>(value)) {
            _ = bridge.set_conference(ID, shared).await;
        } else if let ("event", Ok(event)) = (*kind, serde_json::from_str::<LegEvent>(value)) {
            bridge.on_leg_event(id, LegEvent { conference: ID.into(), ..event }).await;
        } else if let ("shards", Ok(list)) = (*kind, serde_json::from_str::<ShardList>(value)) {
            bridge.on_trunk_event(1, TrunkEvent::Shards(list)).await;
        }
    }
    bridge.on_trunk_event(1, TrunkEvent::Down).await;
    let legs = bridge.list_legs(ID, true).await.unwrap_or_default();
    _ = bridge.describe_legs(ID, &legs).await;
    for leg in &legs {
        _ = bridge.listen(ID, &leg.id).await;
    }
    _ = bridge.list_tokens(ID).await;
    _ = bridge.configure(ID, |_| ()).await;
    _ = bridge.delete_conference(ID, Exit::Deleted).await;
}
