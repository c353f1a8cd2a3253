//! One stream flowing into one slot: a [`Route`], joined to the slot's outlet and its leg's link.

use std::time::{Duration, Instant};

use trestle_feedback::Acknowledged;
use trestle_stream::{Handover, Outgoing, PacketInfo, Route, Sink, Stream};
use trestle_wire::payload::{FormatTerms, Kind};

use super::outlet::{Egress, Envelope, Outlet};
use crate::keys::StreamKey;
use crate::metrics::{Metric, Switch};
use crate::source::{Encoding, Sources, Warning};

#[derive(Debug)]
pub(super) struct Subscription {
    stream: StreamKey,
    route: Route,
    envelope: Envelope,
    acknowledged: Acknowledged,
}

impl Subscription {
    pub(super) fn new(stream: StreamKey, route: Route, envelope: Envelope) -> Self {
        Self { stream, route, envelope, acknowledged: Acknowledged::default() }
    }

    /// Notes in `handover` where the slot's numbers now stand.
    pub(super) fn end(self, handover: &mut Handover, sources: &Sources) {
        self.route.end(handover, |timestamp| {
            let (source, _, stream) = sources.find(self.stream)?;
            source.clock().captured(stream, timestamp)
        });
    }

    pub(super) fn stream(&self) -> StreamKey {
        self.stream
    }

    pub(super) fn route(&self) -> &Route {
        &self.route
    }

    pub(super) fn route_mut(&mut self) -> &mut Route {
        &mut self.route
    }

    pub(super) fn format(&self) -> &FormatTerms {
        &self.envelope.format
    }

    pub(super) fn envelope(&self) -> &Envelope {
        &self.envelope
    }

    /// What was sent in another envelope is not retransmitted: no sequence number may carry two packets.
    pub(super) fn set_envelope(&mut self, envelope: Envelope) {
        self.envelope = envelope;
        self.route.forget_sent();
    }

    /// Its route, and the sink through which that sends the packets of `encoding`.
    #[inline]
    pub(super) fn connect<'a, 'io>(
        &'a mut self,
        encoding: &'a Encoding,
        outlet: &'a mut Outlet,
        egress: &'a mut Egress<'io>,
    ) -> (&'a mut Route, OutletSink<'a, 'io>) {
        (&mut self.route, OutletSink { envelope: &self.envelope, encoding, outlet, egress })
    }

    /// Takes an RPSI. Returns a packet of the picture that it names, unless that is no news or of no use.
    pub(super) fn acknowledge(
        &mut self,
        payload_type: u8,
        bits: &[u8],
        stream: &Stream,
    ) -> Option<PacketInfo> {
        let format = Some(self.format()).filter(|format| format.payload_type == payload_type)?;
        let id = format.codec.read_rpsi(bits)?;
        let packet =
            self.route.find_picture(stream, id.value, if id.wide { u16::MAX } else { 0x7F })?;
        let is_current = stream.key_frame().is_none_or(|key| packet.number >= key.number);
        (is_current && self.acknowledged.insert(packet)).then_some(*packet)
    }

    pub(super) fn has_acknowledged(&self, packet: &PacketInfo) -> bool {
        self.acknowledged.has(packet)
    }
}

pub(super) struct OutletSink<'a, 'io> {
    envelope: &'a Envelope,
    encoding: &'a Encoding,
    outlet: &'a mut Outlet,
    egress: &'a mut Egress<'io>,
}

impl OutletSink<'_, '_> {
    #[cold]
    fn note_oversize(&mut self, bytes: usize) {
        self.egress.host.record(Metric::Oversize);
        if let Some(stream) = self.encoding.stream()
            && self.encoding.should_warn(Warning::Oversize)
        {
            tracing::warn!(
                ssrc = %stream.ssrc(),
                bytes,
                mtu = self.outlet.mtu(),
                "a sender's packets outgrow the MTU and leave as IP fragments, which some networks \
                 drop; have it send at most 1200 bytes (ffmpeg: -pkt_size 1200, GStreamer: mtu=1200)"
            );
        }
    }
}

impl Sink for OutletSink<'_, '_> {
    #[inline]
    fn send(&mut self, packet: &Outgoing<'_>) {
        let bytes = self.outlet.send(self.envelope, packet, self.egress);
        if bytes > self.outlet.mtu() && packet.original.is_some() {
            self.note_oversize(bytes);
        }
    }

    /// Audio is never held back.
    #[inline]
    fn is_paced(&self) -> bool {
        self.egress.downlink.is_paced() && self.outlet.terms().kind == Kind::Video
    }

    #[inline]
    fn must_wait(&mut self, arrived: Instant) -> bool {
        self.egress.downlink.holds(arrived, self.egress.now)
    }

    fn wake_at(&mut self, at: Instant) {
        self.egress.downlink.wake_at(at);
    }

    /// Without picture ids, a browser would take a lost FEC packet for a lost frame.
    #[inline]
    fn protects(&self, like: &PacketInfo) -> bool {
        let terms = self.outlet.terms();
        self.egress.downlink.protection().is_on()
            && terms.fec.is_some()
            && (like.picture.is_some() || !terms.webrtc)
    }

    #[inline]
    fn end_frame(&mut self, timestamp: u32, next_index: impl FnMut() -> u64) {
        self.outlet.send_parity(self.envelope, timestamp, next_index, self.egress);
    }

    fn may_retransmit(&mut self) -> bool {
        self.outlet.spend_retransmission_credit(&self.envelope.format)
    }

    fn withheld(&mut self) {
        self.egress.host.record(Metric::Withheld);
    }

    fn switched_layer(&mut self, from: u8, to: u8, took: Duration) {
        let switch = if to > from { Switch::LayerUp } else { Switch::LayerDown };
        self.egress.host.record(Metric::Switched(switch, took));
    }
}
