//! The simulator: a conference, its peers, and the links between them.

mod bottleneck;
mod camera;
mod data;
mod feed;
mod habits;
mod links;
mod peer;
mod playout;
mod properties;
mod replay;
mod tools;
mod viewer;

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

pub(crate) use bottleneck::Bottleneck;
pub(crate) use camera::{Camera, Ids, Pattern};
pub(crate) use data::{Judge, own_capture, shared_file};
pub(crate) use feed::{Feed, pcmu};
pub(crate) use habits::{HABITS, Habit, LINPHONE, PION};
pub(crate) use links::*;
pub(crate) use peer::{Peer, Received};
pub(crate) use playout::{Playout, Shown};
pub(crate) use properties::cases;
pub(crate) use replay::{Network, play};
pub(crate) use str0m_netem::NetemConfig;
pub(crate) use tools::Tools;
use trestle_conference::events::{Advice, Event};
use trestle_conference::negotiate::Rights;
use trestle_conference::view::{LegView, SlotView, SourceView};
use trestle_conference::{
    Address, Caps, Conference, Exit, Host, Io, Metric, NoPicture, Note, OutPacket, Path,
    PrefetchBudget, RatePolicy, Settings, SlotPreferences, Tap, WallClock, negotiate,
};
pub(crate) use trestle_conference::{DropReason, FeedbackKind};
use trestle_mix::{FRAME, Mixer, Order};
pub(crate) use trestle_wire::rtcp::{Feedback, Packet};
pub(crate) use trestle_wire::{Bitrate, NtpTime, Ssrc, rtp};

/// What every receive-only Chrome calls itself.
pub(crate) const ME: Ssrc = Ssrc(1);

/// Every kind of feedback.
pub(crate) const ALL_FEEDBACK: &str =
    "nack, nack pli, nack sli, ccm fir, ccm lrr, ccm tstr, ccm tmmbr, ccm vbcm 1 2 5, goog-remb";

pub(crate) fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// One VP8 m-line. `feedback` is a list of `a=rtcp-fb` values, or of whole attributes.
pub(crate) fn video(direction: &str, feedback: &str) -> String {
    let line = |value: &str| match value.contains('=') && !value.starts_with("ccm") {
        true => format!("{value}\n"),
        false => format!("a=rtcp-fb:96 {value}\n"),
    };
    let lines: String = feedback.split(", ").filter(|value| !value.is_empty()).map(line).collect();
    format!("m=video 5000 RTP/AVPF 96\na=rtpmap:96 VP8/90000\na={direction}\n{lines}")
}

pub(crate) fn opus(direction: &str) -> String {
    format!("m=audio 5002 RTP/AVPF 111\na=rtpmap:111 opus/48000/2\na={direction}\n")
}

pub(crate) fn offer(media: &str) -> trestle_wire::sdp::Description {
    format!("v=0\no=- 1 1 IN IP4 127.0.0.1\ns=-\nc=IN IP4 127.0.0.1\nt=0 0\n{media}")
        .parse()
        .unwrap()
}

/// Names a peer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Id(usize);

#[derive(Default)]
struct Wire {
    out: Vec<(Path, Vec<u8>)>,
    notes: VecDeque<(usize, Note, Vec<u8>)>,
    /// For another node, with the shard that each is for.
    trunk: VecDeque<(Address, Vec<u8>)>,
    trunk_bytes: usize,
    metrics: HashMap<Metric, u64>,
    no_picture: HashMap<NoPicture, Duration>,
    /// For each shard.
    mixers: [Mixer; 3],
    jammed: bool,
    through_version_1: bool,
    relayed: (usize, usize),
    transport_numbers: HashMap<(usize, u8), u16>,
}

impl Host for Wire {
    fn send_rtp(&mut self, path: Path, packet: &OutPacket<'_>) {
        let mut bytes = Vec::new();
        packet.write(&mut bytes);
        self.out.push((path, bytes));
    }

    fn send_rtcp(&mut self, path: Path, datagram: &[u8]) {
        self.out.push((path, datagram.to_vec()));
    }

    fn next_transport_number(&mut self, path: Path) -> u16 {
        let number = self.transport_numbers.entry((path.link, path.session)).or_default();
        std::mem::replace(number, number.wrapping_add(1))
    }

    fn relay(&mut self, to: Address, note: Note, payload: &[u8]) -> bool {
        let taken = !(note.is_packet() && self.jammed);
        if taken {
            self.relayed.0 += usize::from(note.is_packet());
            self.relayed.1 += payload.len();
            self.notes.push_back((to.worker, note, payload.to_vec()));
        }
        taken
    }

    fn relay_to_node(
        &mut self,
        to: &[Address],
        may_drop: bool,
        write: &dyn Fn(&mut Vec<u8>),
    ) -> bool {
        let (taken, mut bytes) = (!(may_drop && self.jammed), Vec::new());
        if taken {
            write(&mut bytes);
            for (from, to) in [(2, 1), (1, 2)].into_iter().filter(|_| self.through_version_1) {
                assert!(trestle_conference::translate_note(
                    &std::mem::take(&mut bytes),
                    from,
                    to,
                    &mut bytes
                ));
            }
            self.trunk_bytes += bytes.len();
            self.trunk.extend(to.iter().map(|to| (*to, bytes.clone())));
        }
        taken
    }

    fn mix(&mut self, own: Address, order: Order) -> bool {
        self.mixers[own.worker].take(order);
        true
    }

    fn record_no_picture(&mut self, reason: NoPicture, span: Duration) {
        *self.no_picture.entry(reason).or_default() += span;
    }

    fn record(&mut self, metric: Metric) {
        if !matches!(metric, Metric::Link(_)) {
            *self.metrics.entry(metric).or_default() += 1;
        }
    }
}

pub(crate) struct Sim {
    pub(crate) shards: Vec<Conference>,
    /// Peers take turns at this many shards, each opened by its first.
    pub(crate) spread: usize,
    /// The first shard is on one node, and the others are on a second.
    pub(crate) cascaded: bool,
    pub(crate) trunk_delay: Duration,
    /// What is on the trunk, with when it arrives.
    crossing: VecDeque<(Instant, Address, Vec<u8>)>,
    prefetch: Option<PrefetchBudget>,
    settings: Settings,
    pub(crate) rng: fastrand::Rng,
    pub(crate) now: Instant,
    start: Instant,
    next_mix: Instant,
    wire: Wire,
    peers: Vec<Peer>,
}

impl std::ops::Index<Id> for Sim {
    type Output = Peer;
    fn index(&self, id: Id) -> &Peer {
        &self.peers[id.0]
    }
}

impl std::ops::IndexMut<Id> for Sim {
    fn index_mut(&mut self, id: Id) -> &mut Peer {
        &mut self.peers[id.0]
    }
}

impl Sim {
    /// The bridge's wall clock at the start.
    pub(crate) const EPOCH: NtpTime = NtpTime(4_000_000_000 << 32);

    pub(crate) fn new() -> Self {
        Self::with(1, Settings::default())
    }

    pub(crate) fn slowest() -> Self {
        Self::with(1, Settings { rate_policy: RatePolicy::Slowest, ..Settings::default() })
    }

    pub(crate) fn with(seed: u64, settings: Settings) -> Self {
        let start = Instant::now();
        let mut first =
            Conference::new(settings, WallClock { instant: start, time: Self::EPOCH }, seed);
        first.enable_mixing(Address::default());
        let is_in =
            |module| std::thread::current().name().is_some_and(|test| test.starts_with(module));
        let (is_spread, cascaded) = (is_in("spread") || is_in("cascaded"), is_in("cascaded"));
        Self {
            shards: vec![first],
            spread: if is_spread { 3 } else { 1 },
            cascaded,
            trunk_delay: Duration::ZERO,
            crossing: VecDeque::new(),
            prefetch: None,
            settings,
            rng: fastrand::Rng::with_seed(seed),
            now: start,
            start,
            next_mix: start,
            wire: Wire::default(),
            peers: Vec::new(),
        }
    }

    fn open_shard(&mut self) {
        let (new, cascaded) = (self.shards.len(), self.cascaded);
        let address = |worker| Address { node: u64::from(cascaded && worker > 0), worker, room: 0 };
        let clock = WallClock { instant: self.start, time: Self::EPOCH };
        self.shards.push(Conference::new(self.settings, clock, new as u64));
        self.shards[new].enable_mixing(address(new));
        self.prefetch.iter().for_each(|budget| self.shards[new].enable_prefetch(budget.clone()));
        for (own, other) in (0..new).map(|old| (new, old)).chain((0..new).map(|old| (old, new))) {
            self.call_shard(own, |shard, io| shard.meet(address(own), address(other), io));
        }
    }

    /// Has it keep backlogs in this budget, as a bridge does.
    pub(crate) fn prefetching(mut self, budget: &PrefetchBudget) -> Self {
        self.shards[0].enable_prefetch(budget.clone());
        Self { prefetch: Some(budget.clone()), ..self }
    }

    /// A mirror tells its owner of its viewers' limits at most every 10 ms.
    pub(crate) fn let_shards_agree(&mut self) {
        if self.shards.len() > 1 {
            self.run(ms(10));
        }
    }

    /// While they are jammed, the queues between shards take no packets.
    pub(crate) fn jam(&mut self, jammed: bool) {
        self.wire.jammed = jammed;
    }

    /// Has each note that crosses the trunk translated to its version 1, and back.
    pub(crate) fn use_trunk_version_1(&mut self) {
        self.wire.through_version_1 = true;
    }

    /// The packets and payload bytes that have crossed between shards since the last call.
    pub(crate) fn relayed(&mut self) -> (usize, usize) {
        std::mem::take(&mut self.wire.relayed)
    }

    /// The bytes that have crossed between the nodes since the last call.
    pub(crate) fn trunk_bytes(&mut self) -> usize {
        std::mem::take(&mut self.wire.trunk_bytes)
    }

    pub(crate) fn elapsed(&self) -> Duration {
        self.now - self.start
    }

    /// Calls the shard of a peer's leg.
    pub(crate) fn call<T>(
        &mut self,
        id: Id,
        call: impl FnOnce(&mut Conference, &mut Io<'_>) -> T,
    ) -> T {
        self.call_shard(id.0 % self.spread, call)
    }

    /// Calls a shard, hands on its notes, and puts what is sent on the links.
    fn call_shard<T>(
        &mut self,
        shard: usize,
        call: impl FnOnce(&mut Conference, &mut Io<'_>) -> T,
    ) -> T {
        let result = call(&mut self.shards[shard], &mut Io { now: self.now, host: &mut self.wire });
        loop {
            self.crossing.extend(
                self.wire
                    .trunk
                    .drain(..)
                    .map(|(to, bytes)| (self.now + self.trunk_delay, to, bytes)),
            );
            if let Some((to, note, payload)) = self.wire.notes.pop_front() {
                self.shards[to].receive_note(
                    note,
                    &payload,
                    &mut Io { now: self.now, host: &mut self.wire },
                );
            } else if self.crossing.front().is_some_and(|(at, ..)| *at <= self.now)
                && let Some((_, to, bytes)) = self.crossing.pop_front()
            {
                self.shards[to.worker].receive_from_node(
                    1 - to.node,
                    &bytes,
                    &mut Io { now: self.now, host: &mut self.wire },
                );
            } else {
                break;
            }
        }
        for (path, bytes) in self.wire.out.drain(..) {
            if let Some(viewer) = &mut self.peers[path.link].viewer {
                viewer.tap(&bytes, self.now - self.start);
            }
            self.peers[path.link].down.send(self.now, path.session, bytes);
        }
        while let Some(event) = self.shards.iter_mut().find_map(Conference::next_event) {
            match event {
                Event::Left { link, exit } => {
                    self.peers[link].exit = Some((self.now - self.start, exit))
                }
                Event::Sources { link, .. }
                | Event::Slot { link, .. }
                | Event::Speaker { link, .. } => self.peers[link].events.push(event),
            }
        }
        while let Some(advice) = self.shards.iter_mut().find_map(Conference::next_advice) {
            match advice {
                Advice::Encode { link, target } => {
                    self.peers[link].encode(target, self.now - self.start)
                }
                Advice::CannotSee { link, sources } => self.peers[link].cannot_see = sources,
                _ => unreachable!(),
            }
        }
        result
    }

    /// Adds a peer with these m-lines, which sends nothing by itself.
    pub(crate) fn join(&mut self, media: &str) -> Id {
        let id = self.admit(media);
        self.connect(id);
        id
    }

    fn admit(&mut self, media: &str) -> Id {
        let agreement = negotiate::answer(&offer(media), None, Rights::ALL, &mut self.rng).unwrap();
        let id = self.add_peer(agreement);
        self.apply_terms(id);
        id
    }

    fn add_peer(&mut self, agreement: negotiate::Agreement) -> Id {
        let id = Id(self.peers.len());
        if id.0 % self.spread == self.shards.len() {
            self.open_shard();
        }
        let leg =
            self.shards[id.0 % self.spread].join(format!("leg{}", id.0), None, id.0, self.now);
        self.peers.push(Peer::new(leg, agreement));
        id
    }

    /// Adds a tap. Its audio comes in session 0, and its video in session 1.
    pub(crate) fn tap(&mut self, tap: Tap) -> Id {
        let unused = negotiate::answer(&offer(&opus("recvonly")), None, Rights::ALL, &mut self.rng);
        let id = self.add_peer(unused.unwrap());
        self[id].assembles = false;
        let leg = self[id].leg;
        self.call(id, |conference, io| conference.tap(leg, tap, io));
        id
    }

    fn connect(&mut self, id: Id) {
        let leg = self[id].leg;
        for (_, line) in self[id].agreement.terms.clone().accepted() {
            self.call(id, |conference, io| conference.path_up(leg, line.session, io));
        }
    }

    /// Makes a new offer, and tells the conference of the addresses that change with it, as a worker does.
    pub(crate) fn reoffer(&mut self, id: Id, media: &str) {
        let (leg, before) = (self[id].leg, self[id].agreement.clone());
        self.peers[id.0].agreement =
            negotiate::answer(&offer(media), Some(&before), Rights::ALL, &mut self.rng).unwrap();
        self.apply_terms(id);
        for (index, line) in self[id].agreement.terms.clone().accepted() {
            let old = before.terms.lines.get(index).and_then(|old| old.as_ref()?.address);
            if line.address != old {
                let change = if line.address.is_some() {
                    Conference::path_up
                } else {
                    Conference::path_down
                };
                self.call(id, |conference, io| change(conference, leg, line.session, io));
            }
        }
    }

    fn apply_terms(&mut self, id: Id) {
        let (leg, terms) = (self[id].leg, self[id].agreement.terms.clone());
        self.call(id, |conference, io| conference.renegotiate(leg, terms, io));
    }

    /// Adds a peer whose camera sends three layers of about 480, 240 and 480 kbit/s.
    pub(crate) fn sender(&mut self, feedback: &str) -> Id {
        let id = self.silent_sender(feedback);
        self[id].camera.next_frame = Some(self.elapsed());
        id
    }

    /// The same, but the test takes each frame from the camera and sends it.
    pub(crate) fn silent_sender(&mut self, feedback: &str) -> Id {
        let id = self.join(&video("sendonly", feedback));
        self[id].camera = Camera::new(&mut self.rng);
        id
    }

    pub(crate) fn receiver(&mut self, feedback: &str) -> Id {
        self.join(&video("recvonly", feedback))
    }

    /// A receiver and a sender, two seconds into a call, with nothing yet asked or received.
    pub(crate) fn call_between(&mut self, sender: &str, receiver: &str) -> (Id, Id) {
        let (receiver, sender) = (self.receiver(receiver), self.sender(sender));
        self.run(ms(2000));
        self[sender].feedback();
        self[receiver].frames();
        (sender, receiver)
    }

    pub(crate) fn leave(&mut self, id: Id) {
        let leg = self[id].leg;
        self.call(id, |conference, io| conference.leave(leg, Exit::Deleted, io));
    }

    pub(crate) fn cap(&mut self, id: Id, change: impl FnOnce(&mut Caps)) {
        let leg = self[id].leg;
        self.call(id, |conference, io| conference.cap(leg, change, io));
    }

    /// Mutes or unmutes the source on a peer's first m-line.
    pub(crate) fn mute(&mut self, id: Id, muted: bool) {
        let leg = self[id].leg;
        self.call(id, |conference, io| conference.mute(leg, 0, muted, io)).unwrap();
    }

    pub(crate) fn cap_layer(&mut self, id: Id, layer: impl Into<Option<u8>>) {
        self.cap(id, |caps| caps.max_temporal_layer = layer.into());
    }

    /// Pins `source`'s first source to `viewer`'s first slot.
    pub(crate) fn pin(&mut self, viewer: Id, source: Id) {
        let (leg, pin, line) =
            (self[viewer].leg, Some(self.source(source).id), self.slot(viewer).index);
        let change = |own: &mut SlotPreferences| own.pin = pin;
        self.call(viewer, |conference, io| conference.set_preferences(leg, line, change, io))
            .unwrap();
    }

    pub(crate) fn view(&self, id: Id) -> LegView {
        self.shards[id.0 % self.spread].view(self[id].leg, self.now).unwrap()
    }

    pub(crate) fn slot(&self, id: Id) -> SlotView {
        self.view(id).slots.remove(0)
    }

    pub(crate) fn source(&self, id: Id) -> SourceView {
        self.view(id).sources.remove(0)
    }

    /// The SSRC of a peer's first slot.
    pub(crate) fn ssrc(&self, id: Id) -> Ssrc {
        Ssrc(self.slot(id).ssrc)
    }

    pub(crate) fn count(&self, metric: Metric) -> u64 {
        self.wire.metrics.get(&metric).copied().unwrap_or(0)
    }

    /// The time that has been counted for want of a picture, by its reasons' labels.
    pub(crate) fn time_without_picture(&self) -> HashMap<&'static str, Duration> {
        self.wire
            .no_picture
            .iter()
            .map(|(reason, span)| (NoPicture::LABELS[*reason as usize], *span))
            .collect()
    }

    pub(crate) fn metrics(&self) -> impl Iterator<Item = Metric> {
        self.wire.metrics.keys().copied()
    }

    /// Sends datagrams in the peer's first session, and lets all that is due at this instant happen.
    pub(crate) fn send<'a>(&mut self, id: Id, datagrams: impl IntoIterator<Item = &'a Vec<u8>>) {
        datagrams.into_iter().for_each(|datagram| self.send_in(id, 0, datagram.clone()));
    }

    pub(crate) fn send_in(&mut self, id: Id, session: u8, datagram: Vec<u8>) {
        self.peers[id.0].up.send(self.now, session, datagram);
        self.run(Duration::ZERO);
    }

    pub(crate) fn send_rtcp(&mut self, id: Id, packets: &[Packet]) {
        self.send_in(id, 0, compound(packets));
    }

    /// Sends a lone feedback packet about the peer's first slot.
    pub(crate) fn tell(&mut self, id: Id, message: impl FnOnce(Ssrc) -> Feedback) {
        self.send_rtcp(id, &[Packet::Feedback { sender: ME, message: message(self.ssrc(id)) }]);
    }

    /// Lets a frame's time pass, and takes the next frame from a silent sender's camera.
    pub(crate) fn next_frame(&mut self, id: Id) -> Vec<Vec<u8>> {
        self.run(self[id].camera.interval);
        self[id].camera.frame()
    }

    /// Has a silent sender send some frames.
    pub(crate) fn send_frames(&mut self, id: Id, count: usize) {
        for _ in 0..count {
            let frame = self.next_frame(id);
            self.send(id, &frame);
        }
    }

    pub(crate) fn run(&mut self, span: Duration) {
        let end = self.now + span;
        loop {
            let peers = self.peers.iter().filter_map(|peer| peer.next_deadline(self.start));
            let mixing = self.wire.mixers.iter().any(|mixer| !mixer.is_idle());
            let next = peers
                .chain(self.shards.iter().filter_map(Conference::next_deadline))
                .chain(self.crossing.front().map(|(at, ..)| *at))
                .chain(mixing.then_some(self.next_mix))
                .min();
            let Some(next) = next.filter(|next| *next <= end) else { break };
            self.now = self.now.max(next);
            self.step();
        }
        self.now = end;
    }

    fn step(&mut self) {
        for index in 0..self.peers.len() {
            self.peers[index].act(self.start, self.now);
            while let Some((session, bytes)) = self.peers[index].up.receive(self.now) {
                let leg = self.peers[index].leg;
                self.call(Id(index), |conference, io| match rtp::is_rtcp(&bytes) {
                    true => conference.receive_rtcp(leg, session, &bytes, io),
                    false => conference.receive_rtp(leg, session, &bytes, io),
                });
            }
        }
        (0..self.shards.len()).for_each(|shard| self.call_shard(shard, Conference::advance));
        if self.next_mix <= self.now {
            self.next_mix = self.now + FRAME;
            for shard in 0..self.shards.len() {
                let output = self.wire.mixers[shard].mix(self.now);
                self.call_shard(shard, |conference, io| conference.receive_mix(&output, io));
            }
        }
    }
}

pub(crate) fn compound(packets: &[Packet]) -> Vec<u8> {
    let mut datagram = Vec::new();
    packets.iter().for_each(|packet| packet.write(&mut datagram));
    datagram
}

pub(crate) fn kinds(feedback: &[(Duration, Feedback)]) -> Vec<FeedbackKind> {
    feedback.iter().map(|(_, message)| message.into()).collect()
}

pub(crate) fn layers(frames: &[trestle_endpoint::assembler::Frame]) -> Vec<u8> {
    frames.iter().map(|frame| frame.layer()).collect()
}

pub(crate) fn fir(number: u8) -> impl FnOnce(Ssrc) -> Feedback {
    move |ssrc| Feedback::Fir(trestle_wire::rtcp::Fir { ssrc, number })
}

pub(crate) fn pli(media: Ssrc) -> Feedback {
    Feedback::Pli { media }
}

pub(crate) fn tmmbr(bitrate: u64, overhead: u16) -> impl FnOnce(Ssrc) -> Feedback {
    move |ssrc| {
        Feedback::Tmmbr(trestle_wire::rtcp::TmmbEntry::new(ssrc, Bitrate(bitrate), overhead))
    }
}
