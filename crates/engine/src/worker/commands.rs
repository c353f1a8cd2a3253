//! What a command may do on a worker. The shards and legs that it names must be that worker's.

use std::io;
use std::net::TcpStream;
use std::time::Instant;

use trestle_conference::{Address, Bookmark, Conference, Exit, Io, LegKey, Settings, Tap};
use trestle_wire::sdp::IceCredentials;

use super::Worker;
use crate::keys::{LegRef, ShardKey};
use crate::legs::{Latched, LegMedia, LegTransport, NewLeg, PlainLeg};
use crate::tap::TapQueue;

/// The memory that the packets of one leg take on its worker.
#[derive(Debug)]
#[non_exhaustive]
pub struct PacketMemory {
    /// The id of its conference.
    pub conference: String,
    /// Its id.
    pub leg: String,
    /// How much.
    pub bytes: usize,
}

impl Worker {
    /// Opens a shard of a conference, with `seed` for its random choices.
    pub fn open_shard(&mut self, conference_id: String, settings: Settings, seed: u64) -> Address {
        let mut conference = Conference::new(settings, self.common.clock, seed);
        conference.enable_prefetch(self.common.prefetch.clone());
        let shard = self.shards.insert(conference_id, conference).address(self.index);
        self.with_shard(shard, |conference, _| conference.enable_mixing(shard));
        shard
    }

    /// The senders whose packets take at least this many bytes of memory.
    pub fn packet_memory(&self, at_least: usize) -> Vec<PacketMemory> {
        let mut all = Vec::new();
        for (id, conference) in self.shards.iter() {
            let large = conference.packet_memory().into_iter().filter(|(_, it)| *it >= at_least);
            all.extend(large.map(|(index, bytes)| PacketMemory {
                conference: id.to_owned(),
                leg: self.legs.id(index).to_owned(),
                bytes,
            }));
        }
        all
    }

    /// Closes a shard and all its legs.
    pub fn close_shard(&mut self, shard: Address) {
        self.with_shard(shard, |conference, io| conference.close(io));
        self.flush();
        self.shards.remove(ShardKey::of(shard));
    }

    /// Calls a shard. `None` if it is closed or panics.
    pub fn with_shard<T>(
        &mut self,
        shard: Address,
        call: impl FnOnce(&mut Conference, &mut Io<'_>) -> T,
    ) -> Option<T> {
        self.call(ShardKey::of(shard), Instant::now(), call)
    }

    /// Calls the shard of a leg, with the leg's key there. `None` if the shard is closed or panics.
    pub fn with_leg<T>(
        &mut self,
        leg: LegRef,
        call: impl FnOnce(&mut Conference, LegKey, &mut Io<'_>) -> T,
    ) -> Option<T> {
        self.call(leg.shard, Instant::now(), |conference, io| call(conference, leg.key, io))
    }

    /// Adds a leg to a shard. `None` if that is closed. Fails if the leg's sockets cannot be polled.
    pub fn join(&mut self, shard: Address, new: NewLeg) -> io::Result<Option<LegRef>> {
        let (NewLeg { id, name, media, transport }, index) = (new, self.legs.next_index());
        let joined = self
            .with_shard(shard, |conference, io| conference.join(id.clone(), name, index, io.now));
        let Some(key) = joined else { return Ok(None) };
        let leg = LegRef { worker: self.index, shard: ShardKey::of(shard), key, index };
        self.legs.insert(id, leg, transport);
        if let Some(webrtc) = self.legs.webrtc(index) {
            webrtc.transport().limit_streams(self.common.max_leg_ssrcs);
        }
        self.open_transport(leg);
        self.renegotiate(leg, media).map(|_| Some(leg)).inspect_err(|_| {
            self.with_leg(leg, |conference, leg, io| {
                conference.leave(leg, Exit::NeverConnected, io)
            });
        })
    }

    /// Adds a tap to a shard, whose packets go to `queue` with this `tag`. `None` if the shard is closed.
    pub fn tap(&mut self, shard: Address, tap: Tap, queue: TapQueue, tag: u32) -> Option<LegRef> {
        let (id, index) = (format!("tap-{tag}"), self.legs.next_index());
        let key = self
            .with_shard(shard, |conference, io| conference.join(id.clone(), None, index, io.now))?;
        let leg = LegRef { worker: self.index, shard: ShardKey::of(shard), key, index };
        self.legs.insert(id, leg, LegTransport::Tap(self.egress.taps().open(queue, tag)));
        self.with_leg(leg, |conference, leg, io| conference.tap(leg, tap, io)).map(|()| leg)
    }

    /// Applies a new offer. Returns whether the leg is still there. After an error it is unchanged.
    pub fn renegotiate(&mut self, leg: LegRef, media: LegMedia) -> io::Result<bool> {
        if !self.legs.contains(leg) {
            return Ok(false);
        }
        let LegMedia { terms, lines } = media;
        PlainLeg::register(leg.index, &lines, &self.poller)?;
        self.egress.flush();
        let plain = self.legs.plain(leg.index);
        let changes = plain.map(|plain| plain.renegotiate(lines, self.common.max_leg_ssrcs));
        self.with_leg(leg, |conference, leg, io| {
            conference.renegotiate(leg, terms, io);
            for change in changes.into_iter().flatten() {
                let apply = if change.is_up { Conference::path_up } else { Conference::path_down };
                apply(conference, leg, change.session, io);
            }
        });
        Ok(true)
    }

    /// Restarts ICE with new local credentials. Returns whether the leg is still there.
    pub fn restart_ice(&mut self, leg: LegRef, credentials: IceCredentials) -> bool {
        let Some(webrtc) = self.legs.contains(leg).then(|| self.legs.webrtc(leg.index)).flatten()
        else {
            return false;
        };
        self.demux.remove_ufrag(webrtc.transport().ufrag());
        webrtc.transport().restart(credentials, Instant::now());
        self.open_transport(leg);
        true
    }

    /// Takes over a non-blocking ICE-TCP connection whose first packet was `check`. The connection
    /// is closed unless that is an authentic STUN check for one of this worker's legs.
    pub fn adopt(&mut self, stream: TcpStream, check: &[u8]) {
        let Some(index) = self.demux.leg_of_check(check) else { return };
        let Ok(pair) = self.egress.connections().add(stream, index, &self.poller) else { return };
        self.count_received(check);
        self.receive_webrtc(index, pair, check, Instant::now());
        let webrtc = self.legs.webrtc(index);
        if webrtc.is_none_or(|webrtc| webrtc.transport().pairs().all(|checked| checked != pair)) {
            self.release_pair(pair);
        }
    }

    /// The addresses that each m-line of a plain leg has latched.
    pub fn latched(&mut self, leg: LegRef) -> Vec<Latched> {
        self.legs.plain_if_present(leg).map(|plain| plain.latched()).unwrap_or_default()
    }

    /// Has a plain leg that has just joined continue its streams from an earlier run of the bridge.
    pub fn resume(&mut self, leg: LegRef, bookmarks: Vec<Bookmark>, latched: &[Latched]) {
        let reachable = self.legs.plain_if_present(leg).map(|plain| plain.restore_latched(latched));
        self.with_leg(leg, |conference, leg, io| {
            bookmarks.into_iter().for_each(|bookmark| conference.resume(leg, bookmark, io.now));
            reachable
                .into_iter()
                .flatten()
                .for_each(|session| conference.path_up(leg, session, io));
        });
    }
}
