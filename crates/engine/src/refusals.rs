//! Finds the plain RTP peers that are not listening, from the ICMP port unreachable errors that
//! packets to them draw, and finds when they have started to.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Instant;

use trestle_conference::timers::{Alarm, Timers};
use trestle_transport::plain::Channel;
use trestle_transport::refusals::REVIEW_INTERVAL;

use crate::keys::LegRef;
use crate::legs::Legs;
use crate::socket;
use crate::wakeup::{PlainSocket, Timer};

/// A session whose peer is now taken to be listening.
pub(crate) struct OpenPort {
    pub(crate) leg: LegRef,
    pub(crate) session: u8,
    /// Otherwise it was only suspected of being closed.
    pub(crate) was_closed: bool,
}

#[derive(Default)]
pub(crate) struct RefusalMonitor {
    /// The legs that have a watched port, by index.
    watched: HashMap<usize, LegRef>,
    /// When each host of a watched port last refused a packet, of whichever leg.
    last_refusals: HashMap<IpAddr, Instant>,
    alarm: Alarm,
}

impl RefusalMonitor {
    /// Reads the error queue of a socket. Returns the leg if the session's peer has stopped listening.
    pub(crate) fn read_errors(
        &mut self,
        socket: PlainSocket,
        legs: &mut Legs,
        timers: &mut Timers<Timer>,
        now: Instant,
    ) -> Option<LegRef> {
        let (reference, leg) = (legs.reference(socket.leg)?, legs.plain(socket.leg)?);
        let session = leg.session(socket.session)?;
        let mut refused_rtp = None;
        for to in socket::refusals(session.socket(socket.channel)) {
            self.last_refusals.entry(to.ip()).and_modify(|last| *last = now);
            if socket.channel == Channel::Rtp && session.rtp_destination() == Some(to) {
                refused_rtp = Some(to);
            }
        }
        let port = refused_rtp?;
        self.last_refusals.insert(port.ip(), now);
        if !session.port_refused(port, now) {
            return None;
        }
        // The leg's other ports may be closed too, with their errors lost to the host's ICMP rate limit.
        if !port.ip().is_loopback() {
            leg.sessions().for_each(|(_, session)| session.watch_if_on(port.ip(), now));
        }
        self.watched.insert(socket.leg, reference);
        timers.arm(&mut self.alarm, Timer::Refusals, now + REVIEW_INTERVAL);
        Some(reference)
    }

    /// Reviews the watched ports, if the timer that was set for `at` is still the current one.
    pub(crate) fn review(
        &mut self,
        at: Instant,
        legs: &mut Legs,
        timers: &mut Timers<Timer>,
        now: Instant,
    ) -> Vec<OpenPort> {
        let mut opened = Vec::new();
        if !self.alarm.fires(at) {
            return opened;
        }
        let known = std::mem::take(&mut self.last_refusals);
        let last_refusal = |host| known.get(&host).copied().unwrap_or(now);
        self.watched.retain(|_, &mut leg| {
            let Some(plain) = legs.plain_if_present(leg) else { return false };
            let mut is_watched = false;
            for (index, session) in plain.sessions() {
                let Some(review) = session.review_port(last_refusal, now) else { continue };
                if let Some(host) = review.watched_host {
                    self.last_refusals.insert(host, last_refusal(host));
                    is_watched = true;
                }
                if review.is_open {
                    opened.push(OpenPort { leg, session: index, was_closed: review.was_closed });
                }
            }
            is_watched
        });
        if !self.watched.is_empty() {
            timers.arm(&mut self.alarm, Timer::Refusals, now + REVIEW_INTERVAL);
        }
        opened
    }
}
