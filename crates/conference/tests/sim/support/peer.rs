//! One participant: its links, its camera, and what it has received.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use str0m_netem::{Input, Netem, NetemConfig, Output};
use trestle_conference::events::{EncoderTarget, Event, MissedSource};
use trestle_conference::negotiate::Agreement;
use trestle_conference::timers::earliest;
use trestle_conference::{Exit, LegKey};
use trestle_endpoint::assembler::{Assembler, Frame};
use trestle_endpoint::capture::Captured;
use trestle_wire::rtcp::{self, Feedback, Packet, ReportBlock};
use trestle_wire::{Ssrc, rtp};

use super::viewer::Viewer;
use super::{Bottleneck, Camera, ME, compound};

/// How often a receiver that repairs loss asks for what it lacks.
const NACK_INTERVAL: Duration = Duration::from_millis(40);

#[derive(Clone)]
struct InFlight(u8, Vec<u8>);

impl AsRef<[u8]> for InFlight {
    fn as_ref(&self) -> &[u8] {
        &self.1
    }
}

/// One direction of a leg.
pub(crate) struct Link {
    /// Comes first, and then the delay and loss of `netem`.
    pub(crate) bottleneck: Option<Bottleneck>,
    queued: VecDeque<(Instant, InFlight)>,
    netem: Netem<InFlight>,
}

impl Link {
    pub(crate) fn set(&mut self, config: NetemConfig) {
        self.netem.set_config(config);
    }

    pub(super) fn send(&mut self, now: Instant, session: u8, bytes: Vec<u8>) {
        match &mut self.bottleneck {
            Some(narrow) => self
                .queued
                .extend(narrow.pass(bytes.len(), now).map(|at| (at, InFlight(session, bytes)))),
            None => self.netem.handle_input(Input::Packet(now, InFlight(session, bytes))),
        }
    }

    pub(super) fn receive(&mut self, now: Instant) -> Option<(u8, Vec<u8>)> {
        self.bottleneck.iter_mut().for_each(|narrow| narrow.advance(now));
        while self.queued.front().is_some_and(|(at, _)| *at <= now) {
            self.netem.handle_input(Input::Packet(now, self.queued.pop_front()?.1));
        }
        self.netem.handle_input(Input::Timeout(now));
        match self.netem.poll_output()? {
            Output::Packet(InFlight(session, bytes)) => Some((session, bytes)),
            Output::Timeout(_) => None,
        }
    }

    fn next_deadline(&self) -> Option<Instant> {
        earliest([
            (!self.netem.is_empty()).then(|| self.netem.poll_timeout()),
            self.queued.front().map(|(at, _)| *at),
            self.bottleneck.as_ref().and_then(Bottleneck::next_deadline),
        ])
    }
}

/// A datagram from the bridge.
#[derive(Debug, Clone)]
pub(crate) struct Received {
    pub(crate) at: Duration,
    pub(crate) session: u8,
    pub(crate) bytes: Vec<u8>,
}

impl Received {
    pub(crate) fn rtp(&self) -> rtp::Packet<'_> {
        rtp::Packet::parse(&self.bytes).unwrap()
    }

    pub(crate) fn number(&self) -> u16 {
        self.rtp().header.sequence_number
    }

    pub(crate) fn rtcp(&self) -> Vec<Packet> {
        let mut packets = Vec::new();
        rtcp::parse(&self.bytes, |packet| packets.push(packet.unwrap()));
        packets
    }
}

pub(crate) struct Peer {
    pub(crate) leg: LegKey,
    pub(crate) agreement: Agreement,
    pub(crate) up: Link,
    pub(crate) down: Link,
    pub(crate) camera: Camera,
    /// The encodings of a simulcast sender.
    pub(crate) more_cameras: Vec<Camera>,
    /// Datagrams to send in the first session, at these times since the start.
    pub(crate) script: VecDeque<Captured>,
    /// It sends NACKs for what it lacks, and answers those of the bridge.
    pub(crate) repairs: bool,
    /// It answers each sender report at once, which tells the bridge the round-trip time.
    pub(crate) reports: bool,
    /// Nothing reaches it.
    pub(crate) deaf: bool,
    /// If there is one, it takes all that comes.
    pub(crate) viewer: Option<Viewer>,
    pub(crate) rtp: Vec<Received>,
    pub(crate) rtcp: Vec<Received>,
    /// Of the first slot's video.
    pub(crate) assembler: Assembler,
    /// Off for a peer that is sent rubbish on purpose.
    pub(crate) assembles: bool,
    pub(crate) events: Vec<Event>,
    /// All that it was told to encode.
    pub(crate) targets: Vec<EncoderTarget>,
    /// For each m-line of a fallback, the one of `more_cameras` that obeys its targets.
    pub(crate) fallbacks: HashMap<usize, usize>,
    pub(crate) cannot_see: Vec<MissedSource>,
    pub(crate) exit: Option<(Duration, Exit)>,
    feedback: Vec<(Duration, Feedback)>,
    sent: HashMap<u16, Vec<u8>>,
    payloads: HashMap<u16, (Duration, Vec<u8>)>,
    last_nack: Duration,
}

impl Peer {
    pub(super) fn new(leg: LegKey, agreement: Agreement) -> Self {
        let link = || Link {
            bottleneck: None,
            queued: VecDeque::new(),
            netem: Netem::new(NetemConfig::new()),
        };
        Self {
            leg,
            agreement,
            up: link(),
            down: link(),
            camera: Camera::new(&mut fastrand::Rng::with_seed(0)),
            more_cameras: Vec::new(),
            script: VecDeque::new(),
            repairs: false,
            reports: false,
            deaf: false,
            viewer: None,
            rtp: Vec::new(),
            rtcp: Vec::new(),
            assembler: Assembler::keeping_data(),
            assembles: true,
            exit: None,
            events: Vec::new(),
            targets: Vec::new(),
            fallbacks: HashMap::new(),
            cannot_see: Vec::new(),
            feedback: Vec::new(),
            sent: HashMap::new(),
            payloads: HashMap::new(),
            last_nack: Duration::ZERO,
        }
    }

    /// Gives the leg this round-trip time, and has the peer report it.
    pub(crate) fn set_rtt(&mut self, rtt: Duration) {
        self.up.set(NetemConfig::new().latency(rtt / 2));
        self.down.set(NetemConfig::new().latency(rtt / 2));
        self.reports = true;
    }

    /// Does as the call page does: an encoder takes 100 ms to start, and halves its picture until that fits.
    pub(super) fn encode(&mut self, target: EncoderTarget, at: Duration) {
        if let Some(camera) =
            self.fallbacks.get(&target.index).map(|at| &mut self.more_cameras[*at])
        {
            let most = target.max_frame_size.unwrap_or(u32::MAX);
            let fits = |(width, height): &(u16, u16)| {
                u32::from(width.div_ceil(16) * height.div_ceil(16)) <= most
            };
            let size =
                (0..4).map(|halvings| (1280 >> halvings, 720 >> halvings)).find(fits).unwrap();
            camera.key_due |= camera.next_frame.is_none() || camera.size != size;
            camera.size = size;
            camera.packet_len =
                target.max_bitrate.map_or(1000, |rate| (rate as usize / 8 / 150).min(1000));
            let start = at + Duration::from_millis(100);
            camera.next_frame = target.active.then(|| camera.next_frame.unwrap_or(start));
        }
        self.targets.push(target);
    }

    /// Starts again with nothing received, as a new decoder does.
    pub(crate) fn restart_decoder(&mut self) {
        (self.assembler, self.payloads) = (Assembler::keeping_data(), HashMap::new());
    }

    /// Takes the feedback that has come since the last call.
    pub(crate) fn feedback(&mut self) -> Vec<(Duration, Feedback)> {
        std::mem::take(&mut self.feedback)
    }

    /// Takes the frames since the last call, which must have come with no hole and no fault.
    #[track_caller]
    pub(crate) fn frames(&mut self) -> Vec<Frame> {
        assert_eq!(self.assembler.missing().next(), None, "a hole in the numbers");
        let frames = self.frames_despite_loss();
        assert!(frames.iter().all(|frame| frame.decodable), "a frame lacks its references");
        frames
    }

    #[track_caller]
    pub(crate) fn frames_despite_loss(&mut self) -> Vec<Frame> {
        self.assembler.finish();
        assert_eq!(self.assembler.faults, []);
        std::mem::take(&mut self.assembler.frames)
    }

    pub(super) fn next_deadline(&self, start: Instant) -> Option<Instant> {
        let beat = self.viewer.as_ref().map(|viewer| viewer.next_beat);
        let own = [self.camera.next_frame, self.script.front().map(|next| next.at), beat];
        let own = own
            .into_iter()
            .chain(self.more_cameras.iter().map(|camera| camera.next_frame))
            .flatten()
            .map(|at| start + at);
        own.chain(self.up.next_deadline()).chain(self.down.next_deadline()).min()
    }

    pub(super) fn act(&mut self, start: Instant, now: Instant) {
        let at = now - start;
        while let Some((session, bytes)) = self.down.receive(now) {
            let received = Received { at, session, bytes };
            if self.deaf {
                continue;
            }
            if let Some(viewer) = &mut self.viewer {
                viewer.receive(&received.bytes, at, now);
            } else if rtp::is_rtcp(&received.bytes) {
                received
                    .rtcp()
                    .into_iter()
                    .for_each(|packet| self.on_rtcp(packet, session, at, now));
                self.rtcp.push(received);
            } else {
                self.on_rtp(&received, now);
                self.rtp.push(received);
            }
        }
        let mut due = Vec::from_iter(self.viewer.as_mut().and_then(|viewer| viewer.beat(at, now)));
        for camera in [&mut self.camera].into_iter().chain(&mut self.more_cameras) {
            if camera.next_frame.is_some_and(|next| next <= at) {
                camera.next_frame = Some(at + camera.interval);
                due.extend(camera.frame());
            }
        }
        while self.script.front().is_some_and(|next| next.at <= at) {
            due.extend(self.script.pop_front().map(|next| next.bytes));
        }
        for bytes in due {
            if self.repairs {
                self.sent.insert(u16::from_be_bytes([bytes[2], bytes[3]]), bytes.clone());
            }
            self.up.send(now, 0, bytes);
        }
    }

    fn on_rtp(&mut self, received: &Received, now: Instant) {
        let (header, at) = (received.rtp().header, received.at);
        if received.session != 0
            || self
                .agreement
                .terms
                .accepted()
                .next()
                .is_none_or(|(_, line)| line.ssrc != header.ssrc)
        {
            return;
        }
        let before = self.payloads.insert(header.sequence_number, (at, received.bytes.clone()));
        if let Some((_, bytes)) = before.filter(|(then, _)| at < *then + Duration::from_secs(10)) {
            assert_eq!(
                bytes, received.bytes,
                "number {} carried two packets",
                header.sequence_number
            );
        }
        if self.assembles && self.agreement.answer.media[0].media == "video" {
            self.assembler.push(&received.bytes);
        }
        if self.repairs && at >= self.last_nack + NACK_INTERVAL {
            let mut lost: Vec<_> = self.assembler.missing().collect();
            lost.retain(|number| header.sequence_number.wrapping_sub(*number) < 150);
            if !lost.is_empty() {
                self.last_nack = at;
                let message = Feedback::Nack { media: header.ssrc, lost };
                self.up.send(now, 0, compound(&[Packet::Feedback { sender: ME, message }]));
            }
        }
    }

    fn on_rtcp(&mut self, packet: Packet, session: u8, at: Duration, now: Instant) {
        let own = if self.camera.has_sent() { self.camera.ssrc } else { ME };
        let answer = match packet {
            Packet::Report { ssrc, sender_info: Some(info), .. } if self.reports => {
                let block =
                    ReportBlock { ssrc, last_sender_report: info.ntp.compact(), ..<_>::default() };
                Some(Packet::Report { ssrc: own, sender_info: None, blocks: vec![block] })
            }
            Packet::ReferenceTime { ssrc: receiver, time } if self.reports => {
                Some(Packet::ReferenceDelay { ssrc: own, receiver, last: time.compact(), delay: 0 })
            }
            Packet::Feedback { sender, message } => self.on_feedback(sender, message, at, now),
            _ => None,
        };
        if let Some(answer) = answer {
            self.up.send(now, session, compound(&[answer]));
        }
    }

    fn on_feedback(
        &mut self,
        sender: Ssrc,
        message: Feedback,
        at: Duration,
        now: Instant,
    ) -> Option<Packet> {
        if let Feedback::Nack { lost, .. } = &message {
            for bytes in lost.iter().filter_map(|number| self.sent.get(number)) {
                self.up.send(now, 0, bytes.clone());
            }
        }
        self.more_cameras.iter_mut().for_each(|camera| _ = camera.obey(sender, &message));
        let answer = self.camera.obey(sender, &message);
        self.feedback.push((at, message));
        answer.map(|message| Packet::Feedback { sender: self.camera.ssrc, message })
    }
}
