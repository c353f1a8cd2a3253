//! Writes a slot's packets in the terms of its leg.

use std::sync::Arc;
use std::time::Instant;

use arrayvec::ArrayVec;
use trestle_mix::Portion;
use trestle_wire::payload::{Kind, RunningNumbers};
use trestle_wire::rtp::{Extension, Head, Header, MAX_CSRCS};
use trestle_wire::{Ssrc, fec};

use super::egress::Egress;
use super::history::Position;
use crate::congestion::{Downlink, Purpose};
use crate::host::{Fact, OutPacket, Path, Repair};
use crate::ingress::{Mark, Packet, Stream};
use crate::repair::Protector;
use crate::terms::{FormatTerms, LineTerms};

/// Each forwarded packet earns one resend, so NACKs can at most double a slot's traffic.
/// This many can be saved up, which is enough for a large key frame.
const MAX_RESEND_CREDIT: u32 = 256;

/// A filler has no payload, and some receivers want a packet to end on a word boundary.
const FILLER_PADDING: u8 = 4;

/// The peer's own SSRCs that are remembered. Past this the oldest goes.
const MAX_AVOIDED: usize = 16;

/// What turns the packets of one stream into those of a slot.
#[derive(Debug, Clone, Copy)]
pub(super) struct Rewrite {
    /// The receiver's terms for the stream's codec.
    pub(super) format: FormatTerms,
    pub(super) csrc: Option<Ssrc>,
    pub(super) first_index: u64,
    pub(super) timestamp_offset: u32,
    pub(super) base_offset: u8,
    pub(super) key_offset: u8,
}

impl Rewrite {
    /// For packets that are of no stream.
    pub(super) fn none(format: FormatTerms) -> Self {
        Self {
            format,
            csrc: None,
            first_index: 0,
            timestamp_offset: 0,
            base_offset: 0,
            key_offset: 0,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Sending {
    First,
    Again,
    Parity,
    /// As RTX where that was agreed.
    Probe,
}

/// What a packet has of its own.
#[derive(Debug, Default)]
struct Contents<'a> {
    /// In the stream's clock.
    timestamp: u32,
    marker: bool,
    /// The payload type of its one block, if it goes in RED.
    block: Option<u8>,
    /// The layer to protect it with.
    protected: Option<u8>,
    /// The speakers of a mix.
    csrcs: &'a [Ssrc],
    audio_level: Option<u8>,
    body: &'a [u8],
    padding: u8,
    arrived: Option<Instant>,
}

#[derive(Debug)]
pub(crate) struct Outlet {
    pub(super) terms: Arc<LineTerms>,
    pub(super) path: Path,
    mtu: usize,
    pub(crate) packets: u64,
    /// Payload only, as a sender report counts.
    pub(crate) bytes: u64,
    pub(crate) resent: u64,
    pub(crate) too_late: u64,
    pub(crate) parity: u64,
    /// Numbers that have gone by with no packet, less packets that went under an earlier number.
    pub(crate) unsent: i64,
    /// The length of the last RTP header.
    pub(crate) header_len: u16,
    pub(crate) last_sent: Option<Instant>,
    pub(crate) last_key_frame: Option<Instant>,
    resend_credit: u32,
    /// One past the highest index that has been sent.
    pub(super) next_index: u64,
    next_resend_index: u64,
    /// Packets below this index name their m-line.
    mid_until: u64,
    resends_acknowledged: bool,
    protector: Option<Box<Protector>>,
    /// The peer's own SSRCs, which no CSRC list may name.
    avoided: Vec<Ssrc>,
}

impl Outlet {
    pub(super) fn new(
        terms: Arc<LineTerms>,
        path: Path,
        mtu: usize,
        first_resend_index: u64,
    ) -> Self {
        Self {
            terms,
            path,
            mtu,
            packets: 0,
            bytes: 0,
            resent: 0,
            too_late: 0,
            parity: 0,
            unsent: 0,
            header_len: 16,
            last_sent: None,
            last_key_frame: None,
            resend_credit: MAX_RESEND_CREDIT,
            next_index: 0,
            next_resend_index: first_resend_index,
            mid_until: u64::MAX,
            resends_acknowledged: false,
            protector: None,
            avoided: Vec::new(),
        }
    }

    pub(super) fn renew(&mut self, terms: Arc<LineTerms>) {
        (self.path.session, self.terms, self.protector) = (terms.session, terms, None);
    }

    pub(crate) fn avoid_csrc(&mut self, ssrc: Ssrc) {
        if self.may_name(&ssrc) {
            self.avoided.truncate(MAX_AVOIDED - 1);
            self.avoided.insert(0, ssrc);
        }
    }

    pub(super) fn may_name(&self, csrc: &Ssrc) -> bool {
        !self.avoided.contains(csrc)
    }

    /// Whether a stream with packets like `mark` gets parity. Without picture ids, a browser would
    /// take a lost parity packet for a lost frame.
    #[inline]
    pub(super) fn protects(&self, mark: &Mark, link: &Downlink) -> bool {
        link.protection.is_on()
            && self.terms.fec.is_some()
            && (mark.picture.is_some() || !self.terms.webrtc)
    }

    /// Whether a packet may be sent again. One that was stamped with a transport-wide number or a send
    /// time cannot be sent as it was, so it needs RTX.
    pub(super) fn spend_resend_credit(&mut self, format: &FormatTerms) -> bool {
        let stamped =
            Extension::STAMPS.into_iter().any(|stamp| self.terms.extension(stamp).is_some());
        if stamped && format.resend_type.is_none() && !format.resends_in_place() {
            return false;
        }
        let had = self.resend_credit > 0;
        self.resend_credit = self.resend_credit.saturating_sub(1);
        had
    }

    /// The receiver has reported on this SSRC, and so knows which m-line it belongs to.
    pub(crate) fn acknowledge(&mut self, ssrc: Ssrc) {
        if ssrc == self.terms.ssrc {
            self.mid_until = self.mid_until.min(self.next_index);
        }
        self.resends_acknowledged |= ssrc == self.terms.resend_ssrc;
    }

    #[inline]
    pub(super) fn send(
        &mut self,
        (stream, packet): (&Stream, &Packet),
        (rewrite, position): (&Rewrite, Position),
        sending: Sending,
        io: &mut Egress<'_>,
    ) {
        let (mark, codec) = (&packet.mark, rewrite.format.codec);
        let marker = match codec.kind() {
            Kind::Audio => packet.marker || position.index == rewrite.first_index,
            Kind::Video => mark.unit.ends_frame,
        };
        let contents = Contents {
            timestamp: mark.timestamp,
            marker,
            block: position.wrapped.then_some(rewrite.format.payload_type),
            protected: (position.wrapped && sending == Sending::First).then_some(mark.unit.layer),
            csrcs: &[],
            audio_level: packet.audio_level,
            body: &packet.payload[mark.unit.descriptor_len.into()..],
            // Not every room system strips padding from the middle of a frame.
            padding: if self.terms.webrtc { packet.padding } else { 0 },
            // The wait for a slow link is no delay of the bridge's.
            arrived: (sending == Sending::First && !io.link.pacer.is_on())
                .then_some(packet.arrived),
        };
        let numbers = RunningNumbers::new(
            mark.picture.map(|picture| picture.wrapping_add(position.picture_offset)),
            mark.base.map(|base| base.wrapping_add(rewrite.base_offset)),
            mark.unit.key_index.map(|key| key.wrapping_add(rewrite.key_offset)),
        );
        let descriptor =
            |head: &mut Head| codec.rewrite_descriptor(&packet.payload, &mark.unit, numbers, head);
        let size = self.emit((rewrite, position.index), &contents, descriptor, sending, io);
        if size + usize::from(self.terms.overhead) > self.mtu {
            self.note_oversize(stream, size, io);
        }
        if sending == Sending::First {
            self.resend_credit = MAX_RESEND_CREDIT.min(self.resend_credit + 1);
            if mark.unit.refresh_point || mark.unit.recovery_point {
                self.last_key_frame = Some(io.now);
            }
        }
    }

    /// Uses up a number that was left open for a packet which turned out not to be for this slot,
    /// so that the receiver stops waiting for it.
    pub(super) fn fill(
        &mut self,
        (rewrite, at): (&Rewrite, Position),
        timestamp: u32,
        sending: Sending,
        io: &mut Egress<'_>,
    ) {
        let contents = Contents { timestamp, padding: FILLER_PADDING, ..<_>::default() };
        self.emit((rewrite, at.index), &contents, |_| {}, sending, io);
    }

    /// Sends a payload that the bridge has added to a frame.
    pub(super) fn send_own(
        &mut self,
        at: (&Rewrite, u64),
        (timestamp, body): (u32, &[u8]),
        sending: Sending,
        io: &mut Egress<'_>,
    ) {
        self.emit(at, &Contents { timestamp, body, ..<_>::default() }, |_| {}, sending, io);
    }

    pub(super) fn send_mix(
        &mut self,
        (format, index): (FormatTerms, u64),
        (timestamp, marker): (u32, bool),
        (portion, csrcs): (&Portion, &[Ssrc]),
        io: &mut Egress<'_>,
    ) {
        let csrcs: ArrayVec<_, MAX_CSRCS> =
            csrcs.iter().copied().filter(|csrc| self.may_name(csrc)).take(MAX_CSRCS).collect();
        let contents = Contents {
            timestamp,
            marker,
            csrcs: &csrcs,
            audio_level: Some(portion.level),
            body: &portion.payload,
            ..<_>::default()
        };
        self.emit((&Rewrite::none(format), index), &contents, |_| {}, Sending::First, io);
    }

    /// Sends padding for a probe: under `index`, or without one as RTX.
    pub(super) fn pad(
        &mut self,
        format: FormatTerms,
        (index, timestamp): (Option<u64>, u32),
        io: &mut Egress<'_>,
    ) {
        let contents = Contents { timestamp, padding: u8::MAX, ..<_>::default() };
        self.emit(
            (&Rewrite::none(format), index.unwrap_or(0)),
            &contents,
            |_| {},
            Sending::Probe,
            io,
        );
    }

    /// Sends the parity that is due after a frame, under the indices that `spare` gives.
    #[inline]
    pub(super) fn end_frame(
        &mut self,
        (rewrite, timestamp): (&Rewrite, u32),
        mut spare: impl FnMut() -> u64,
        io: &mut Egress<'_>,
    ) {
        let Some((mut protector, fec)) =
            self.protector.take().and_then(|p| Some((p, self.terms.fec?)))
        else {
            return;
        };
        let protection = io.link.protection;
        protector.end_frame(self.next_index, protection, io.now, |body| {
            let contents = Contents { timestamp, block: Some(fec.parity), body, ..<_>::default() };
            self.emit((rewrite, spare()), &contents, |_| {}, Sending::Parity, io);
        });
        self.protector = protection.is_on().then_some(protector);
    }

    /// Returns the packet's length. Without RTX a resend is the same packet to the last bit, as SRTP
    /// needs: it is encrypted under the same nonce.
    #[inline]
    fn emit(
        &mut self,
        (rewrite, own_index): (&Rewrite, u64),
        contents: &Contents<'_>,
        descriptor: impl FnOnce(&mut Head),
        sending: Sending,
        io: &mut Egress<'_>,
    ) -> usize {
        let (terms, format) = (&*self.terms, &rewrite.format);
        let resend_type =
            format.resend_type.filter(|_| matches!(sending, Sending::Again | Sending::Probe));
        let (ssrc, index, names_mid) = match resend_type {
            Some(_) => (terms.resend_ssrc, self.next_resend_index, !self.resends_acknowledged),
            None => (terms.ssrc, own_index, own_index < self.mid_until),
        };
        let block = contents.block.filter(|_| resend_type.is_none());
        let red = block.and_then(|_| Some(terms.fec?.red));
        let header = Header {
            marker: contents.marker,
            payload_type: resend_type.or(red).unwrap_or(format.payload_type),
            sequence_number: index as u16,
            timestamp: contents.timestamp.wrapping_add(rewrite.timestamp_offset),
            ssrc,
        };
        let stamps = |extension| terms.extension(extension).is_some() && !format.resends_in_place();
        let number =
            stamps(Extension::TransportNumber).then(|| io.host.next_transport_number(self.path));
        let send_time = stamps(Extension::SendTime).then(|| io.link.send_time(io.now));
        let number_bytes = number.map(u16::to_be_bytes);
        // The stamps come first, and so at one place in every packet. Then it harms no payload if a
        // receiver differs from the bridge on whether parity covers them.
        let mut extensions = ArrayVec::<(u8, &[u8]), 4>::new();
        let mut add = |extension, value| extensions.extend(terms.extension(extension).zip(value));
        add(Extension::TransportNumber, number_bytes.as_ref().map(|number| &number[..]));
        add(Extension::SendTime, send_time.as_ref().map(|time| &time[..]));
        add(Extension::Mid, terms.mid.as_deref().filter(|_| names_mid).map(str::as_bytes));
        add(Extension::AudioLevel, contents.audio_level.as_ref().map(std::slice::from_ref));

        let Contents { body, padding, arrived, .. } = *contents;
        let mut head = Head::new();
        let csrcs = if rewrite.csrc.is_some() { rewrite.csrc.as_slice() } else { contents.csrcs };
        header.write_mixed(csrcs, &extensions, padding > 0, &mut head);
        drop(extensions);
        let header_len = head.len();
        if resend_type.is_some() && (sending == Sending::Again || !body.is_empty()) {
            head.extend((own_index as u16).to_be_bytes());
        }
        head.extend(block);
        descriptor(&mut head);
        let packet = OutPacket { ssrc, index, head: &head, header_len, body, padding, arrived };
        io.host.send_rtp(self.path, &packet);
        let size = (packet.size() + usize::from(terms.overhead)) as u32;
        let purpose = self.count(sending, io);
        io.link.sent(purpose, size, (self.path.session, number), io.now);
        if let Some(layer) = contents.protected {
            self.protect(&packet, layer, io.now);
        }

        if resend_type.is_some() {
            self.next_resend_index += 1;
        } else {
            let next_index = self.next_index.max(index + 1);
            self.unsent +=
                if self.packets == 0 { 0 } else { (next_index - self.next_index) as i64 - 1 };
            self.next_index = next_index;
            self.packets += 1;
            self.bytes += (head.len() - header_len + body.len()) as u64;
            (self.last_sent, self.header_len) = (Some(io.now), header_len as u16);
        }
        packet.size()
    }

    #[inline]
    fn count(&mut self, sending: Sending, io: &mut Egress<'_>) -> Purpose {
        let (fact, purpose) = match sending {
            Sending::First => return Purpose::Media,
            Sending::Again => (Fact::Resent, Purpose::Repair),
            Sending::Parity => (Fact::Repair(Repair::ParitySent), Purpose::Repair),
            Sending::Probe => (Fact::Repair(Repair::Probe), Purpose::Probe),
        };
        self.resent += u64::from(sending == Sending::Again);
        self.parity += u64::from(sending == Sending::Parity);
        io.host.record(fact);
        purpose
    }

    /// Keeps a packet for parity, unless that would outgrow the MTU.
    fn protect(&mut self, packet: &OutPacket<'_>, layer: u8, now: Instant) {
        let parity_len = packet.header_len + packet.size() + fec::MAX_GROWTH;
        if parity_len + usize::from(self.terms.overhead) <= self.mtu {
            let protector = self.protector.get_or_insert_default();
            protector.scratch.clear();
            packet.write(&mut protector.scratch);
            protector.add((packet.index, layer), now, |sent, out| {
                _ = self.terms.as_protected((sent, true), out)
            });
        }
    }

    #[cold]
    fn note_oversize(&self, stream: &Stream, size: usize, io: &mut Egress<'_>) {
        io.host.record(Fact::Oversize);
        if !stream.warned_of_size.replace(true) {
            tracing::warn!(
                ssrc = %stream.ssrc,
                bytes = size + usize::from(self.terms.overhead),
                mtu = self.mtu,
                "a sender's packets outgrow the MTU and leave as IP fragments, which some networks \
                 drop; have it send at most 1200 bytes (ffmpeg: -pkt_size 1200, GStreamer: mtu=1200)"
            );
        }
    }
}
