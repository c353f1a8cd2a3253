//! Conferences in Redis, their deletions, and their token records.

use std::collections::BTreeMap;

use anyhow::Result;
use redis::{AsyncCommands, Script};

use super::{CONFERENCES, FORMAT_KEY, Registry, lease_key, roster_key, to_json};
use crate::clock::unix_time;
use crate::cluster::deletions::{Deletions, REMEMBERED_FOR};
use crate::cluster::messages::Message;
use crate::cluster::shared::SharedConference;
use crate::error::Error;
use crate::tokens::{MAX_RECORDS, TokenRecord};

/// The commands in one pipeline, so that its answer comes within the timeout.
const AT_ONCE: usize = 1000;

/// Sets a conference if it still is as it was read. An empty text is none. The second key shows that Redis has
/// not been emptied. If there are more, the conference that was read ends: the third marks it as deleted, and
/// the others go with it.
const SWAP: &str = "
    if redis.call('EXISTS', KEYS[2]) == 0 then return redis.error_reply('ERR Redis has been emptied') end
    if (redis.call('HGET', KEYS[1], ARGV[1]) or '') ~= ARGV[2] then return 0 end
    if ARGV[2] == ARGV[3] and not KEYS[3] then return 1 end
    if ARGV[3] == '' then redis.call('HDEL', KEYS[1], ARGV[1]) else redis.call('HSET', KEYS[1], ARGV[1], ARGV[3]) end
    if KEYS[3] then
        redis.call('SET', KEYS[3], '', 'EX', ARGV[6])
        if ARGV[3] == '' then redis.call('DEL', KEYS[4], KEYS[5]) end
    end
    redis.call('PUBLISH', ARGV[4], ARGV[5])
    return 1";

/// Adds a token record that expires at ARGV[1], and drops those that have expired or are too many. The key
/// lasts as long as its last record.
const ADD_TOKEN: &str = "
    redis.call('ZADD', KEYS[1], ARGV[1], ARGV[2])
    redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', ARGV[3])
    redis.call('ZREMRANGEBYRANK', KEYS[1], 0, -1 - ARGV[4])
    local last = redis.call('ZRANGE', KEYS[1], -1, -1, 'WITHSCORES')[2]
    if last then redis.call('EXPIREAT', KEYS[1], last) end";

/// What a node knows of one conference, whatever Redis says.
pub(in crate::cluster) struct Memory<'a> {
    pub(in crate::cluster) id: &'a str,
    pub(in crate::cluster) own: Option<SharedConference>,
    pub(in crate::cluster) deletions: &'a Deletions,
}

fn tombstone_key(id: &str, born: &str) -> String {
    format!("trestle:gone:{born}:{id}")
}

fn tokens_key(conference: &str) -> String {
    format!("trestle:tokens:{conference}")
}

impl Registry {
    pub(in crate::cluster) async fn was_deleted(&mut self, id: &str, born: &str) -> Result<bool> {
        Ok(self.connection.exists(tombstone_key(id, born)).await?)
    }

    pub(in crate::cluster) async fn conferences(
        &mut self,
    ) -> Result<BTreeMap<String, SharedConference>> {
        self.scan(CONFERENCES).await
    }

    /// What holds of a conference, given what is `stored` and what the node remembers.
    async fn truth(
        &mut self,
        memory: &Memory<'_>,
        stored: Option<SharedConference>,
    ) -> Result<Option<SharedConference>> {
        let Memory { id, own, deletions } = memory;
        let stored = stored.filter(|stored| !deletions.contains(id, stored.born()));
        let Some(own) = own.clone() else { return Ok(stored) };
        let is_stored = stored.as_ref().is_some_and(|stored| stored.born() == own.born());
        if !is_stored
            && (deletions.contains(id, own.born()) || self.was_deleted(id, own.born()).await?)
        {
            return Ok(stored);
        }
        Ok(Some(match stored {
            Some(stored) => SharedConference::merged(own, stored),
            None => own,
        }))
    }

    /// Reads a conference, adds what the node remembers, has it changed, and writes it back; and all that
    /// again if another node was quicker. Returns it as it then is. With `node`, it fails if Redis has been
    /// emptied since it gave that its lease.
    pub(in crate::cluster) async fn amend(
        &mut self,
        memory: &Memory<'_>,
        node: Option<&str>,
        change: impl Fn(Option<SharedConference>) -> Result<Option<SharedConference>, Error>,
    ) -> Result<Result<Option<SharedConference>, Error>> {
        let (id, script) = (memory.id, Script::new(SWAP));
        loop {
            let text = self.connection.hget::<_, _, Option<Vec<u8>>>(CONFERENCES, id).await?;
            let text = text.unwrap_or_default();
            let stored = serde_json::from_slice::<SharedConference>(&text).ok();
            let before = self.truth(memory, stored.clone()).await?;
            // A refusal changes nothing, but is checked all the same.
            let verdict = change(before.clone());
            let after = verdict.as_ref().unwrap_or(&before);
            let lives_on =
                |old: &&SharedConference| after.as_ref().is_some_and(|it| it.born() == old.born());
            let ended = before.iter().chain(&stored).find(|old| !lives_on(old));
            if node.is_none() && *after == stored && ended.is_none() {
                return Ok(verdict);
            }
            let mut swap = script.key(CONFERENCES);
            swap.key(node.map_or(FORMAT_KEY.into(), lease_key));
            if let Some(ended) = ended {
                swap.key(tombstone_key(id, ended.born())).key(tokens_key(id)).key(roster_key(id));
            }
            let new = match *after == stored {
                true => text.clone(),
                false => after.as_ref().map(to_json).unwrap_or_default().into_bytes(),
            };
            swap.arg(id).arg(text).arg(new).arg(&self.channel);
            swap.arg(to_json(&Message::Conference(id.to_owned()))).arg(REMEMBERED_FOR);
            if swap.invoke_async(&mut self.connection).await? {
                return Ok(verdict);
            }
        }
    }

    /// Marks as deleted all that a node knows to be, for the nodes that have not heard.
    pub(in crate::cluster) async fn restore_deletions(
        &mut self,
        deletions: &Deletions,
    ) -> Result<()> {
        let now = unix_time();
        for some in deletions.all().chunks(AT_ONCE) {
            let mut all = redis::pipe();
            for (at, (id, born)) in some {
                let left = at.saturating_add(REMEMBERED_FOR).saturating_sub(now);
                all.set_ex(tombstone_key(id, born), "", left.clamp(1, REMEMBERED_FOR));
            }
            all.exec_async(&mut self.connection).await?;
        }
        Ok(())
    }

    pub(in crate::cluster) async fn add_tokens(&mut self, records: &[TokenRecord]) -> Result<()> {
        for some in records.chunks(AT_ONCE) {
            let mut all = redis::pipe();
            for record in some {
                all.cmd("EVAL").arg(ADD_TOKEN).arg(1).arg(tokens_key(record.claims.conference()));
                all.arg(record.claims.expires_at)
                    .arg(to_json(record))
                    .arg(unix_time())
                    .arg(MAX_RECORDS);
            }
            all.exec_async(&mut self.connection).await?;
        }
        Ok(())
    }

    pub(in crate::cluster) async fn tokens(
        &mut self,
        conference: &str,
    ) -> Result<Vec<TokenRecord>> {
        let all: Vec<Vec<u8>> = self.connection.zrange(tokens_key(conference), 0, -1).await?;
        Ok(all.iter().filter_map(|record| serde_json::from_slice(record).ok()).collect())
    }
}
