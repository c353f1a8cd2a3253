//! RTCP going out: the reports of a session, and all feedback that has come due in it.

use std::time::Instant;

use trestle_wire::payload::Kind;
use trestle_wire::rtcp::{Feedback, Packet, ReportBlock, SenderInfo};
use trestle_wire::{NtpTime, Ssrc};

use super::journal::Outcome;
use super::key_frames::SIBLING_GAP;
use super::rtt::Rtt;
use super::session::Session;
use super::tmmbr::UNLIMITED;
use crate::bitrate::Net;
use crate::conference::{Conference, LegKey, Sources};
use crate::forward::Slot;
use crate::host::{Fact, FeedbackKind, Io, Path};
use crate::ingress::Source;
use crate::leg::Leg;
use crate::timers::earliest;

/// Fits every path that carries IPv6, with room for SRTCP.
const MAX_DATAGRAM: usize = 1200;

/// A slot counts as a sender for two of the longest reporting intervals (RFC 3550 section 6.4).
const SENDER_MEMORY: std::time::Duration = std::time::Duration::from_secs(10);

/// A REMB covers a whole session, so it leaves the video that has no limit this much room to grow.
const REMB_HEADROOM: f64 = 1.5;

impl Leg {
    /// The slot under whose SSRC the bridge reports and asks in a session.
    pub(super) fn reporter(&self, session: u8) -> Option<&Slot> {
        self.lines_of(session).next().map(|line| &line.slot)
    }

    pub(crate) fn rtcp_due(&self, sources: &Sources) -> Option<Instant> {
        earliest(
            self.sessions
                .iter()
                .flat_map(|session| [self.session_due(session, sources), session.arrivals.due]),
        )
    }

    fn session_due(&self, session: &Session, sources: &Sources) -> Option<Instant> {
        let due = self.lines_of(session.id).flat_map(|line| {
            let requests = &line.slot.requests;
            let source = line.source.and_then(|key| sources.get(key)?.feedback_due());
            [requests.limit.owed, requests.trade_off.owed, source]
        });
        session.timing.due(earliest(due))
    }

    pub(crate) fn say_goodbye(&self, io: &mut Io<'_>) {
        // A member that never sent anything sends no BYE (RFC 3550 section 6.3.7).
        for session in self.sessions.iter().filter(|session| session.introduced) {
            let ssrcs: Vec<_> = self.lines_of(session.id).map(|l| l.slot.terms().ssrc).collect();
            let byes = ssrcs.chunks(31).map(|ssrcs| Packet::Bye { ssrcs: ssrcs.to_vec() });
            self.transmit(session.id, self.opening(session.id).chain(byes), io);
        }
    }

    /// Transport-wide feedback keeps a beat of its own, outside the rules of RFC 4585: a sender's
    /// estimator needs it steadily, and it must not use up the early packet of a key frame request.
    fn send_arrivals(&mut self, index: usize, io: &mut Io<'_>) {
        let id = self.sessions[index].id;
        while let Some(feedback) = self.sessions[index].arrivals.poll(io.now) {
            let Some(terms) = self.reporter(id).map(Slot::terms) else { return };
            let packet =
                Packet::Feedback { sender: terms.ssrc, message: Feedback::Transport(feedback) };
            let alone = terms.reduced_size && self.sessions[index].introduced;
            self.transmit(id, self.opening(id).take(if alone { 0 } else { 2 }).chain([packet]), io);
            io.host.record(Fact::Sent(FeedbackKind::Transport));
        }
    }

    /// The least that a compound packet starts with.
    fn opening(&self, session: u8) -> impl Iterator<Item = Packet> {
        self.reporter(session).into_iter().flat_map(|slot| {
            let ssrc = slot.terms().ssrc;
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
        let path = Path { link: self.host_link, session };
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
}

impl Conference {
    pub(crate) fn send_rtcp(&mut self, key: LegKey, io: &mut Io<'_>) {
        let (leg, sources) = (&mut self.legs[key], &mut self.sources);
        for index in 0..leg.sessions.len() {
            leg.send_arrivals(index, io);
            let session = &leg.sessions[index];
            if leg.session_due(session, sources).is_none_or(|due| due > io.now) {
                continue;
            }
            let (id, reporting) = (session.id, session.timing.is_report_due(io.now));
            let feedback = collect_feedback(leg, id, reporting, sources, io.now);
            for packet in &feedback {
                if let Packet::Feedback { message, .. } = packet {
                    io.host.record(Fact::Sent(message.into()));
                    leg.journal.note(message.into(), Outcome::Sent, io.now);
                }
            }
            let reduced_size = leg.reporter(id).is_some_and(|slot| slot.terms().reduced_size);
            let session = &mut leg.sessions[index];
            let regular = session.timing.sent((self.clock.instant, io.now), &mut self.rng);
            let compound = regular || !reduced_size || !session.introduced || feedback.is_empty();
            session.introduced = true;
            let time = self.clock.at(io.now);
            let reports =
                if compound { reports(leg, id, sources, time, io.now) } else { Vec::new() };
            let sent = leg.transmit(id, reports.into_iter().chain(feedback), io);
            leg.sessions[index].timing.count(sent);
        }
    }
}

/// A report and a CNAME for the session's reporter and for each other slot that is sending.
fn reports(
    leg: &mut Leg,
    session: u8,
    sources: &mut Sources,
    time: NtpTime,
    now: Instant,
) -> Vec<Packet> {
    let Some(terms) = leg.reporter(session).map(Slot::terms) else { return Vec::new() };
    let (reporter, receiver_rtt) = (terms.ssrc, terms.receiver_rtt);
    let mut blocks = Vec::new();
    for key in leg.sources_of(session) {
        sources[key].report_blocks(&mut blocks, now);
    }
    let mut blocks = blocks.chunks(31).map(<[_]>::to_vec);
    let mut packets = Vec::new();
    for slot in leg.lines_of(session).map(|line| &line.slot) {
        let (ssrc, sender_info) = (slot.terms().ssrc, slot.sender_info(sources, time, now));
        if ssrc == reporter || sender_info.is_some() {
            let own = if ssrc == reporter { blocks.next() } else { None };
            packets.push(Packet::Report { ssrc, sender_info, blocks: own.unwrap_or_default() });
            packets.push(Packet::Cname { ssrc, cname: leg.cname.clone() });
        }
    }
    packets.extend(blocks.map(|blocks| Packet::Report {
        ssrc: reporter,
        sender_info: None,
        blocks,
    }));
    let reference = leg.session_mut(session).and_then(|session| session.reference.take());
    if receiver_rtt {
        packets.push(Packet::ReferenceTime { ssrc: reporter, time });
        packets.extend(reference.map(|(receiver, last, came)| Packet::ReferenceDelay {
            ssrc: reporter,
            receiver,
            last,
            delay: delay_since(came, now),
        }));
    }
    packets
}

/// In 1/65536 s.
fn delay_since(then: Instant, now: Instant) -> u32 {
    ((now - then).as_secs_f64() * 65536.0) as u32
}

fn collect_feedback(
    leg: &mut Leg,
    session: u8,
    reporting: bool,
    sources: &mut Sources,
    now: Instant,
) -> Vec<Packet> {
    let mut packets = Vec::new();
    // Notifications speak for the stream that was asked, so they go under its SSRC.
    for slot in leg.lines.iter_mut().flatten().map(|line| &mut line.slot) {
        if slot.terms().session == session {
            let (sender, source) =
                (slot.terms().ssrc, slot.source.and_then(|key| sources.get(key)));
            let tmmbn = slot.requests.limit.notification().map(Feedback::Tmmbn);
            let tstn = slot.requests.trade_off.notification(source, now).map(Feedback::Tstn);
            packets.extend(
                tmmbn.into_iter().chain(tstn).map(|message| Packet::Feedback { sender, message }),
            );
        }
    }
    let Some(sender) = leg.reporter(session).map(|slot| slot.terms().ssrc) else { return packets };
    let keys = || leg.sources_of(session);
    let (mut requests, mut remb_due) = (Vec::new(), false);
    for key in keys() {
        sources[key].poll_requests(leg.rtt, now, &mut requests);
        remb_due |= sources[key].poll_remb(reporting, leg.rtt, now);
    }
    requests.extend(remb_due.then(|| remb(&keys().map(|key| &sources[key]).collect::<Vec<_>>())));
    packets.extend(requests.into_iter().map(|message| Packet::Feedback { sender, message }));
    packets
}

/// One limit for all that a peer sends in a session.
fn remb(sources: &[&Source]) -> Feedback {
    let part = |source: &&Source| {
        let headroom = if source.terms.kind == Kind::Video { REMB_HEADROOM } else { 1.0 };
        let whole = source.ladder.whole();
        // Browsers that estimate by transport-wide feedback count their headers in, against the draft.
        let overhead = if source.format().feedback.transport_cc { 0 } else { source.overhead() };
        let present = whole.gross(source.overhead()).scaled(headroom);
        let limit = source.rate_request.limit().unwrap_or(present);
        // At a packet rate that the limit is about to end, the headers alone may seem to fill it.
        limit.net(whole.packet_rate, overhead).max(limit.scaled(0.5).net(0.0, 0))
    };
    let limited = sources.iter().any(|source| source.rate_request.limit().is_some());
    let bitrate =
        if limited { sources.iter().map(part).sum::<Net>().bitrate() } else { UNLIMITED.bitrate() };
    let ssrcs = sources.iter().flat_map(|source| source.streams().map(|stream| stream.ssrc));
    Feedback::Remb { bitrate, ssrcs: ssrcs.collect() }
}

impl Slot {
    /// The timestamp is that of the source's capture clock, not of the time of forwarding.
    pub(crate) fn sender_info(
        &self,
        sources: &Sources,
        ntp: NtpTime,
        now: Instant,
    ) -> Option<SenderInfo> {
        self.outlet.last_sent.filter(|at| now < *at + SENDER_MEMORY)?;
        let forwarded = self.route().and_then(|route| {
            let (source, _, stream) = route.place.find(sources)?;
            Some(route.slot_timestamp(source.timestamp_at(stream, ntp, now)))
        });
        Some(SenderInfo {
            ntp,
            timestamp: forwarded.or(self.mix.as_ref().map(|mix| mix.timestamp_at(now)))?,
            packets: self.outlet.packets as u32,
            octets: self.outlet.bytes as u32,
        })
    }
}

impl Source {
    /// The stream that requests about the whole source are addressed to.
    fn addressee(&self) -> Option<Ssrc> {
        self.streams().next().map(|stream| stream.ssrc)
    }

    fn feedback_due(&self) -> Option<Instant> {
        self.addressee()?;
        let for_streams = self.encodings.iter().filter_map(|encoding| {
            let stream = encoding.stream.as_ref()?;
            let format = &stream.format;
            earliest([
                stream.missing.due().filter(|_| format.feedback.nack),
                encoding.key_frames.due(format),
                encoding.refresh.due(format),
                encoding.references.owed.filter(|_| format.feedback.rpsi()).map(|(_, since)| since),
            ])
        });
        let feedback = self.format().feedback;
        let rate = self.rate_request.due().filter(|_| feedback.tmmbr || feedback.remb);
        earliest([for_streams.min(), rate, self.trade_off.due().filter(|_| feedback.tstr)])
    }

    fn poll_requests(&mut self, rtt: Rtt, now: Instant, out: &mut Vec<Feedback>) {
        let waiting = self.encodings.iter().enumerate().filter_map(|(index, encoding)| {
            Some((
                encoding.key_frames.waiting_since(&encoding.stream.as_ref()?.format, now)?,
                index,
            ))
        });
        let turn = waiting.min().map(|(_, index)| index);
        for (index, encoding) in self.encodings.iter_mut().enumerate() {
            let Some(stream) = &mut encoding.stream else { continue };
            let (media, format) = (stream.ssrc, &stream.format);
            let lost =
                if format.feedback.nack { stream.missing.ask(rtt.get(), now) } else { vec![] };
            out.extend((!lost.is_empty()).then_some(Feedback::Nack { media, lost }));
            if turn == Some(index) {
                // A still screen whose one key frame was lost leaves no gap to show it.
                if encoding.key_frames.was_asked_since(stream.newest.1) {
                    encoding.key_frames.answer_may_be_lost();
                }
                let leg = (rtt, self.terms.webrtc);
                out.extend(encoding.key_frames.poll(
                    (media, format),
                    &mut encoding.refresh,
                    leg,
                    now,
                ));
            }
            out.extend(encoding.refresh.poll(media, format, rtt, now).map(Feedback::Lrr));
            let picture = encoding.references.owed.take().filter(|_| format.feedback.rpsi());
            let bits = picture.and_then(|(picture, _)| format.codec.write_rpsi(picture));
            out.extend(bits.map(|bits| Feedback::Rpsi {
                media,
                payload_type: format.payload_type,
                bits,
            }));
        }
        if turn.is_some() {
            self.encodings
                .iter_mut()
                .for_each(|encoding| encoding.key_frames.hold_until(now + SIBLING_GAP));
        }
        let Some(ssrc) = self.addressee() else { return };
        let (feedback, overhead) = (self.format().feedback, self.overhead());
        if feedback.tmmbr {
            out.extend(self.rate_request.poll_tmmbr(ssrc, overhead, rtt, now).map(Feedback::Tmmbr));
        }
        if feedback.tstr {
            out.extend(self.trade_off.poll(ssrc, rtt, now).map(Feedback::Tstr));
        }
    }

    fn poll_remb(&mut self, reporting: bool, rtt: Rtt, now: Instant) -> bool {
        let feedback = self.format().feedback;
        let by_remb = feedback.remb && !feedback.tmmbr && self.addressee().is_some();
        by_remb && self.rate_request.poll_remb(reporting, rtt, now)
    }

    fn report_blocks(&mut self, blocks: &mut Vec<ReportBlock>, now: Instant) {
        for stream in self.encodings.iter_mut().filter_map(|encoding| encoding.stream.as_mut()) {
            let Some(mut block) = stream.reception.report(stream.ssrc) else { continue };
            if let Some(report) = self.clock.last(stream.ssrc) {
                block.last_sender_report = report.info.ntp.compact();
                block.delay = delay_since(report.arrived.unwrap_or(now), now);
            }
            blocks.push(block);
        }
    }
}
