//! What the cluster keeps in Redis, all under `trestle:`.
//!
//! | Key | Holds |
//! | --- | --- |
//! | `format` | The version of all this |
//! | `gone:BORN:ID` | Says that a conference was deleted. Without it, one that is missing was lost |
//! | `conferences` | A hash of [`SharedConference`] by id |
//! | `nodes`, `node:ID` | The set of ids; each [`Node`], which expires with its lease |
//! | `legs:ID` | A hash of that node's [`LegEntry`] by id, which expires with it |
//!
//! Every change is also published, as a [`Message`].

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result};
use redis::aio::MultiplexedConnection;
use redis::{AsyncCommands, AsyncConnectionConfig, Script};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::messages::{LegEntry, LegEvent, Message, SharedConference};
use super::node::Node;
use crate::error::Error;

/// Six renewals long, so that a busy moment does not lose it.
pub(super) const LEASE: Duration = Duration::from_secs(3);

/// For connecting, and for each answer.
pub(super) const TIMEOUT: Duration = Duration::from_secs(2);

/// A node that has been away for longer than this brings back the conferences that were deleted meanwhile.
const TOMBSTONE_TTL: Duration = Duration::from_secs(7 * 24 * 3600);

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
}

fn to_json(value: &impl Serialize) -> String {
    json!(value).to_string()
}

fn lease_key(node: &str) -> String {
    format!("trestle:node:{node}")
}

fn tombstone_key(id: &str, born: &str) -> String {
    format!("trestle:gone:{born}:{id}")
}

fn legs_key(node: &str) -> String {
    format!("trestle:legs:{node}")
}

pub(super) fn client(url: &str) -> Result<redis::Client> {
    _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    // The URL is not repeated, since it may hold a password.
    redis::Client::open(url)
        .ok()
        .context("redis: give a URL such as redis://10.0.0.5:6379 or rediss://:PASSWORD@HOST")
}

impl Registry {
    pub(super) async fn connect(client: &redis::Client) -> Result<Self> {
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(TIMEOUT))
            .set_response_timeout(Some(TIMEOUT));
        let mut connection = client.get_multiplexed_async_connection_with_config(&config).await?;
        let (format,): (u32,) = redis::pipe()
            .set_nx(FORMAT_KEY, FORMAT)
            .ignore()
            .get(FORMAT_KEY)
            .query_async(&mut connection)
            .await?;
        anyhow::ensure!(format <= FORMAT, NewerFormat(format));
        Ok(Self {
            connection,
            channel: format!("trestle:{}", client.get_connection_info().redis_settings().db()),
        })
    }

    /// The channel of all nodes, and the node's own.
    pub(super) fn channels(&self, node: &str) -> [String; 2] {
        [self.channel.clone(), format!("{}:{node}", self.channel)]
    }

    pub(super) async fn was_deleted(&mut self, id: &str, born: &str) -> Result<bool> {
        Ok(self.connection.exists(tombstone_key(id, born)).await?)
    }

    pub(super) async fn conference(&mut self, id: &str) -> Result<Option<SharedConference>> {
        let stored: Option<String> = self.connection.hget(CONFERENCES, id).await?;
        Ok(stored.as_deref().map(serde_json::from_str).transpose()?)
    }

    pub(super) async fn conferences(&mut self) -> Result<BTreeMap<String, SharedConference>> {
        self.scan(CONFERENCES).await
    }

    pub(super) async fn legs(&mut self, node: &str) -> Result<BTreeMap<String, LegEntry>> {
        self.scan(&legs_key(node)).await
    }

    /// Reads a hash, in steps that hold up neither Redis nor this connection.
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
        id: &str,
        node: Option<&str>,
        change: impl Fn(Option<SharedConference>) -> Result<Option<SharedConference>, Error>,
    ) -> Result<Result<(), Error>> {
        let (script, message) = (Script::new(SWAP), to_json(&Message::Conference(id.to_owned())));
        loop {
            let old = self.connection.hget::<_, _, Option<String>>(CONFERENCES, id).await?;
            let before: Option<SharedConference> =
                old.as_deref().map(serde_json::from_str).transpose()?;
            let (gone, old) = (
                tombstone_key(id, before.as_ref().map_or("", |it| &it.conference.born)),
                old.unwrap_or_default(),
            );
            // A refusal changes nothing, but is checked all the same.
            let verdict = change(before).map(|new| new.as_ref().map(to_json).unwrap_or_default());
            let mut swap = script.key(CONFERENCES);
            swap.key(node.map_or(FORMAT_KEY.into(), lease_key))
                .key(gone)
                .arg(id)
                .arg(&old)
                .arg(verdict.as_ref().unwrap_or(&old));
            if swap
                .arg(&self.channel)
                .arg(&message)
                .arg(TOMBSTONE_TTL.as_secs())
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
            .pset_ex(lease_key(&node.id), to_json(node), lease)
            .sadd("trestle:nodes", &node.id)
            .del(&key);
        legs.iter().for_each(|(id, entry)| _ = all.hset(&key, id, to_json(entry)));
        all.pexpire(&key, lease as i64)
            .publish(&self.channel, to_json(&Message::Node(node.id.clone())));
        Ok(all.exec_async(&mut self.connection).await?)
    }

    /// Fails if the lease has run out, or Redis has been emptied.
    pub(super) async fn renew(&mut self, node: &Node) -> Result<()> {
        let (mut all, lease, [_, own]) =
            (redis::pipe(), LEASE.as_millis() as u64, self.channels(&node.id));
        all.atomic()
            .cmd("SET")
            .arg(lease_key(&node.id))
            .arg(to_json(node))
            .arg("XX")
            .arg("PX")
            .arg(lease);
        all.pexpire(legs_key(&node.id), lease as i64)
            .ignore()
            .publish(own, to_json(&Message::Renewed))
            .ignore();
        let (renewed,): (Option<String>,) = all.query_async(&mut self.connection).await?;
        anyhow::ensure!(renewed.is_some(), "this node's lease is gone");
        Ok(())
    }

    pub(super) async fn resign(&mut self, node: &str) -> Result<()> {
        let mut all = redis::pipe();
        all.atomic()
            .del(&[lease_key(node), legs_key(node)])
            .publish(&self.channel, to_json(&Message::Node(node.to_owned())));
        Ok(all.exec_async(&mut self.connection).await?)
    }

    /// Writes and publishes a node's events, and then publishes to that node how many `barriers` follow them.
    pub(super) async fn publish(
        &mut self,
        node: &str,
        events: Vec<LegEvent>,
        barriers: usize,
    ) -> Result<()> {
        let (mut all, key, [everyone, own]) = (redis::pipe(), legs_key(node), self.channels(node));
        for event in events {
            if let Some(entry) = &event.entry {
                all.hset(&key, &event.leg, to_json(entry)).pexpire(&key, LEASE.as_millis() as i64);
            } else if event.is_left() {
                all.hdel(&key, &event.leg);
            }
            all.publish(&everyone, to_json(&Message::Leg(node.to_owned(), event)));
        }
        if barriers > 0 {
            all.publish(own, to_json(&Message::Barriers(barriers)));
        }
        Ok(all.atomic().exec_async(&mut self.connection).await?)
    }
}
