//! Writes a slot's packets in the terms of its leg.

use std::sync::Arc;
use std::time::Instant;

use arrayvec::ArrayVec;
use trestle_wire::Ssrc;
use trestle_wire::payload::{Indices, Kind};
use trestle_wire::rtp::{Extension, Head, Header};

use super::history::Position;
use crate::host::{Fact, Io, OutPacket, Path};
use crate::ingress::{Packet, Stream};
use crate::terms::{FormatTerms, LineTerms};

/// Each forwarded packet earns one resend, so NACKs can at most double a slot's traffic.
/// This many can be saved up, which is enough for a large key frame.
const MAX_RESEND_CREDIT: u32 = 256;

/// A filler has no payload, and some receivers want a packet to end on a word boundary.
const FILLER_PADDING: u8 = 4;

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

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Sending {
    First,
    Again,
}

/// What a packet has of its own.
#[derive(Debug, Default)]
struct Contents<'a> {
    /// In the stream's clock.
    timestamp: u32,
    marker: bool,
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
    /// The length of the last RTP header.
    pub(crate) header_len: u16,
    pub(crate) last_sent: Option<Instant>,
    pub(crate) last_key_frame: Option<Instant>,
    resend_credit: u32,
    /// One past the highest index that has been sent.
    next_index: u64,
    next_resend_index: u64,
    /// Packets below this index name their m-line.
    mid_until: u64,
    resends_acknowledged: bool,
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
            header_len: 16,
            last_sent: None,
            last_key_frame: None,
            resend_credit: MAX_RESEND_CREDIT,
            next_index: 0,
            next_resend_index: first_resend_index,
            mid_until: u64::MAX,
            resends_acknowledged: false,
        }
    }

    /// Whether a packet may be sent again. One that carried a transport-wide number cannot be sent as
    /// it was, so it needs RTX.
    pub(super) fn spend_resend_credit(&mut self, format: &FormatTerms) -> bool {
        let counted = self.terms.extension(Extension::TransportNumber).is_some();
        if counted && format.resend_type.is_none() && !format.resends_in_place() {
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
        io: &mut Io<'_>,
    ) {
        let (mark, codec) = (&packet.mark, rewrite.format.codec);
        let new_speaker = position.index == rewrite.first_index && codec.kind() == Kind::Audio;
        let contents = Contents {
            timestamp: mark.timestamp,
            marker: packet.marker || new_speaker,
            audio_level: packet.audio_level,
            body: &packet.payload[mark.unit.descriptor_len.into()..],
            // Not every room system strips padding from the middle of a frame.
            padding: if self.terms.webrtc { packet.padding } else { 0 },
            arrived: (sending == Sending::First).then_some(packet.arrived),
        };
        let indices = Indices {
            picture: mark.picture.unwrap_or(0).wrapping_add(position.picture_offset),
            base: mark.unit.base_index.unwrap_or(0).wrapping_add(rewrite.base_offset),
            key: mark.unit.key_index.unwrap_or(0).wrapping_add(rewrite.key_offset),
        };
        let descriptor = |head: &mut Head| codec.write_descriptor(&packet.payload, indices, head);
        let size = self.emit((rewrite, position), &contents, descriptor, sending, io);
        if size + usize::from(self.terms.overhead) > self.mtu {
            self.note_oversize(stream, size, io);
        }
        if sending == Sending::First {
            self.resend_credit = MAX_RESEND_CREDIT.min(self.resend_credit + 1);
            if mark.unit.refresh_point {
                self.last_key_frame = Some(io.now);
            }
        }
    }

    /// Uses up a number that was left open for a packet which turned out not to be for this slot,
    /// so that the receiver stops waiting for it.
    pub(super) fn fill(
        &mut self,
        at: (&Rewrite, Position),
        timestamp: u32,
        sending: Sending,
        io: &mut Io<'_>,
    ) {
        self.emit(
            at,
            &Contents { timestamp, padding: FILLER_PADDING, ..<_>::default() },
            |_| {},
            sending,
            io,
        );
    }

    /// Returns the packet's length. Without RTX a resend is the same packet to the last bit, as SRTP
    /// needs: it is encrypted under the same nonce.
    #[inline]
    fn emit(
        &mut self,
        (rewrite, position): (&Rewrite, Position),
        contents: &Contents<'_>,
        descriptor: impl FnOnce(&mut Head),
        sending: Sending,
        io: &mut Io<'_>,
    ) -> usize {
        let (terms, format) = (&*self.terms, &rewrite.format);
        let resend_type = format.resend_type.filter(|_| sending == Sending::Again);
        let (ssrc, index, names_mid) = match resend_type {
            Some(_) => (terms.resend_ssrc, self.next_resend_index, !self.resends_acknowledged),
            None => (terms.ssrc, position.index, position.index < self.mid_until),
        };
        let header = Header {
            marker: contents.marker,
            payload_type: resend_type.unwrap_or(format.payload_type),
            sequence_number: index as u16,
            timestamp: contents.timestamp.wrapping_add(rewrite.timestamp_offset),
            ssrc,
        };
        let counted =
            terms.extension(Extension::TransportNumber).is_some() && !format.resends_in_place();
        let number = counted.then(|| io.host.next_transport_number(self.path).to_be_bytes());
        let mut extensions = ArrayVec::<(u8, &[u8]), 3>::new();
        let mut add = |extension, value| extensions.extend(terms.extension(extension).zip(value));
        add(Extension::Mid, terms.mid.as_deref().filter(|_| names_mid).map(str::as_bytes));
        add(Extension::TransportNumber, number.as_ref().map(|number| &number[..]));
        add(Extension::AudioLevel, contents.audio_level.as_ref().map(std::slice::from_ref));

        let mut head = Head::new();
        header.write(rewrite.csrc, &extensions, contents.padding > 0, &mut head);
        let header_len = head.len();
        if resend_type.is_some() {
            head.extend((position.index as u16).to_be_bytes());
        }
        descriptor(&mut head);
        let Contents { body, padding, arrived, .. } = *contents;
        let packet = OutPacket { ssrc, index, head: &head, header_len, body, padding, arrived };
        io.host.send_rtp(self.path, &packet);

        if sending == Sending::Again {
            self.resent += 1;
            io.host.record(Fact::Resent);
        }
        if resend_type.is_some() {
            self.next_resend_index += 1;
        } else {
            self.packets += 1;
            self.bytes += (head.len() - header_len + body.len()) as u64;
            (self.last_sent, self.header_len) = (Some(io.now), header_len as u16);
            self.next_index = self.next_index.max(index + 1);
        }
        packet.size()
    }

    #[cold]
    fn note_oversize(&self, stream: &Stream, size: usize, io: &mut Io<'_>) {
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
