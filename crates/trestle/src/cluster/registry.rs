//! What the cluster keeps in Redis, all under `trestle:`.
//!
//! | Key | Holds |
//! | --- | --- |
//! | `format` | The version of all this |
//! | `gone:BORN:ID` | Says that a conference was deleted. Without it, one that is missing was lost |
//! | `conferences` | A hash of [`Shared`] by id |
//! | `nodes`, `node:ID` | The set of ids; each [`Node`], which expires with its lease |
//! | `legs:ID` | A hash of that node's [`LegEntry`] by id, which expires with it |
//!
//! Every change is also published, as a [`Message`].

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::Result;
use redis::aio::MultiplexedConnection;
use redis::{AsyncCommands, AsyncConnectionConfig, Script};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Node;
use crate::bridge::Error;
use crate::store::records;

/// Six renewals long, so that a busy moment does not lose it.
pub(super) const LEASE: Duration = Duration::from_secs(3);

/// For connecting, and for each answer.
pub(super) const PATIENCE: Duration = Duration::from_secs(2);

/// A node that has been away for longer than this brings back the conferences that were deleted meanwhile.
const REMEMBRANCE: Duration = Duration::from_secs(7 * 24 * 3600);

const FORMAT: u32 = 1;
const FORMAT_KEY: &str = "trestle:format";
const CONFERENCES: &str = "trestle:conferences";

/// Sets a conference if it still is as it was read. An empty text is none. The second key shows that Redis has
/// not been emptied, and the third is the one that marks this conference as deleted.
const SWAP: &str = "
    if redis.call('EXISTS', KEYS[2]) == 0 then return redis.error_reply('ERR Redis has been emptied') end
    if (redis.call('HGET', KEYS[1], ARGV[1]) or '') ~= ARGV[2] then return 0 end
    if ARGV[2] == ARGV[3] then return 1 end
    if ARGV[3] == '' then
        redis.call('HDEL', KEYS[1], ARGV[1])
        redis.call('SET', KEYS[3], '', 'EX', ARGV[6])
    else
        redis.call('HSET', KEYS[1], ARGV[1], ARGV[3])
    end
    redis.call('PUBLISH', ARGV[4], ARGV[5])
    return 1";

/// Lists the nodes that have a lease, and forgets the others.
const NODES: &str = "
    local nodes = {}
    for _, id in ipairs(redis.call('SMEMBERS', KEYS[1])) do
        local node = redis.call('GET', 'trestle:node:' .. id)
        if node then nodes[#nodes + 1] = node else redis.call('SREM', KEYS[1], id) end
    end
    return nodes";

/// A conference, as all nodes have it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Shared {
    pub(crate) conference: records::Conference,
    pub(crate) revoked: BTreeSet<String>,
}

/// A leg, as the other nodes know it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct LegEntry {
    pub(crate) conference: String,
    /// Its place in the order of joining.
    pub(crate) order: u64,
    /// What participants are told of it.
    pub(crate) member: Value,
}

/// An event of a leg.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LegNews {
    pub(crate) conference: String,
    pub(crate) leg: String,
    /// The event's type, and the event.
    pub(crate) kind: String,
    pub(crate) json: String,
    /// The leg as it now is, if the event has changed that.
    pub(crate) entry: Option<LegEntry>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Message {
    /// This one was made, changed or deleted.
    Conference(String),
    /// This node has written all its legs afresh, or has gone.
    Node(String),
    Leg(String, LegNews),
    /// From a node to itself: it has renewed its lease; it has come to so many barriers.
    Renewed,
    Barriers(usize),
}

/// The store in Redis is of a later release.
#[derive(Debug, thiserror::Error)]
#[error(
    "the cluster in Redis has format {0}, and this release reads up to {FORMAT}; it was left as it is"
)]
pub(super) struct Newer(u32);

#[derive(Clone)]
pub(super) struct Registry {
    connection: MultiplexedConnection,
    /// Channels, unlike keys, are common to all of a server's databases.
    channel: String,
}

fn text(value: &impl Serialize) -> String {
    json!(value).to_string()
}

fn lease_key(node: &str) -> String {
    format!("trestle:node:{node}")
}

fn gone_key(id: &str, born: &str) -> String {
    format!("trestle:gone:{born}:{id}")
}

fn legs_key(node: &str) -> String {
    format!("trestle:legs:{node}")
}

impl Registry {
    pub(super) async fn connect(client: &redis::Client) -> Result<Self> {
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(PATIENCE))
            .set_response_timeout(Some(PATIENCE));
        let mut connection = client.get_multiplexed_async_connection_with_config(&config).await?;
        let (format,): (u32,) = redis::pipe()
            .set_nx(FORMAT_KEY, FORMAT)
            .ignore()
            .get(FORMAT_KEY)
            .query_async(&mut connection)
            .await?;
        anyhow::ensure!(format <= FORMAT, Newer(format));
        Ok(Self {
            connection,
            channel: format!("trestle:{}", client.get_connection_info().redis_settings().db()),
        })
    }

    /// That of all nodes, and the node's own.
    pub(super) fn channels(&self, node: &str) -> [String; 2] {
        [self.channel.clone(), format!("{}:{node}", self.channel)]
    }

    pub(super) async fn was_deleted(&mut self, id: &str, born: &str) -> Result<bool> {
        Ok(self.connection.exists(gone_key(id, born)).await?)
    }

    pub(super) async fn conference(&mut self, id: &str) -> Result<Option<Shared>> {
        let stored: Option<String> = self.connection.hget(CONFERENCES, id).await?;
        Ok(stored.as_deref().map(serde_json::from_str).transpose()?)
    }

    pub(super) async fn conferences(&mut self) -> Result<BTreeMap<String, Shared>> {
        self.scan(CONFERENCES).await
    }

    pub(super) async fn legs(&mut self, node: &str) -> Result<BTreeMap<String, LegEntry>> {
        self.scan(&legs_key(node)).await
    }

    /// A hash, in steps that hold up neither Redis nor this connection.
    async fn scan<T: DeserializeOwned>(&mut self, key: &str) -> Result<BTreeMap<String, T>> {
        let (mut all, mut cursor) = (BTreeMap::new(), 0u64);
        loop {
            let mut step = redis::cmd("HSCAN");
            let (next, some): (u64, Vec<(String, String)>) = step
                .arg(key)
                .arg(cursor)
                .arg("COUNT")
                .arg(1000)
                .query_async(&mut self.connection)
                .await?;
            for (id, value) in some {
                all.insert(id, serde_json::from_str(&value)?);
            }
            cursor = next;
            if cursor == 0 {
                return Ok(all);
            }
        }
    }

    /// Reads a conference, has it changed, and writes it back; and all that again if another node was quicker. It
    /// fails if Redis has been emptied since it gave `node` its lease, or else since this connection was made.
    pub(super) async fn amend(
        &mut self,
        (id, node): (&str, Option<&str>),
        change: impl Fn(Option<Shared>) -> Result<Option<Shared>, Error>,
    ) -> Result<Result<(), Error>> {
        let (script, message) = (Script::new(SWAP), text(&Message::Conference(id.to_owned())));
        loop {
            let old = self.connection.hget::<_, _, Option<String>>(CONFERENCES, id).await?;
            let before: Option<Shared> = old.as_deref().map(serde_json::from_str).transpose()?;
            let (gone, old) = (
                gone_key(id, before.as_ref().map_or("", |it| &it.conference.born)),
                old.unwrap_or_default(),
            );
            // A refusal changes nothing, but is checked all the same.
            let verdict = change(before).map(|new| new.as_ref().map(text).unwrap_or_default());
            let mut swap = script.key(CONFERENCES);
            swap.key(node.map_or(FORMAT_KEY.into(), lease_key))
                .key(gone)
                .arg(id)
                .arg(&old)
                .arg(verdict.as_ref().unwrap_or(&old));
            if swap
                .arg(&self.channel)
                .arg(&message)
                .arg(REMEMBRANCE.as_secs())
                .invoke_async(&mut self.connection)
                .await?
            {
                return Ok(verdict.map(drop));
            }
        }
    }

    pub(super) async fn nodes(&mut self) -> Result<Vec<Node>> {
        let all: Vec<String> =
            Script::new(NODES).key("trestle:nodes").invoke_async(&mut self.connection).await?;
        Ok(all.iter().filter_map(|node| serde_json::from_str(node).ok()).collect())
    }

    /// Takes a lease, and writes all of the node's legs.
    pub(super) async fn register(
        &mut self,
        node: &Node,
        legs: &BTreeMap<String, LegEntry>,
    ) -> Result<()> {
        let (mut all, key, lease) = (redis::pipe(), legs_key(&node.id), LEASE.as_millis() as u64);
        all.atomic()
            .pset_ex(lease_key(&node.id), text(node), lease)
            .sadd("trestle:nodes", &node.id)
            .del(&key);
        legs.iter().for_each(|(id, entry)| _ = all.hset(&key, id, text(entry)));
        all.pexpire(&key, lease as i64)
            .publish(&self.channel, text(&Message::Node(node.id.clone())));
        Ok(all.exec_async(&mut self.connection).await?)
    }

    /// Fails if the lease has run out, or Redis has been emptied.
    pub(super) async fn renew(&mut self, node: &Node) -> Result<()> {
        let (mut all, lease, [_, own]) =
            (redis::pipe(), LEASE.as_millis() as u64, self.channels(&node.id));
        all.atomic()
            .cmd("SET")
            .arg(lease_key(&node.id))
            .arg(text(node))
            .arg("XX")
            .arg("PX")
            .arg(lease);
        all.pexpire(legs_key(&node.id), lease as i64)
            .ignore()
            .publish(own, text(&Message::Renewed))
            .ignore();
        let (renewed,): (Option<String>,) = all.query_async(&mut self.connection).await?;
        anyhow::ensure!(renewed.is_some(), "this node's lease is gone");
        Ok(())
    }

    pub(super) async fn resign(&mut self, node: &str) -> Result<()> {
        let mut all = redis::pipe();
        all.atomic()
            .del(&[lease_key(node), legs_key(node)])
            .publish(&self.channel, text(&Message::Node(node.to_owned())));
        Ok(all.exec_async(&mut self.connection).await?)
    }

    /// Writes and publishes a node's news, and then tells it that it has come to some barriers.
    pub(super) async fn tell(
        &mut self,
        node: &str,
        news: Vec<LegNews>,
        barriers: usize,
    ) -> Result<()> {
        let (mut all, key, [everyone, own]) = (redis::pipe(), legs_key(node), self.channels(node));
        for news in news {
            if let Some(entry) = &news.entry {
                all.hset(&key, &news.leg, text(entry)).pexpire(&key, LEASE.as_millis() as i64);
            } else if news.kind == "left" {
                all.hdel(&key, &news.leg);
            }
            all.publish(&everyone, text(&Message::Leg(node.to_owned(), news)));
        }
        if barriers > 0 {
            all.publish(own, text(&Message::Barriers(barriers)));
        }
        Ok(all.atomic().exec_async(&mut self.connection).await?)
    }
}
