//! The plain legs of a worker: their ports, and what comes in on them.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;
use std::time::Instant;

use trestle_conference::{Bookmark, Io};
use trestle_transport::plain::{Channel, Offered, PlainSession};
use trestle_transport::sdes::Keys;

use super::Worker;
use super::link::{Link, Ports, Session, Token, Way};
use super::rooms::{self, LegRef};
use crate::metrics::Traffic;
use crate::socket::ReceiveBatch;

/// Indexed by [`Channel`].
type Latched = [Option<SocketAddr>; 2];

/// What an offer makes of one plain m-line.
pub(crate) struct Addressing {
    pub(crate) offered: Offered,
    pub(crate) keys: Option<Keys>,
    /// The address to send from, if it is not for the kernel to choose.
    pub(crate) source: Option<IpAddr>,
    /// `None` keeps the ports that the m-line has.
    pub(crate) ports: Option<Ports>,
}

impl Worker {
    /// Gives a leg its sessions: one for each m-line, `None` where it was rejected. Returns those whose
    /// address changed, and whether each now has one. After an error the leg is as it was.
    pub(super) fn address(
        &mut self,
        leg: LegRef,
        lines: Vec<Option<Addressing>>,
    ) -> io::Result<Vec<(u8, bool)>> {
        for (session, ports) in
            (0..).zip(&lines).filter_map(|(i, line)| Some((i, line.as_ref()?.ports.as_ref()?)))
        {
            for channel in [Channel::Rtp, Channel::Rtcp] {
                self.poller.add(
                    ports.socket(channel),
                    Token::Plain { link: leg.link, session, channel }.into(),
                )?;
            }
        }
        self.outbox.wires.flush();
        let Way::Plain(sessions) = &mut self.outbox.links[leg.link].way else {
            return Ok(Vec::new());
        };
        let (mut old, mut changes) = (std::mem::take(sessions).into_iter(), Vec::new());
        let address = |session: &Option<Session>| session.as_ref()?.path.destination(Channel::Rtp);
        for (index, line) in (0..).zip(lines) {
            let old = old.next().flatten();
            let before = address(&old);
            let mut session =
                line.and_then(|Addressing { offered, keys, source, ports }| match old {
                    Some(mut session) => {
                        session.path.renew(offered, keys);
                        Some(Session { ports: ports.unwrap_or(session.ports), source, ..session })
                    }
                    None => Some(Session {
                        ports: ports?,
                        path: PlainSession::new(offered, keys),
                        source,
                        transport_number: 0,
                        watch: None,
                        sent: false,
                    }),
                });
            session.iter_mut().for_each(|session| session.path.limit_streams(self.max_leg_ssrcs));
            changes.extend(
                (address(&session) != before).then(|| (index, address(&session).is_some())),
            );
            sessions.push(session);
        }
        Ok(changes)
    }

    pub(super) fn receive_plain(
        &mut self,
        (link, index, channel): (usize, u8, Channel),
        inbox: &mut ReceiveBatch,
    ) -> Option<()> {
        let leg = self.outbox.links.get(link)?.leg;
        let datagrams =
            inbox.receive(self.outbox.links[link].session(index)?.ports.socket(channel).as_fd());
        let (outbox, plain, now) = (&mut self.outbox, &mut self.plain, Instant::now());
        self.rooms.call(leg.room, |conference| {
            for datagram in datagrams {
                outbox
                    .wires
                    .tally
                    .received(Traffic::of_media(datagram.bytes), datagram.bytes.len());
                let path = &mut outbox.links[link].session(index)?.path;
                let before = path.destination(Channel::Rtp);
                let received = path.receive((channel, datagram.from), datagram.bytes, plain, now);
                if path.destination(Channel::Rtp) != before {
                    conference.path_up(leg.key, index, &mut Io { now, host: outbox });
                }
                match received {
                    Ok(bytes) => rooms::deliver(
                        conference,
                        (leg, index),
                        bytes,
                        &mut Io { now, host: outbox },
                    ),
                    Err(why) => outbox.wires.refused(why),
                }
            }
            Some(())
        })?
    }

    pub(super) fn sessions(&mut self, leg: LegRef) -> &mut [Option<Session>] {
        match self.outbox.links.get_mut(leg.link).filter(|link| link.leg == leg) {
            Some(Link { way: Way::Plain(sessions), .. }) => sessions,
            _ => &mut [],
        }
    }

    /// For each m-line of a leg, the addresses that it has latched.
    pub(crate) fn latched(&mut self, leg: LegRef) -> Vec<Latched> {
        let latched =
            |session: &Option<Session>| session.as_ref().map(|session| session.path.latched());
        self.sessions(leg).iter().map(|session| latched(session).unwrap_or_default()).collect()
    }

    /// Has a leg that has just joined go on where it was in an earlier run.
    pub(crate) fn resume(&mut self, leg: LegRef, bookmarks: Vec<Bookmark>, latched: Vec<Latched>) {
        let mut reachable = Vec::new();
        for ((index, session), latched) in (0..).zip(self.sessions(leg)).zip(latched) {
            if let Some(session) = session.as_mut() {
                let before = session.path.destination(Channel::Rtp);
                session.path.resume(latched);
                reachable
                    .extend((session.path.destination(Channel::Rtp) != before).then_some(index));
            }
        }
        self.with(leg.room, |conference, io| {
            bookmarks.into_iter().for_each(|bookmark| conference.resume(leg.key, bookmark, io.now));
            reachable.into_iter().for_each(|session| conference.path_up(leg.key, session, io));
        });
    }
}
