//! Tells the conferences which plain sessions have nobody listening, from the ICMP errors of their sockets.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use trestle_conference::timers::Alarm;
use trestle_transport::plain::Channel;
use trestle_transport::refusals::{REVIEW_INTERVAL, Verdict, Watch};

use super::link::{Session, Way};
use super::rooms::LegRef;
use super::{Timer, Worker};
use crate::socket;

#[derive(Default)]
pub(super) struct Refusals {
    /// The legs that have a session with a [`Watch`], by link.
    legs: HashMap<usize, LegRef>,
    /// When each host of a watched port last refused a packet, of whichever leg.
    hosts: HashMap<IpAddr, Instant>,
    alarm: Alarm,
}

impl Session {
    fn rtp_port(&self) -> Option<SocketAddr> {
        self.path.destination(Channel::Rtp).map(|(_, to)| to)
    }
}

impl Worker {
    /// Reads the errors that wait on one socket.
    pub(super) fn receive_errors(
        &mut self,
        link: usize,
        index: u8,
        channel: Channel,
    ) -> Option<()> {
        let (link, now) = (self.outbox.links.get_mut(link)?, Instant::now());
        let (leg, session) = (link.leg, link.session(index)?);
        let mut refused_rtp = None;
        for to in socket::refusals(session.ports.socket(channel)) {
            self.refusals.hosts.entry(to.ip()).and_modify(|last| *last = now);
            if channel == Channel::Rtp && session.rtp_port() == Some(to) {
                refused_rtp = Some(to);
            }
        }
        let port = refused_rtp?;
        self.refusals.hosts.insert(port.ip(), now);
        if !session.watch.get_or_insert_with(|| Watch::new(port, now)).refuse(now) {
            return None;
        }
        // The leg's other ports may be closed too, and have lost out under the host's rate limit.
        if let (Way::Plain(sessions), false) = (&mut link.way, port.ip().is_loopback()) {
            for session in sessions.iter_mut().flatten().filter(|session| session.watch.is_none()) {
                let own = session.rtp_port().filter(|own| own.ip() == port.ip());
                session.watch = own.map(|own| Watch::new(own, now));
            }
        }
        self.refusals.legs.insert(leg.link, leg);
        self.timers.arm(&mut self.refusals.alarm, Timer::Refusals, now + REVIEW_INTERVAL);
        self.with(leg.room, |conference, io| conference.set_listening(leg.key, index, false, io))
    }

    pub(super) fn review_refusals(&mut self, at: Instant, now: Instant) {
        if !self.refusals.alarm.rings(at) {
            return;
        }
        let hosts = std::mem::take(&mut self.refusals.hosts);
        let mut legs = std::mem::take(&mut self.refusals.legs);
        legs.retain(|_, leg| self.review_leg(*leg, &hosts, now));
        if !legs.is_empty() {
            self.timers.arm(&mut self.refusals.alarm, Timer::Refusals, now + REVIEW_INTERVAL);
        }
        self.refusals.legs = legs;
    }

    /// Returns whether any of its sessions is still watched, and keeps the hosts of those.
    fn review_leg(&mut self, leg: LegRef, hosts: &HashMap<IpAddr, Instant>, now: Instant) -> bool {
        let mut is_watched = false;
        for index in (0..=u8::MAX).take(self.sessions(leg).len()) {
            let Some(session) = self.outbox.links[leg.link].session(index) else { continue };
            let (port, sent) = (session.rtp_port(), std::mem::take(&mut session.sent));
            let Some(watch) = &mut session.watch else { continue };
            let (host, was_refusing) = (watch.port().ip(), watch.is_refusing());
            let host_refused = hosts.get(&host).copied().unwrap_or(now);
            // What one port refused says nothing of the next.
            let verdict = match port == Some(watch.port()) {
                true => watch.review(sent, host_refused, now),
                false => Some(Verdict::Certain),
            };
            if verdict == Some(Verdict::Certain) {
                session.watch = None;
            } else {
                self.refusals.hosts.insert(host, host_refused);
                is_watched = true;
            }
            if verdict.is_some() {
                self.with(leg.room, |conference, io| {
                    // A port that was only thought to be open may have missed its key frame.
                    if !was_refusing {
                        conference.set_listening(leg.key, index, false, io);
                    }
                    conference.set_listening(leg.key, index, true, io);
                });
            }
        }
        is_watched
    }
}
