//! The conferences of a worker, and what the HTTP plane can have done to them and their legs.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Instant;

use slotmap::{Key, KeyData, SlotMap};
use trestle_conference::events::Event;
use trestle_conference::timers::Alarm;
use trestle_conference::{Address, Conference, Exit, Io, LegKey, LegTerms, Pressure, Settings};
use trestle_transport::webrtc::Transport;
use trestle_wire::rtp;

use super::link::{Bundle, Handshake, Link, Way};
use super::plain::Addressing;
use super::{Notice, Timer, Worker};
use crate::random;

slotmap::new_key_type! {
    /// Names a conference on its worker.
    pub(crate) struct RoomKey;
}

impl RoomKey {
    pub(crate) fn on(self, worker: usize) -> Address {
        Address { node: 0, worker, room: self.data().as_ffi() }
    }

    pub(crate) fn at(address: Address) -> Self {
        KeyData::from_ffi(address.room).into()
    }
}

/// Names a leg on its worker. It names nothing once the leg has left.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct LegRef {
    pub(crate) room: RoomKey,
    pub(crate) key: LegKey,
    pub(super) link: usize,
}

/// An offer, as far as the worker is concerned.
pub(crate) struct Offer {
    pub(crate) terms: LegTerms,
    /// For a plain leg, one for each m-line; `None` where it was rejected.
    pub(crate) lines: Vec<Option<Addressing>>,
}

pub(crate) struct NewLeg {
    pub(crate) id: String,
    pub(crate) name: Option<String>,
    pub(crate) offer: Offer,
    /// `None` for a plain leg.
    pub(crate) transport: Option<(Transport, Handshake)>,
}

struct Room {
    id: String,
    conference: Conference,
    alarm: Alarm,
    touched: bool,
    /// It has panicked, and must not be called again.
    failed: bool,
}

#[derive(Default)]
pub(super) struct Rooms {
    all: SlotMap<RoomKey, Room>,
    /// Those that were called in this turn, whose deadlines and events are yet to be looked at.
    touched: Vec<RoomKey>,
}

impl Rooms {
    /// Does something of a conference's. `None` if it is closed, or panics, which ends it and nothing else.
    #[inline]
    pub(super) fn call<T>(
        &mut self,
        key: RoomKey,
        call: impl FnOnce(&mut Conference) -> T,
    ) -> Option<T> {
        let room = self.all.get_mut(key).filter(|room| !room.failed)?;
        if !std::mem::replace(&mut room.touched, true) {
            self.touched.push(key);
        }
        let result = catch_unwind(AssertUnwindSafe(|| call(&mut room.conference))).ok();
        room.failed = result.is_none();
        result
    }
}

/// Hands a conference the RTP or RTCP that came in on one session of a leg.
#[inline]
pub(super) fn deliver(
    conference: &mut Conference,
    (leg, session): (LegRef, u8),
    bytes: &[u8],
    io: &mut Io<'_>,
) {
    if rtp::is_rtcp(bytes) {
        conference.receive_rtcp(leg.key, session, bytes, io);
    } else {
        conference.receive_rtp(leg.key, session, bytes, io);
    }
}

impl Worker {
    pub(crate) fn open_room(&mut self, id: String, settings: Settings) -> RoomKey {
        let conference = Conference::new(settings, self.clock, random::seed());
        let room = Room { id, conference, alarm: Alarm::default(), touched: false, failed: false };
        let (key, pressure) = (self.rooms.all.insert(room), self.load.pressure());
        let address = key.on(self.outbox.wires.mail.own);
        self.with(key, |conference, io| {
            conference.enable_mixing(address);
            conference.shed(pressure, io);
        });
        key
    }

    pub(super) fn shed(&mut self, pressure: Pressure) {
        for key in self.rooms.all.keys().collect::<Vec<_>>() {
            self.with(key, |conference, io| conference.shed(pressure, io));
        }
        self.settle();
    }

    pub(crate) fn close_room(&mut self, key: RoomKey) {
        self.with(key, |conference, io| conference.close(io));
        self.settle();
        self.rooms.all.remove(key);
    }

    /// Calls a conference. `None` if it is closed.
    pub(crate) fn with<T>(
        &mut self,
        key: RoomKey,
        call: impl FnOnce(&mut Conference, &mut Io<'_>) -> T,
    ) -> Option<T> {
        self.with_at(key, Instant::now(), call)
    }

    #[inline]
    pub(super) fn with_at<T>(
        &mut self,
        key: RoomKey,
        now: Instant,
        call: impl FnOnce(&mut Conference, &mut Io<'_>) -> T,
    ) -> Option<T> {
        self.rooms.call(key, |conference| call(conference, &mut Io { now, host: &mut self.outbox }))
    }

    pub(super) fn ring_room(&mut self, key: RoomKey, at: Instant) {
        if self.rooms.all.get_mut(key).is_some_and(|room| room.alarm.rings(at)) {
            self.with(key, Conference::advance);
        }
    }

    /// `None` if the conference is closed.
    pub(crate) fn join(&mut self, room: RoomKey, new: NewLeg) -> io::Result<Option<LegRef>> {
        let (NewLeg { id, name, offer, transport }, link) = (new, self.outbox.links.vacant_key());
        let joined =
            self.with(room, |conference, io| conference.join(id.clone(), name, link, io.now));
        let Some(leg) = joined.map(|key| LegRef { room, key, link }) else { return Ok(None) };
        let bundle = |(mut transport, handshake): (Transport, _)| {
            transport.limit_streams(self.max_leg_ssrcs);
            Box::new(Bundle {
                transport,
                handshake: Some(handshake),
                transport_number: 0,
                alarm: Alarm::default(),
            })
        };
        let way =
            transport.map_or(Way::Plain(Vec::new()), |transport| Way::WebRtc(bundle(transport)));
        self.outbox.links.insert(Link { id, leg, way });
        self.open_bundle(link);
        self.renegotiate(leg, offer).map(|_| Some(leg)).inspect_err(|_| {
            self.with(room, |conference, io| conference.leave(leg.key, Exit::NeverConnected, io));
        })
    }

    /// Returns whether the leg is still there.
    pub(crate) fn renegotiate(&mut self, leg: LegRef, offer: Offer) -> io::Result<bool> {
        if self.outbox.links.get(leg.link).is_none_or(|link| link.leg != leg) {
            return Ok(false);
        }
        let changes = self.address(leg, offer.lines)?;
        self.with(leg.room, |conference, io| {
            conference.renegotiate(leg.key, offer.terms, io);
            for (session, up) in changes {
                let change = if up { Conference::path_up } else { Conference::path_down };
                change(conference, leg.key, session, io);
            }
        });
        Ok(true)
    }

    /// Sends what waits, acts on the conferences' events, and sets their timers.
    pub(super) fn settle(&mut self) {
        self.outbox.wires.flush();
        while let Some(key) = self.rooms.touched.pop() {
            while let Some(event) = self.rooms.call(key, Conference::next_event).flatten() {
                self.pass_on(key, event);
            }
            let Some(room) = self.rooms.all.get_mut(key) else { continue };
            if room.failed {
                self.clear_away(key);
                continue;
            }
            room.touched = false;
            if let Some(at) = room.conference.next_deadline() {
                self.timers.arm(&mut room.alarm, Timer::Room(key), at);
            }
        }
    }

    fn pass_on(&mut self, room: RoomKey, event: Event) {
        let (Event::Left { link, .. }
        | Event::Sources { link, .. }
        | Event::Slot { link, .. }
        | Event::Speaker { link, .. }) = event;
        let leg = self.outbox.links[link].id.clone();
        if let Event::Left { .. } = event {
            self.close_link(link);
        }
        _ = self.notices.send(Notice::Leg {
            conference: self.rooms.all[room].id.clone(),
            leg,
            event,
        });
    }

    fn close_link(&mut self, link: usize) {
        self.close_bundle(link);
        self.outbox.wires.flush();
        self.outbox.links.remove(link);
    }

    /// Closes a room that has panicked, and can no longer say which legs it has.
    fn clear_away(&mut self, key: RoomKey) {
        let Some(room) = self.rooms.all.remove(key) else { return };
        let own = self.outbox.links.iter().filter(|(_, link)| link.leg.room == key);
        for link in own.map(|(index, _)| index).collect::<Vec<_>>() {
            self.close_link(link);
        }
        _ = self
            .notices
            .send(Notice::Failed { conference: room.id, room: key.on(self.outbox.wires.mail.own) });
    }
}
