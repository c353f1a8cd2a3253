//! The plain legs of a worker: their ports, and what comes in on them.

use std::io;
use std::os::fd::AsFd;
use std::time::Instant;

use trestle_conference::{Conference, Io};
use trestle_transport::plain::{Channel, Offered, PlainSession};
use trestle_transport::sdes::Keys;

use super::Worker;
use super::link::{Ports, Session, Token, Way};
use super::rooms::{self, LegRef};
use crate::metrics::Traffic;
use crate::socket::ReceiveBatch;

/// What an offer makes of one plain m-line.
pub(crate) struct Addressing {
    pub(crate) offered: Offered,
    pub(crate) keys: Option<Keys>,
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
            let session = line.and_then(|Addressing { offered, keys, ports }| match old {
                Some(mut session) => {
                    session.path.renew(offered, keys);
                    Some(Session { ports: ports.unwrap_or(session.ports), ..session })
                }
                None => Some(Session {
                    ports: ports?,
                    path: PlainSession::new(offered, keys),
                    transport_number: 0,
                }),
            });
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
        let (conference, now) = (self.rooms.touch(leg.room)?, Instant::now());
        for datagram in datagrams {
            self.outbox
                .wires
                .tally
                .received(Traffic::of_media(datagram.bytes), datagram.bytes.len());
            let path = &mut self.outbox.links[link].session(index)?.path;
            let before = path.destination(Channel::Rtp);
            let received =
                path.receive((channel, datagram.from), datagram.bytes, &mut self.plain, now);
            if path.destination(Channel::Rtp) != before {
                Conference::path_up(
                    conference,
                    leg.key,
                    index,
                    &mut Io { now, host: &mut self.outbox },
                );
            }
            match received {
                Ok(bytes) => rooms::deliver(
                    conference,
                    (leg, index),
                    bytes,
                    &mut Io { now, host: &mut self.outbox },
                ),
                Err(why) => self.outbox.wires.refused(why),
            }
        }
        Some(())
    }
}
