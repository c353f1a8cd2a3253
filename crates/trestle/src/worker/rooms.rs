//! What the HTTP plane can have a worker do: open and close conferences, and add and change legs.

use std::io;
use std::time::Instant;

use trestle_conference::timers::Alarm;
use trestle_conference::{Conference, Event, Exit, Io, LegKey, LegTerms, Settings};
use trestle_transport::plain::{Channel, PlainSession};

use super::link::{Addressing, Link, Session, Token};
use super::{Notice, Worker};
use crate::random;

slotmap::new_key_type! {
    /// Names a conference on its worker.
    pub(crate) struct RoomKey;
}

/// Names a leg on its worker. It names nothing once the leg has left.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct LegRef {
    pub(crate) room: RoomKey,
    pub(crate) key: LegKey,
    link: usize,
}

/// An offer, as far as the worker is concerned.
pub(crate) struct NewLeg {
    pub(crate) terms: LegTerms,
    /// One for each m-line; `None` where it was rejected.
    pub(crate) lines: Vec<Option<Addressing>>,
}

pub(super) struct Room {
    id: String,
    pub(super) conference: Conference,
    pub(super) alarm: Alarm,
    touched: bool,
}

impl Room {
    pub(super) fn touch(&mut self, key: RoomKey, touched: &mut Vec<RoomKey>) {
        if !std::mem::replace(&mut self.touched, true) {
            touched.push(key);
        }
    }
}

impl Worker {
    pub(crate) fn open_room(&mut self, id: String, settings: Settings) -> RoomKey {
        let conference = Conference::new(settings, self.clock, random::seed());
        self.rooms.insert(Room { id, conference, alarm: Alarm::default(), touched: false })
    }

    pub(crate) fn close_room(&mut self, key: RoomKey) {
        self.with(key, |conference, io| conference.close(io));
        self.settle();
        self.rooms.remove(key);
    }

    /// Calls a conference. `None` if it is closed.
    pub(crate) fn with<T>(
        &mut self,
        key: RoomKey,
        call: impl FnOnce(&mut Conference, &mut Io<'_>) -> T,
    ) -> Option<T> {
        let room = self.rooms.get_mut(key)?;
        room.touch(key, &mut self.touched);
        Some(call(&mut room.conference, &mut Io { now: Instant::now(), host: &mut self.outbox }))
    }

    pub(crate) fn join(
        &mut self,
        room: RoomKey,
        id: String,
        new: NewLeg,
    ) -> io::Result<Option<LegRef>> {
        let link = self.outbox.links.vacant_key();
        let Some(key) = self.with(room, |conference, io| conference.join(id.clone(), link, io.now))
        else {
            return Ok(None);
        };
        let leg = LegRef { room, key, link };
        self.outbox.links.insert(Link { id, leg, sessions: Vec::new() });
        self.renegotiate(leg, new).map(|found| found.then_some(leg))
    }

    /// Returns whether the leg is still there. If its sockets cannot be watched, it no longer is.
    pub(crate) fn renegotiate(&mut self, leg: LegRef, new: NewLeg) -> io::Result<bool> {
        self.outbox.flush();
        let Some(link) = self.outbox.links.get_mut(leg.link).filter(|link| link.leg == leg) else {
            return Ok(false);
        };
        let mut old = std::mem::take(&mut link.sessions).into_iter();
        let (mut paths, mut watched) = (Vec::new(), Ok(()));
        for (index, line) in (0..).zip(new.lines) {
            let old = old.next().flatten();
            let before = old.as_ref().and_then(|old| old.addresses.destination(Channel::Rtp));
            let session = line.and_then(|Addressing { offered, ports }| match ports {
                Some(ports) => {
                    for channel in [Channel::Rtp, Channel::Rtcp] {
                        let token = Token { link: leg.link, session: index, channel };
                        watched = std::mem::replace(&mut watched, Ok(()))
                            .and(self.poller.add(ports.socket(channel), token.into()));
                    }
                    Some(Session { ports, addresses: PlainSession::new(offered) })
                }
                None => old.map(|mut session| {
                    session.addresses.renew(offered);
                    session
                }),
            });
            let after = session.as_ref().and_then(|new| new.addresses.destination(Channel::Rtp));
            paths.extend((after != before).then_some((index, after.is_some())));
            link.sessions.push(session);
        }
        self.with(leg.room, |conference, io| {
            if watched.is_err() {
                return conference.leave(leg.key, Exit::NeverConnected, io);
            }
            conference.renegotiate(leg.key, new.terms, io);
            for (session, up) in paths {
                let change = if up { Conference::path_up } else { Conference::path_down };
                change(conference, leg.key, session, io);
            }
        });
        watched.map(|()| true)
    }

    /// Sends what waits, acts on the conferences' events, and sets their timers.
    pub(super) fn settle(&mut self) {
        self.outbox.flush();
        for key in self.touched.drain(..) {
            let Some(room) = self.rooms.get_mut(key) else { continue };
            room.touched = false;
            while let Some(Event::Left { link, exit }) = room.conference.next_event() {
                let leg = self.outbox.links.remove(link).id;
                let _ = self.notices.send(Notice::Left { conference: room.id.clone(), leg, exit });
            }
            if let Some(at) = room.conference.next_deadline() {
                self.timers.arm(&mut room.alarm, key, at);
            }
        }
    }
}
