//! Takes a packet from a leg of this shard into an encoding: out of RTX and RED, and into the cache.

use std::time::Instant;

use trestle_stream::{Arrival, Insertion, Origin, Received, Stream};
use trestle_wire::rtp::{Extension, Header, Packet};

use super::Encoding;
use crate::host::Io;
use crate::metrics::{DropReason, Metric, Repair};
use crate::terms::LineTerms;

/// An RTP packet that has been parsed as far as its header.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Incoming<'a> {
    /// As it came. For RTX, `packet` is the one inside it.
    datagram: &'a [u8],
    packet: Packet<'a>,
    at: Instant,
    origin: Origin,
}

impl<'a> Incoming<'a> {
    pub(crate) fn new(datagram: &'a [u8], packet: Packet<'a>, at: Instant, origin: Origin) -> Self {
        Self { datagram, packet, at, origin }
    }

    pub(crate) fn parse(datagram: &'a [u8], at: Instant, origin: Origin) -> Option<Self> {
        Some(Self::new(datagram, Packet::parse(datagram).ok()?, at, origin))
    }
}

/// What became of a packet.
pub(crate) enum Ingested<'a> {
    Accepted(Accepted<'a>),
    /// It was thrown away, and counted.
    Dropped,
    /// Another stream took over. These are its datagrams so far, to be taken in again.
    Replaced(Vec<(Instant, Vec<u8>)>),
}

/// A packet whose sequence number is now accounted for. It need not be media.
pub(crate) struct Accepted<'a> {
    pub(crate) arrival: Arrival<'a>,
    pub(crate) insertion: Insertion,
    /// It begins a stream, or goes on with one under a new SSRC.
    pub(crate) restarted: bool,
    /// It does that, or changes who can decode the stream.
    pub(crate) reshaped: bool,
    /// It changes the parameter sets.
    pub(crate) new_sets: bool,
}

impl Encoding {
    /// The packet that an RTX packet carries (RFC 4588 section 4), which was of `payload_type`.
    pub(crate) fn unwrap_rtx<'a>(
        &self,
        rtx: Packet<'a>,
        payload_type: u8,
    ) -> Result<Packet<'a>, DropReason> {
        let (number, payload) = rtx.payload.split_first_chunk().ok_or(DropReason::Padding)?;
        let ssrc = self.stream().ok_or(DropReason::Foreign)?.ssrc();
        let header = Header {
            payload_type,
            ssrc,
            sequence_number: u16::from_be_bytes(*number),
            ..rtx.header
        };
        Ok(Packet { header, payload, ..rtx })
    }

    /// A payload that breaks its format's rules is rewritten into `repacked`.
    #[inline]
    pub(crate) fn receive<'a>(
        &mut self,
        Incoming { datagram, packet, at, origin }: Incoming<'a>,
        terms: &LineTerms,
        is_muted: bool,
        repacked: &'a mut Vec<u8>,
        io: &mut Io<'_>,
    ) -> Ingested<'a> {
        let original = (origin != Origin::Repair).then_some(datagram);
        let headers = (datagram.len() - packet.payload.len()) as u16;
        let Ok(unwrapped) = self.recovery.unwrap(packet, original, terms.parity_format()) else {
            io.dropped(DropReason::Malformed);
            return Ingested::Dropped;
        };
        let packet = unwrapped.packet;
        let format = terms.by_payload_type(packet.header.payload_type);
        let mut arrival = self.receiver.read(packet, format, repacked, at);
        let level = terms.extension(Extension::AudioLevel);
        arrival.audio_level = level.and_then(|id| packet.extensions.get(id)?.first().copied());
        (arrival.overhead, arrival.origin) = (headers.saturating_add(terms.overhead), origin);

        arrival.is_wanted = self.is_wanted(terms);
        // What is sent during a mute must not be replayed after it.
        arrival.keep = self.prefetch_limit(format, terms, io.now).filter(|_| !is_muted);

        let ssrc_before = self.stream().map(Stream::ssrc);
        let stored = match self.accept(&arrival, datagram, io.now) {
            Received::Stored(stored) => stored,
            Received::Replaced(packets) => return Ingested::Replaced(packets),
            Received::Refused(refusal) => {
                io.dropped(refusal.into());
                return Ingested::Dropped;
            }
            _ => return Ingested::Dropped,
        };
        let learnt = self.receiver.learn(&arrival, &terms.contexts);
        let restarted = stored.starts_stream || self.stream().map(Stream::ssrc) != ssrc_before;
        self.key_frames_seen = self.key_frames_seen.wrapping_add(arrival.opens_key_frame().into());
        match arrival.media {
            Ok(_) => {}
            Err(_) if unwrapped.is_parity => io.host.record(Metric::Repair(Repair::ParityReceived)),
            Err(_) if terms.event_types.contains(&arrival.header.payload_type) => {}
            Err(refusal) => io.dropped(refusal.into()),
        }
        Ingested::Accepted(Accepted {
            arrival,
            insertion: stored.insertion,
            restarted,
            reshaped: stored.reshaped || learnt.reshaped || restarted,
            new_sets: learnt.changed,
        })
    }

    /// A datagram that FEC has made whole again, if there is one.
    #[inline]
    pub(crate) fn recover(&mut self) -> Option<Vec<u8>> {
        self.recovery.recover()
    }

    /// Whether its stream is still waiting for this packet.
    pub(crate) fn lacks(&self, incoming: &Incoming<'_>) -> bool {
        self.stream().is_some_and(|stream| stream.lacks(incoming.packet.header))
    }

    pub(crate) fn count_retransmitted(&mut self) {
        self.retransmitted += 1;
    }

    pub(crate) fn count_recovered(&mut self) {
        self.recovered += 1;
    }
}
