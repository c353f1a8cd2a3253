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
}

impl Outlet {
    pub(super) fn new(terms: Arc<LineTerms>, path: Path, mtu: usize) -> Self {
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
        }
    }

    pub(super) fn spend_resend_credit(&mut self) -> bool {
        let had = self.resend_credit > 0;
        self.resend_credit = self.resend_credit.saturating_sub(1);
        had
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
        let header = self.header(rewrite, position, mark.timestamp, packet.marker || new_speaker);
        let mut extensions = ArrayVec::<(u8, &[u8]), { Extension::ALL.len() }>::new();
        if let Some(level) = &packet.audio_level {
            let id = self.terms.extension(Extension::AudioLevel);
            extensions.extend(id.map(|id| (id, std::slice::from_ref(level))));
        }
        let padding = if self.terms.pads_trains { packet.padding } else { 0 };
        let mut head = Head::new();
        header.write(rewrite.csrc, &extensions, padding > 0, &mut head);
        let header_len = head.len();
        let indices = Indices {
            picture: mark.picture.unwrap_or(0).wrapping_add(position.picture_offset),
            base: mark.unit.base_index.unwrap_or(0).wrapping_add(rewrite.base_offset),
            key: mark.unit.key_index.unwrap_or(0).wrapping_add(rewrite.key_offset),
        };
        codec.write_descriptor(&packet.payload, indices, &mut head);
        let out = OutPacket {
            ssrc: header.ssrc,
            index: position.index,
            head: &head,
            header_len,
            body: &packet.payload[mark.unit.descriptor_len.into()..],
            padding,
            arrived: (sending == Sending::First).then_some(packet.arrived),
        };
        if out.size() + usize::from(self.terms.overhead) > self.mtu {
            self.note_oversize(stream, out.size(), io);
        }
        if sending == Sending::First {
            self.resend_credit = MAX_RESEND_CREDIT.min(self.resend_credit + 1);
            self.header_len = header_len as u16;
            if mark.unit.refresh_point {
                self.last_key_frame = Some(io.now);
            }
        }
        self.emit(&out, sending, io);
    }

    /// Uses up a number that was left open for a packet which turned out not to be for this slot,
    /// so that the receiver stops waiting for it.
    pub(super) fn fill(
        &mut self,
        (rewrite, position): (&Rewrite, Position),
        timestamp: u32,
        sending: Sending,
        io: &mut Io<'_>,
    ) {
        let mut head = Head::new();
        self.header(rewrite, position, timestamp, false).write(rewrite.csrc, &[], true, &mut head);
        let out = OutPacket {
            ssrc: self.terms.ssrc,
            index: position.index,
            head: &head,
            header_len: head.len(),
            body: &[],
            padding: FILLER_PADDING,
            arrived: None,
        };
        self.emit(&out, sending, io);
    }

    fn header(&self, rewrite: &Rewrite, at: Position, timestamp: u32, marker: bool) -> Header {
        Header {
            marker,
            payload_type: rewrite.format.payload_type,
            sequence_number: at.index as u16,
            timestamp: timestamp.wrapping_add(rewrite.timestamp_offset),
            ssrc: self.terms.ssrc,
        }
    }

    #[inline]
    fn emit(&mut self, packet: &OutPacket<'_>, sending: Sending, io: &mut Io<'_>) {
        if sending == Sending::Again {
            self.resent += 1;
            io.host.record(Fact::Resent);
        }
        self.packets += 1;
        self.bytes += (packet.head.len() - packet.header_len + packet.body.len()) as u64;
        self.last_sent = Some(io.now);
        io.host.send_rtp(self.path, packet);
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
