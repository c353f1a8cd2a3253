//! A plain RTP leg, which has one RTP session for each accepted m-line.

use std::io;

use trestle_transport::plain::Channel;

use super::session::{Latched, PlainLine, Session};
use crate::socket::Poller;
use crate::wakeup::{PlainSocket, Token};

/// A session whose peer has another address than before.
pub(crate) struct PathChange {
    pub(crate) session: u8,
    /// Whether it has one at all.
    pub(crate) is_up: bool,
}

#[derive(Default)]
pub(crate) struct PlainLeg {
    /// Indexed as the m-lines are.
    sessions: Vec<Option<Session>>,
}

impl PlainLeg {
    /// Has the poller watch the new ports among the `lines` of the leg with index `leg`.
    pub(crate) fn register(
        leg: usize,
        lines: &[Option<PlainLine>],
        poller: &Poller,
    ) -> io::Result<()> {
        for (session, line) in (0..).zip(lines) {
            let Some(ports) = line.as_ref().and_then(PlainLine::new_ports) else { continue };
            for channel in [Channel::Rtp, Channel::Rtcp] {
                let token = Token::Plain(PlainSocket { leg, session, channel });
                poller.add(ports.socket(channel), token.into())?;
            }
        }
        Ok(())
    }

    /// Applies an offer. This closes the sockets that it no longer uses.
    pub(crate) fn renegotiate(
        &mut self,
        lines: Vec<Option<PlainLine>>,
        max_ssrcs: usize,
    ) -> Vec<PathChange> {
        let (mut old, mut changes) = (std::mem::take(&mut self.sessions).into_iter(), Vec::new());
        let destination = |session: &Option<Session>| session.as_ref()?.rtp_destination();
        for (index, line) in (0..).zip(lines) {
            let old = old.next().flatten();
            let before = destination(&old);
            let new = line.and_then(|line| Session::negotiated(line, old, max_ssrcs));
            if destination(&new) != before {
                changes.push(PathChange { session: index, is_up: destination(&new).is_some() });
            }
            self.sessions.push(new);
        }
        changes
    }

    #[inline]
    pub(crate) fn session(&mut self, index: u8) -> Option<&mut Session> {
        self.sessions.get_mut(usize::from(index))?.as_mut()
    }

    /// Each with the index of its m-line.
    pub(crate) fn sessions(&mut self) -> impl Iterator<Item = (u8, &mut Session)> {
        let all = (0..=u8::MAX).zip(&mut self.sessions);
        all.filter_map(|(index, session)| Some((index, session.as_mut()?)))
    }

    /// One for each m-line.
    pub(crate) fn latched(&self) -> Vec<Latched> {
        let latched = |session: &Option<Session>| session.as_ref().map(Session::latched);
        self.sessions.iter().map(|session| latched(session).unwrap_or_default()).collect()
    }

    /// Takes the addresses that an earlier run had latched. Returns the sessions that this changes.
    pub(crate) fn restore_latched(&mut self, latched: &[Latched]) -> Vec<u8> {
        let restore = |(index, session): (u8, &mut Session)| {
            session.restore_latched(*latched.get(usize::from(index))?).then_some(index)
        };
        self.sessions().filter_map(restore).collect()
    }
}
