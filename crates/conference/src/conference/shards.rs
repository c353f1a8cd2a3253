//! What a conference does when it meets its other shards, and with what they tell it.

use std::time::Instant;

use trestle_mix::USUAL_DELAY;
use trestle_wire::payload::Kind;

use super::Conference;
use crate::host::Io;
use crate::keys::{Address, EncodingKey, SourceKey};
use crate::metrics::DropReason;
use crate::note::{BacklogPart, Body, Description, Note, Relayed};
use crate::source::{Sender, Source};

impl Conference {
    /// Makes another shard of the same conference known. On one node, a new shard meets the others before
    /// they meet it, and takes legs after that. Shards of two nodes meet in any order.
    pub fn meet(&mut self, own: Address, other: Address, io: &mut Io<'_>) {
        self.shards.set_address(own);
        self.shards.meet(other, &self.sources, io);
    }

    /// Has the shards that it knows on another node be just these.
    pub fn meet_node(&mut self, node: u64, shards: &[Address], io: &mut Io<'_>) {
        let known = self.shards.on_node(node).to_vec();
        known.iter().filter(|old| !shards.contains(old)).for_each(|old| self.part(*old, io));
        for new in shards.iter().filter(|new| !known.contains(new)) {
            self.shards.meet(*new, &self.sources, io);
        }
    }

    /// Forgets a shard that has closed.
    pub fn part(&mut self, other: Address, io: &mut Io<'_>) {
        let mirrors = self.shards.part(other, io.now);
        self.sources.review_all_soon(io.now);
        self.remove_mirrors(mirrors, io);
    }

    fn remove_mirrors(&mut self, mirrors: impl IntoIterator<Item = SourceKey>, io: &mut Io<'_>) {
        mirrors.into_iter().for_each(|mirror| self.remove_source(mirror, io));
        self.seat_everyone(None, io);
    }

    /// Brings the mirrors of a source up to date.
    pub(super) fn describe(&mut self, key: SourceKey, io: &mut Io<'_>) {
        self.shards.describe(key, &mut self.sources[key], io);
    }

    /// Takes what a shard on `node` has given to [`crate::Host::relay_to_node`].
    pub fn receive_from_node(&mut self, node: u64, bytes: &[u8], io: &mut Io<'_>) {
        match self.shards.decode(node, bytes, io.now) {
            Some((note, payload)) => self.receive_note(note, payload, io),
            None => io.dropped(DropReason::Malformed),
        }
    }

    #[doc(hidden)]
    #[deprecated = "renamed to `receive_from_node`"]
    pub fn receive_far(&mut self, node: u64, bytes: &[u8], io: &mut Io<'_>) {
        self.receive_from_node(node, bytes, io);
    }

    /// Takes a note from another shard, with the payload that was sent beside it.
    pub fn receive_note(&mut self, note: Note, payload: &[u8], io: &mut Io<'_>) {
        let Note { from, source, body } = note;
        match (body, self.shards.mirror_of(from, source)) {
            (Body::Packet(packet, at), Some(key)) => self.on_relayed(key, &packet, payload, at, io),
            (Body::Sample(sample), Some(key)) => {
                self.on_relayed(key, &sample.packet, &[], io.now, io);
                if self.sources[key].set_rates(&sample, io.now) {
                    self.sources.review_soon(key, io.now);
                }
            }
            (Body::Backlog(part), Some(key)) => self.on_backlog(key, &part, io),
            (Body::Level(level), Some(key)) => self.on_level(key, level, USUAL_DELAY, io),
            (Body::Gone, Some(key)) => self.remove_mirrors([key], io),
            (Body::Description(description), Some(key)) => {
                self.on_description(key, &description, false, io)
            }
            _ if !self.shards.knows(from) => {}
            (Body::Description(description), None) => {
                let Description { id, leg, terms, .. } = &*description;
                let mirror =
                    Source::new(id.clone(), Sender::Remote(from, *leg), terms.clone(), io.now);
                let mirror = if description.is_fallback { mirror.into_fallback(0) } else { mirror };
                let key = self.sources.insert(mirror);
                self.shards.add_mirror(key, from, source);
                self.on_description(key, &description, true, io);
            }
            (Body::Hello, _) => {
                self.remove_mirrors(self.shards.mirrors_of(from), io);
                self.shards.introduce(from, &self.sources, io);
            }
            (Body::Demand(demand), _) if self.shards.exports(source) => {
                self.sources[source].propose_references(&demand, io.now);
                match self.shards.set_demand(source, &self.sources[source], from, *demand, io) {
                    true => self.sources.review_now(source, io.now),
                    false => self.sources.review_soon(source, io.now),
                }
            }
            // The source has gone since.
            _ => {}
        }
    }

    fn on_description(
        &mut self,
        key: SourceKey,
        description: &Description,
        is_new: bool,
        io: &mut Io<'_>,
    ) {
        let described = self.sources[key].take_description(description, io.now);
        self.set_live(key, description.live_since);
        if self.set_dominant_since(key, description.dominant_since) {
            self.seat_everyone(Some(Kind::Video), io);
        }
        if is_new || described.reshaped {
            self.on_source_changed(key, io);
        } else if described.needs_review {
            self.sources.review_soon(key, io.now);
        }
    }

    fn on_backlog(&mut self, key: SourceKey, part: &BacklogPart, io: &mut Io<'_>) {
        let Some(encoding) = self.sources[key].encodings().get(part.encoding) else { return };
        let is_flowing = (self.legs.slots_at(encoding.subscribers()))
            .any(|(_, slot)| slot.showing() == Some(key));
        if self.sources[key].receive_backlog(part, is_flowing, io.now) {
            self.sources[key].measure(io.now);
            self.allocate_viewers(key, io);
        }
    }

    /// Takes a packet for a mirror, which reached this node `at`.
    fn on_relayed(
        &mut self,
        key: SourceKey,
        packet: &Relayed,
        payload: &[u8],
        at: Instant,
        io: &mut Io<'_>,
    ) {
        let Some(stored) = self.sources[key].receive_relayed(packet, payload, at, io.now) else {
            return;
        };
        if stored.reshaped {
            self.on_source_changed(key, io);
        } else if stored.new_key_frame {
            self.sources.review_soon(key, io.now);
        }
        if packet.form.can_be_forwarded() {
            self.listen(key, &stored.arrival, io);
        }
        self.hand_out(EncodingKey { source: key, index: packet.encoding }, stored.insertion, io);
    }
}
