//! Writes a slot's RTP packets in the terms of its leg: SSRC, payload type, RTX, RED and header extensions.

use std::sync::Arc;
use std::time::Instant;

use arrayvec::ArrayVec;
use trestle_congestion::{Downlink, Purpose};
use trestle_stream::{Outgoing, Protector, Sending};
use trestle_wire::payload::FormatTerms;
use trestle_wire::rtp::{Extension, Head, Header};
use trestle_wire::{Ssrc, fec};

use crate::host::{Host, OutPacket, Path};
use crate::metrics::{Metric, Repair};
use crate::terms::LineTerms;

/// Each forwarded packet earns one retransmission, so NACKs can at most double a slot's traffic.
/// This many can be saved up, which is enough for a large key frame.
const MAX_RETRANSMISSION_CREDIT: u32 = 256;

/// The peer's own SSRCs that are remembered. Past this the oldest goes.
const MAX_AVOIDED: usize = 16;

/// What a slot sends through: the host, and the link of its leg.
pub(crate) struct Egress<'a> {
    pub(crate) now: Instant,
    pub(crate) host: &'a mut dyn Host,
    pub(crate) downlink: &'a mut Downlink,
}

/// What the headers of a run of packets have in common.
#[derive(Debug, Clone, Copy)]
pub(super) struct Envelope {
    /// The receiver's terms for the codec.
    pub(super) format: FormatTerms,
    pub(super) csrc: Option<Ssrc>,
}

/// What a packet has of its own.
#[derive(Debug, Default)]
pub(super) struct Contents<'a> {
    /// Its extended sequence number.
    pub(super) index: u64,
    pub(super) timestamp: u32,
    pub(super) marker: bool,
    /// The payload type of its one block, if it goes in RED.
    pub(super) block: Option<u8>,
    /// The temporal layer to protect it with.
    pub(super) protected: Option<u8>,
    /// The speakers of a mix.
    pub(super) csrcs: &'a [Ssrc],
    pub(super) audio_level: Option<u8>,
    pub(super) body: &'a [u8],
    pub(super) padding: u8,
    pub(super) arrived: Option<Instant>,
}

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Counters {
    /// Without those that went as RTX.
    pub(crate) packets: u64,
    /// Payload only, as a sender report counts.
    pub(crate) bytes: u64,
    pub(crate) retransmitted: u64,
    pub(crate) parity: u64,
    /// Sequence numbers that have gone by with no packet, less packets that went under an earlier number.
    pub(crate) unsent: i64,
}

#[derive(Debug)]
pub(crate) struct Outlet {
    terms: Arc<LineTerms>,
    path: Path,
    mtu: usize,
    counters: Counters,
    /// The length of the last RTP header.
    header_len: u16,
    last_sent: Option<Instant>,
    last_key_frame: Option<Instant>,
    retransmission_credit: u32,
    next_index: u64,
    next_rtx_index: u64,
    /// Packets below this index carry the MID extension.
    mid_until: u64,
    rtx_acknowledged: bool,
    protector: Option<Box<Protector>>,
    /// The peer's own SSRCs, which no CSRC list may name.
    avoided: Vec<Ssrc>,
}

impl Outlet {
    pub(super) fn new(terms: Arc<LineTerms>, path: Path, mtu: usize, first_rtx_index: u64) -> Self {
        Self {
            terms,
            path,
            mtu,
            counters: Counters::default(),
            header_len: 16,
            last_sent: None,
            last_key_frame: None,
            retransmission_credit: MAX_RETRANSMISSION_CREDIT,
            next_index: 0,
            next_rtx_index: first_rtx_index,
            mid_until: u64::MAX,
            rtx_acknowledged: false,
            protector: None,
            avoided: Vec::new(),
        }
    }

    pub(super) fn renew(&mut self, terms: Arc<LineTerms>) {
        (self.path.session, self.terms, self.protector) = (terms.session, terms, None);
    }

    pub(super) fn terms(&self) -> &LineTerms {
        &self.terms
    }

    pub(crate) fn path(&self) -> Path {
        self.path
    }

    pub(super) fn mtu(&self) -> usize {
        self.mtu
    }

    pub(crate) fn counters(&self) -> &Counters {
        &self.counters
    }

    /// The bytes of each packet that are not payload, down to IP.
    pub(super) fn overhead(&self) -> u16 {
        self.terms.overhead + self.header_len
    }

    pub(crate) fn last_sent(&self) -> Option<Instant> {
        self.last_sent
    }

    /// When a frame that a decoder can start from last went out.
    pub(crate) fn last_key_frame(&self) -> Option<Instant> {
        self.last_key_frame
    }

    /// One past the highest index that has been sent.
    pub(super) fn next_index(&self) -> u64 {
        self.next_index
    }

    /// The peer would take this SSRC in a CSRC list for a collision (RFC 3550 section 8.2).
    pub(crate) fn avoid_csrc(&mut self, ssrc: Ssrc) {
        if self.may_name(&ssrc) {
            self.avoided.truncate(MAX_AVOIDED - 1);
            self.avoided.insert(0, ssrc);
        }
    }

    pub(super) fn may_name(&self, csrc: &Ssrc) -> bool {
        !self.avoided.contains(csrc)
    }

    /// Whether a packet may be retransmitted. One that was stamped with a transport-wide number or a send
    /// time cannot be sent as it was, so it needs RTX.
    pub(super) fn spend_retransmission_credit(&mut self, format: &FormatTerms) -> bool {
        let stamped =
            Extension::STAMPS.into_iter().any(|stamp| self.terms.extension(stamp).is_some());
        if stamped && format.resend_type.is_none() && !format.retransmits_in_place() {
            return false;
        }
        let had = self.retransmission_credit > 0;
        self.retransmission_credit = self.retransmission_credit.saturating_sub(1);
        had
    }

    /// The receiver has reported on this SSRC, and so knows which m-line it belongs to.
    pub(crate) fn acknowledge(&mut self, ssrc: Ssrc) {
        if ssrc == self.terms.ssrc {
            self.mid_until = self.mid_until.min(self.next_index);
        }
        self.rtx_acknowledged |= ssrc == self.terms.resend_ssrc;
    }

    /// Sends a packet of a route. Returns its length down to IP.
    #[inline]
    pub(super) fn send(
        &mut self,
        envelope: &Envelope,
        packet: &Outgoing<'_>,
        egress: &mut Egress<'_>,
    ) -> usize {
        let first = packet.original.filter(|_| packet.sending == Sending::First);
        // Not every room system strips padding from the middle of a frame.
        let padded = packet.original.filter(|_| self.terms.webrtc);
        let contents = Contents {
            index: packet.index,
            timestamp: packet.timestamp,
            marker: packet.marker,
            block: packet.in_red.then_some(envelope.format.payload_type),
            protected: first.filter(|_| packet.in_red).map(|first| first.info.unit.layer),
            csrcs: &[],
            audio_level: packet.original.and_then(|original| original.audio_level),
            body: packet.body,
            padding: padded.map_or(packet.padding, |original| original.padding),
            // The wait for a slow link, or for a viewer, is no delay of the bridge's.
            arrived: first
                .filter(|_| !egress.downlink.is_paced() && !packet.is_replayed)
                .map(|first| first.arrived),
        };
        let descriptor = |head: &mut Head| packet.write_descriptor(head);
        let size = self.emit(envelope, &contents, descriptor, packet.sending, egress);
        if let Some(first) = first {
            self.retransmission_credit =
                MAX_RETRANSMISSION_CREDIT.min(self.retransmission_credit + 1);
            if first.info.unit.refresh_point || first.info.unit.recovery_point {
                self.last_key_frame = Some(egress.now);
            }
        }
        size
    }

    /// Sends a packet that is of no source: a mix, silence or padding.
    pub(super) fn send_own(
        &mut self,
        format: FormatTerms,
        contents: &Contents<'_>,
        sending: Sending,
        egress: &mut Egress<'_>,
    ) {
        self.emit(&Envelope { format, csrc: None }, contents, |_| {}, sending, egress);
    }

    /// Sends the FEC that is due after a frame, under the indices that `next_index` gives.
    #[inline]
    pub(super) fn send_parity(
        &mut self,
        envelope: &Envelope,
        timestamp: u32,
        mut next_index: impl FnMut() -> u64,
        egress: &mut Egress<'_>,
    ) {
        let Some(mut protector) = self.protector.take() else { return };
        let (protection, block) =
            (egress.downlink.protection(), self.terms.fec.map(|fec| fec.parity));
        protector.end_frame(self.next_index, protection, egress.now, |body| {
            let contents =
                Contents { index: next_index(), timestamp, block, body, ..<_>::default() };
            self.emit(envelope, &contents, |_| {}, Sending::Parity, egress);
        });
        self.protector = protection.is_on().then_some(protector);
    }

    /// Returns the packet's length down to IP. Without RTX a retransmission is the same packet to the last
    /// bit, as SRTP needs: it is encrypted under the same nonce.
    #[inline]
    fn emit(
        &mut self,
        envelope: &Envelope,
        contents: &Contents<'_>,
        descriptor: impl FnOnce(&mut Head),
        sending: Sending,
        egress: &mut Egress<'_>,
    ) -> usize {
        let (terms, format) = (&*self.terms, &envelope.format);
        let rtx_type = format
            .resend_type
            .filter(|_| matches!(sending, Sending::Retransmission | Sending::Probe));
        let (ssrc, index, names_mid) = match rtx_type {
            Some(_) => (terms.resend_ssrc, self.next_rtx_index, !self.rtx_acknowledged),
            None => (terms.ssrc, contents.index, contents.index < self.mid_until),
        };
        let block = contents.block.filter(|_| rtx_type.is_none());
        let red = block.and_then(|_| Some(terms.fec?.red));
        let header = Header {
            marker: contents.marker,
            payload_type: rtx_type.or(red).unwrap_or(format.payload_type),
            sequence_number: index as u16,
            timestamp: contents.timestamp,
            ssrc,
        };
        let stamps =
            |extension| terms.extension(extension).is_some() && !format.retransmits_in_place();
        let number = stamps(Extension::TransportNumber)
            .then(|| egress.host.next_transport_number(self.path));
        let send_time = stamps(Extension::SendTime).then(|| egress.downlink.send_time(egress.now));
        let number_bytes = number.map(u16::to_be_bytes);
        // The stamps come first, and so at one place in every packet. Then it harms no payload if a
        // receiver differs from the bridge on whether FEC covers them.
        let mut extensions = ArrayVec::<(u8, &[u8]), 4>::new();
        let mut add = |extension, value| extensions.extend(terms.extension(extension).zip(value));
        add(Extension::TransportNumber, number_bytes.as_ref().map(|number| &number[..]));
        add(Extension::SendTime, send_time.as_ref().map(|time| &time[..]));
        add(Extension::Mid, terms.mid.as_deref().filter(|_| names_mid).map(str::as_bytes));
        add(Extension::AudioLevel, contents.audio_level.as_ref().map(std::slice::from_ref));

        let Contents { body, padding, arrived, .. } = *contents;
        let mut head = Head::new();
        let csrcs = if envelope.csrc.is_some() { envelope.csrc.as_slice() } else { contents.csrcs };
        header.write_mixed(csrcs, &extensions, padding > 0, &mut head);
        drop(extensions);
        let header_len = head.len();
        if rtx_type.is_some() && (sending == Sending::Retransmission || !body.is_empty()) {
            head.extend((contents.index as u16).to_be_bytes());
        }
        head.extend(block);
        descriptor(&mut head);
        let packet = OutPacket { ssrc, index, head: &head, header_len, body, padding, arrived };
        egress.host.send_rtp(self.path, &packet);
        let size = packet.size() + usize::from(terms.overhead);
        let purpose = self.count_repair(sending, egress);
        egress.downlink.sent(purpose, size as u32, self.path.session, number, egress.now);
        if let Some(layer) = contents.protected {
            self.protect(&packet, layer, egress.now);
        }

        if rtx_type.is_some() {
            self.next_rtx_index += 1;
        } else {
            let (next_index, counters) = (self.next_index.max(index + 1), &mut self.counters);
            counters.unsent +=
                if counters.packets == 0 { 0 } else { (next_index - self.next_index) as i64 - 1 };
            counters.packets += 1;
            counters.bytes += (head.len() - header_len + body.len()) as u64;
            self.next_index = next_index;
            (self.last_sent, self.header_len) = (Some(egress.now), header_len as u16);
        }
        size
    }

    #[inline]
    fn count_repair(&mut self, sending: Sending, egress: &mut Egress<'_>) -> Purpose {
        let (metric, purpose) = match sending {
            Sending::Retransmission => (Metric::Resent, Purpose::Repair),
            Sending::Parity => (Metric::Repair(Repair::ParitySent), Purpose::Repair),
            Sending::Probe => (Metric::Repair(Repair::Probe), Purpose::Probe),
            _ => return Purpose::Media,
        };
        self.counters.retransmitted += u64::from(sending == Sending::Retransmission);
        self.counters.parity += u64::from(sending == Sending::Parity);
        egress.host.record(metric);
        purpose
    }

    /// Keeps a packet for FEC, unless its parity would outgrow the MTU.
    fn protect(&mut self, packet: &OutPacket<'_>, layer: u8, now: Instant) {
        let parity_len = packet.header_len + packet.size() + fec::MAX_GROWTH;
        let fits = parity_len + usize::from(self.terms.overhead) <= self.mtu;
        if let Some(format) = self.terms.parity_format().filter(|_| fits) {
            let protector = self.protector.get_or_insert_default();
            protector.add(packet.index, layer, format, now, |out| packet.write(out));
        }
    }
}
