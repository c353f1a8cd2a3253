//! What the cluster keeps in Redis, all under `trestle:`.
//!
//! | Key | Holds |
//! | --- | --- |
//! | `format` | The lowest protocol that enforces all that has been in use |
//! | `gone:BORN:ID` | Says that a conference was deleted. Without it, one that is missing was lost |
//! | `conferences` | A hash of [`super::SharedConference`] by id |
//! | `tokens:ID` | A conference's token records, sorted by expiry |
//! | `nodes`, `node:ID` | The set of ids; each [`Node`], which expires with its lease |
//! | `legs:ID` | A hash of that node's [`super::LegEntry`] by id |
//! | `reaped:ID` | Says that the legs of a node that has gone were removed |
//! | `roster:ID` | A hash of that conference's [`super::RemoteLeg`] by id |
//!
//! Every change but to a token record is also published, as a [`Message`]: that of a leg on its conference's
//! channel, and the others on the one that all nodes have.

mod conferences;
mod legs;

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use redis::aio::MultiplexedConnection;
use redis::{AsyncCommands, Script};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub(super) use conferences::Memory;
pub(super) use legs::Batch;

use super::messages::Message;
use super::node::Node;
use super::server;

/// Six renewals long, so that a busy moment does not lose it.
pub(super) const LEASE: Duration = Duration::from_secs(3);

const FORMAT: u32 = 3;
const FORMAT_KEY: &str = "trestle:format";
const CONFERENCES: &str = "trestle:conferences";

/// Lists the nodes that have a lease, and forgets the others.
const NODES: &str = "
    local nodes = {}
    for _, id in ipairs(redis.call('SMEMBERS', KEYS[1])) do
        local node = redis.call('GET', 'trestle:node:' .. id)
        if node then nodes[#nodes + 1] = node else redis.call('SREM', KEYS[1], id) end
    end
    return nodes";

const RAISE: &str = "
    if tonumber(redis.call('GET', KEYS[1]) or 0) < tonumber(ARGV[1]) then redis.call('SET', KEYS[1], ARGV[1]) end";

/// The store in Redis is of a later release.
#[derive(Debug, thiserror::Error)]
#[error(
    "the cluster in Redis has format {0}, and this release reads up to {FORMAT}; it was left as it is"
)]
pub(super) struct NewerFormat(u32);

#[derive(Clone)]
pub(super) struct Registry {
    connection: MultiplexedConnection,
    /// Channels, unlike keys, are common to all of a server's databases.
    channel: String,
    /// As it was on connecting.
    format: u32,
}

fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).unwrap_or_default()
}

fn lease_key(node: &str) -> String {
    format!("trestle:node:{node}")
}

fn roster_key(conference: &str) -> String {
    format!("trestle:roster:{conference}")
}

impl Registry {
    pub(super) async fn connect(client: &redis::Client) -> Result<Self> {
        let mut connection = server::connect(client).await?;
        let mut both = redis::pipe();
        both.set_nx(FORMAT_KEY, 1).ignore().get(FORMAT_KEY);
        let (format,): (u32,) = both.query_async(&mut connection).await?;
        anyhow::ensure!(format <= FORMAT, NewerFormat(format));
        let channel = format!("trestle:{}", client.get_connection_info().redis_settings().db());
        Ok(Self { connection, channel, format })
    }

    pub(super) fn format(&self) -> u32 {
        self.format
    }

    /// Keeps nodes of a lower protocol from joining.
    pub(super) async fn raise_format(&mut self, format: u32) -> Result<()> {
        Ok(Script::new(RAISE)
            .key(FORMAT_KEY)
            .arg(format)
            .invoke_async(&mut self.connection)
            .await?)
    }

    pub(super) async fn unsafe_settings(&mut self) -> Result<Vec<String>> {
        server::unsafe_settings(&mut self.connection).await
    }

    /// The channel of all nodes, and the node's own.
    pub(super) fn channels(&self, node: &str) -> [String; 2] {
        [self.channel.clone(), format!("{}:{node}", self.channel)]
    }

    /// The channel of a conference's legs. With `*` it is the pattern of all, and with no id the channel
    /// of the events of slots.
    pub(super) fn channel_of(&self, conference: &str) -> String {
        format!("{}:legs:{conference}", self.channel)
    }

    /// Reads a hash, in steps that hold up neither Redis nor this connection. A value that cannot be read
    /// is left out, so that one bad record does not keep every node out of the cluster.
    async fn scan<T: DeserializeOwned>(&mut self, key: &str) -> Result<BTreeMap<String, T>> {
        let (mut all, mut cursor) = (BTreeMap::new(), 0u64);
        loop {
            let mut step = redis::cmd("HSCAN");
            step.arg(key).arg(cursor).arg("COUNT").arg(1000);
            let (next, some): (u64, Vec<(String, Vec<u8>)>) =
                step.query_async(&mut self.connection).await?;
            let read =
                |(id, value): (String, Vec<u8>)| Some((id, serde_json::from_slice(&value).ok()?));
            all.extend(some.into_iter().filter_map(read));
            cursor = next;
            if cursor == 0 {
                return Ok(all);
            }
        }
    }

    pub(super) async fn nodes(&mut self) -> Result<Vec<Node>> {
        let all: Vec<String> =
            Script::new(NODES).key("trestle:nodes").invoke_async(&mut self.connection).await?;
        Ok(all.iter().filter_map(|node| serde_json::from_str(node).ok()).collect())
    }

    /// Fails if the lease has run out, or Redis has been emptied. Returns how many conferences Redis has.
    pub(super) async fn renew(&mut self, node: &Node) -> Result<usize> {
        let (mut all, [_, own]) = (redis::pipe(), self.channels(&node.id));
        all.atomic().cmd("SET").arg(lease_key(&node.id)).arg(to_json(node));
        all.arg("XX").arg("PX").arg(LEASE.as_millis() as u64);
        all.sadd("trestle:nodes", &node.id).ignore().hlen(CONFERENCES);
        all.publish(own, to_json(&Message::Renewed)).ignore();
        let (renewed, count): (Option<String>, _) = all.query_async(&mut self.connection).await?;
        anyhow::ensure!(renewed.is_some(), "this node's lease is gone");
        Ok(count)
    }

    pub(super) async fn resign(&mut self, node: &str) -> Result<()> {
        self.connection.del::<_, ()>(lease_key(node)).await?;
        self.announce(&Message::Node(node.to_owned())).await
    }

    /// Publishes to all nodes.
    pub(super) async fn announce(&mut self, message: &Message) -> Result<()> {
        Ok(self.connection.publish(&self.channel, to_json(message)).await?)
    }
}
