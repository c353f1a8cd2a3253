//! Legs in Redis. Each is kept by its node and by its conference, and its events are published.

use std::collections::BTreeMap;

use anyhow::Result;
use redis::Pipeline;

use super::{LEASE, Registry, lease_key, roster_key, to_json};
use crate::cluster::messages::{LegEntry, LegEvent, Message, RemoteLeg};
use crate::cluster::node::Node;

/// Takes the legs of a node that has no lease out of Redis, and returns each one's id and conference.
/// The third key shows for a minute that this has been done, and until then it returns nil.
const REAP: &str = "
    if redis.call('EXISTS', KEYS[1]) == 1 or not redis.call('SET', KEYS[3], '', 'NX', 'EX', 60) then return false end
    local legs, taken = redis.call('HGETALL', KEYS[2]), {}
    for at = 1, #legs, 2 do
        local is_json, entry = pcall(cjson.decode, legs[at + 1])
        if is_json and type(entry) == 'table' and type(entry.conference) == 'string' then
            redis.call('HDEL', 'trestle:roster:' .. entry.conference, legs[at])
            taken[#taken + 1] = legs[at]
            taken[#taken + 1] = entry.conference
        end
    end
    redis.call('DEL', KEYS[2])
    return taken";

/// What a node publishes in one transaction.
pub(in crate::cluster) struct Batch {
    pub(in crate::cluster) events: Vec<LegEvent>,
    /// How many barriers follow them.
    pub(in crate::cluster) barriers: usize,
    /// They go to all nodes, since one of protocol 1 listens nowhere else.
    pub(in crate::cluster) to_all: bool,
}

fn legs_key(node: &str) -> String {
    format!("trestle:legs:{node}")
}

fn reaped_key(node: &str) -> String {
    format!("trestle:reaped:{node}")
}

fn put(all: &mut Pipeline, node: &str, id: &str, entry: &LegEntry) {
    let listed = RemoteLeg { node: node.to_owned(), entry: entry.clone() };
    all.hset(legs_key(node), id, to_json(entry));
    all.hset(roster_key(&entry.conference), id, to_json(&listed));
}

impl Registry {
    pub(in crate::cluster) async fn legs(
        &mut self,
        node: &str,
    ) -> Result<BTreeMap<String, LegEntry>> {
        self.scan(&legs_key(node)).await
    }

    pub(in crate::cluster) async fn roster(
        &mut self,
        conference: &str,
    ) -> Result<BTreeMap<String, RemoteLeg>> {
        self.scan(&roster_key(conference)).await
    }

    /// Takes a lease, and writes all of the node's legs. Returns the id and the conference of each leg
    /// that Redis had of it, and that it no longer has.
    pub(in crate::cluster) async fn register(
        &mut self,
        node: &Node,
        legs: &BTreeMap<String, LegEntry>,
    ) -> Result<Vec<(String, String)>> {
        let stale = self.legs(&node.id).await?.into_iter().filter(|(id, _)| !legs.contains_key(id));
        let stale = Vec::from_iter(stale.map(|(id, entry)| (id, entry.conference)));
        let mut all = redis::pipe();
        all.atomic().pset_ex(lease_key(&node.id), to_json(node), LEASE.as_millis() as u64);
        all.sadd("trestle:nodes", &node.id).del(&[legs_key(&node.id), reaped_key(&node.id)]);
        stale.iter().for_each(|(id, conference)| _ = all.hdel(roster_key(conference), id));
        legs.iter().for_each(|(id, entry)| put(&mut all, &node.id, id, entry));
        all.publish(&self.channel, to_json(&Message::Node(node.id.clone())));
        all.exec_async(&mut self.connection).await?;
        Ok(stale)
    }

    /// Removes the legs of a node that has gone. Returns the id and the conference of each, or `None` if
    /// another node was quicker.
    pub(in crate::cluster) async fn reap(
        &mut self,
        node: &str,
    ) -> Result<Option<Vec<(String, String)>>> {
        let (script, keys) =
            (redis::Script::new(REAP), [lease_key(node), legs_key(node), reaped_key(node)]);
        Ok(script.key(&keys).invoke_async(&mut self.connection).await?)
    }

    /// Writes and publishes a node's events, and then publishes its barriers to it.
    pub(in crate::cluster) async fn publish(&mut self, node: &str, batch: Batch) -> Result<()> {
        let (mut all, [everyone, own]) = (redis::pipe(), self.channels(node));
        if !batch.events.is_empty() {
            all.atomic();
        }
        for event in batch.events {
            if let Some(entry) = &event.entry {
                put(&mut all, node, &event.leg, entry);
            } else if event.is_left() {
                all.hdel(legs_key(node), &event.leg)
                    .hdel(roster_key(&event.conference), &event.leg);
            }
            let channel = match batch.to_all {
                true => everyone.clone(),
                false => {
                    self.channel_of(if event.is_for_admins() { "" } else { &event.conference })
                }
            };
            all.publish(channel, to_json(&Message::Leg(node.to_owned(), event)));
        }
        if batch.barriers > 0 {
            all.publish(own, to_json(&Message::Barriers(batch.barriers)));
        }
        if !all.is_empty() {
            all.exec_async(&mut self.connection).await?;
        }
        Ok(())
    }
}
