//! RTCP going out: the reports of a session, and all feedback that has come due in it.

use std::time::Instant;

use trestle_wire::NtpTime;
use trestle_wire::payload::Kind;
use trestle_wire::rtcp::{Feedback, Packet};

use super::Leg;
use super::session::Session;
use crate::clock::WallClock;
use crate::host::{Io, Path};
use crate::metrics::{FeedbackKind, Metric};
use crate::source::{Sources, remb};
use crate::terms::LineTerms;
use crate::timers::earliest;
use crate::view::Outcome;

/// Fits every path that carries IPv6, with room for SRTCP.
const MAX_DATAGRAM: usize = 1200;

/// The most report blocks or SSRCs in one packet, whose count has five bits.
const MAX_COUNT: usize = 31;

impl Leg {
    /// The m-line under whose SSRC the bridge reports and asks in a session.
    pub(super) fn reporter(&self, session: u8) -> Option<&LineTerms> {
        self.lines_of(session).next().map(|line| line.slot.terms())
    }

    pub(super) fn rtcp_due(&self, sources: &Sources) -> Option<Instant> {
        let due = |session| [self.session_due(session, sources), Session::arrivals_due(session)];
        earliest(self.sessions.iter().flat_map(due))
    }

    fn session_due(&self, session: &Session, sources: &Sources) -> Option<Instant> {
        let due = self.lines_of(session.id()).flat_map(|line| {
            let source = line.source.and_then(|key| sources.get(key)?.feedback_due());
            [line.slot.requests().notification_due(), source]
        });
        session.timing().due(earliest(due))
    }

    /// Sends the RTCP that is due in each of its sessions.
    pub(crate) fn send_rtcp(
        &mut self,
        sources: &mut Sources,
        clock: WallClock,
        rng: &mut fastrand::Rng,
        io: &mut Io<'_>,
    ) {
        for index in 0..self.sessions.len() {
            self.send_arrivals(index, io);
            let (session, now) = (&self.sessions[index], io.now);
            if self.session_due(session, sources).is_none_or(|due| due > now) {
                continue;
            }
            let (id, reporting) = (session.id(), session.timing().is_report_due(now));
            let feedback = self.poll_feedback(id, reporting, sources, now);
            for packet in &feedback {
                if let Packet::Feedback { message, .. } = packet {
                    io.host.record(Metric::Sent(message.into()));
                    self.note_feedback(message, Outcome::Sent, now);
                }
            }
            let compound = self.sessions[index].begin_packet(clock.instant, now, rng)
                || !self.reporter(id).is_some_and(|terms| terms.reduced_size)
                || feedback.is_empty();
            let reports =
                if compound { self.reports(id, sources, clock.at(now), now) } else { Vec::new() };
            let sent = self.transmit(id, reports.into_iter().chain(feedback), io);
            self.sessions[index].end_packet(sent);
        }
    }

    pub(crate) fn send_bye(&self, io: &mut Io<'_>) {
        // A member that never sent anything sends no BYE (RFC 3550 section 6.3.7).
        for id in self.sessions.iter().filter(|session| session.is_introduced()).map(Session::id) {
            let ssrcs: Vec<_> = self.lines_of(id).map(|line| line.slot.terms().ssrc).collect();
            let byes = ssrcs.chunks(MAX_COUNT).map(|ssrcs| Packet::Bye { ssrcs: ssrcs.to_vec() });
            self.transmit(id, self.opening(id).chain(byes), io);
        }
    }

    /// Transport-wide feedback keeps an interval of its own, outside the rules of RFC 4585: a sender's
    /// estimator needs it steadily, and it must not use up the early packet of a key frame request.
    fn send_arrivals(&mut self, index: usize, io: &mut Io<'_>) {
        let id = self.sessions[index].id();
        while let Some(feedback) = self.sessions[index].poll_arrivals(io.now) {
            let Some(terms) = self.reporter(id) else { return };
            let packet =
                Packet::Feedback { sender: terms.ssrc, message: Feedback::Transport(feedback) };
            let alone = terms.reduced_size && self.sessions[index].is_introduced();
            self.transmit(id, self.opening(id).take(if alone { 0 } else { 2 }).chain([packet]), io);
            io.host.record(Metric::Sent(FeedbackKind::Transport));
        }
    }

    /// The least that a compound packet starts with.
    fn opening(&self, session: u8) -> impl Iterator<Item = Packet> {
        self.reporter(session).into_iter().flat_map(|&LineTerms { ssrc, .. }| {
            let report = Packet::Report { ssrc, sender_info: None, blocks: Vec::new() };
            [report, Packet::Cname { ssrc, cname: self.cname.clone() }]
        })
    }

    /// Sends packets in as few datagrams as hold them. Returns the bytes sent.
    fn transmit(
        &self,
        session: u8,
        packets: impl Iterator<Item = Packet>,
        io: &mut Io<'_>,
    ) -> usize {
        let path = Path { link: self.handle, session };
        let (mut datagram, mut sent) = (Vec::with_capacity(256), 0);
        for packet in packets {
            let start = datagram.len();
            packet.write(&mut datagram);
            if datagram.len() > MAX_DATAGRAM && start > 0 {
                io.host.send_rtcp(path, &datagram[..start]);
                sent += start;
                datagram.clear();
                self.opening(session)
                    .chain([packet])
                    .for_each(|packet| packet.write(&mut datagram));
            }
        }
        io.host.send_rtcp(path, &datagram);
        sent + datagram.len()
    }

    /// A report and a CNAME for the session's reporter and for each other slot that is sending.
    fn reports(
        &mut self,
        session: u8,
        sources: &mut Sources,
        time: NtpTime,
        now: Instant,
    ) -> Vec<Packet> {
        let Some(&LineTerms { ssrc: reporter, receiver_rtt, .. }) = self.reporter(session) else {
            return Vec::new();
        };
        let mut blocks = Vec::new();
        self.sources_of(session).for_each(|key| sources[key].report_blocks(&mut blocks, now));
        let mut blocks = blocks.chunks(MAX_COUNT).map(<[_]>::to_vec);
        let mut packets = Vec::new();
        for slot in self.lines_of(session).map(|line| &line.slot) {
            let (ssrc, mut sender_info) =
                (slot.terms().ssrc, slot.output().sender_info(sources, time, now));
            if let Some((_, lag)) = self.tap.as_deref().filter(|_| slot.kind() == Kind::Video) {
                sender_info = sender_info.map(|info| lag.delay_picture(info));
            }
            if ssrc == reporter || sender_info.is_some() {
                let own = if ssrc == reporter { blocks.next() } else { None };
                packets.push(Packet::Report { ssrc, sender_info, blocks: own.unwrap_or_default() });
                packets.push(Packet::Cname { ssrc, cname: self.cname.clone() });
            }
        }
        packets.extend(blocks.map(|blocks| Packet::Report {
            ssrc: reporter,
            sender_info: None,
            blocks,
        }));
        let delay =
            self.session_mut(session).and_then(|own| own.poll_reference_delay(reporter, now));
        if receiver_rtt {
            packets.push(Packet::ReferenceTime { ssrc: reporter, time });
            packets.extend(delay);
        }
        packets
    }

    fn poll_feedback(
        &mut self,
        session: u8,
        reporting: bool,
        sources: &mut Sources,
        now: Instant,
    ) -> Vec<Packet> {
        let mut packets = Vec::new();
        // Notifications speak for the stream that was asked, so they go under its SSRC.
        for slot in self.all_slots_mut().filter(|slot| slot.terms().session == session) {
            let (sender, source) =
                (slot.terms().ssrc, slot.seated().and_then(|key| sources.get(key)));
            let notifications = slot.requests_mut().poll_notifications(source, now);
            packets.extend(notifications.map(|message| Packet::Feedback { sender, message }));
        }
        let Some(sender) = self.reporter(session).map(|terms| terms.ssrc) else { return packets };
        let (mut requests, mut remb_due) = (Vec::new(), false);
        for key in self.sources_of(session) {
            sources[key].poll_feedback(self.rtt, now, &mut requests);
            remb_due |= sources[key].poll_remb(reporting, self.rtt, now);
        }
        let is_fir = |request: &mut Feedback| matches!(request, Feedback::Fir(_));
        if self.reporter(session).is_some_and(LineTerms::asks_by_signalling)
            && requests.extract_if(.., is_fir).count() > 0
            && let Some(signalling) = self.signalling_mut()
        {
            signalling.want_key_frame();
        }
        requests.extend(remb_due.then(|| remb(self.sources_of(session).map(|key| &sources[key]))));
        packets.extend(requests.into_iter().map(|message| Packet::Feedback { sender, message }));
        packets
    }
}
