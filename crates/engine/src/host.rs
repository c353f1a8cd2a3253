//! The [`Host`] of a worker's conferences. It writes and encrypts their packets in the send batch.

use std::time::Duration;

use trestle_conference::{Address, Host, Metric, NoPicture, Note, OutPacket, Path};
use trestle_transport::plain::Channel;
use trestle_transport::srtp::Sealer;

use crate::egress::{Egress, PacketInfo};
use crate::keys::ShardKey;
use crate::legs::{Legs, Route};
use crate::metrics::Traffic;
use crate::mixer::MixerHandle;
use crate::tap::Content;

/// The parts of a worker that a conference sends through, lent for one call.
pub(crate) struct WorkerHost<'a> {
    legs: &'a mut Legs,
    egress: &'a mut Egress,
    mixer: &'a MixerHandle,
}

impl<'a> WorkerHost<'a> {
    #[inline]
    pub(crate) fn new(legs: &'a mut Legs, egress: &'a mut Egress, mixer: &'a MixerHandle) -> Self {
        Self { legs, egress, mixer }
    }

    /// Has `write` append a packet for `path`. It is given the SRTP context, if the path has one.
    #[inline]
    fn send(
        &mut self,
        path: Path,
        channel: Channel,
        info: PacketInfo,
        write: impl FnOnce(&mut Vec<u8>, Option<&mut Sealer>),
    ) {
        match self.legs.route(path, channel) {
            Some(Route::Ice(pair, sealer)) => {
                self.egress.send_on_pair(pair, info, |bytes| write(bytes, Some(sealer)));
            }
            Some(Route::Udp(destination, sealer)) => {
                self.egress.send_udp(destination, info, |bytes| write(bytes, sealer));
            }
            Some(Route::Tap(tap)) => {
                let content = match channel {
                    Channel::Rtp => Content::Rtp,
                    Channel::Rtcp => Content::Rtcp { session: path.session },
                };
                self.egress.taps().send(tap, content, |bytes| write(bytes, None));
            }
            None => {}
        }
    }
}

impl Host for WorkerHost<'_> {
    fn send_rtp(&mut self, path: Path, packet: &OutPacket<'_>) {
        let info = PacketInfo { traffic: Traffic::Rtp, arrived: packet.arrived };
        self.send(path, Channel::Rtp, info, |bytes, sealer| {
            let start = bytes.len();
            packet.write(bytes);
            if let Some(sealer) = sealer {
                sealer.seal_rtp(bytes, start, packet.header_len, packet.ssrc, packet.index);
            }
        });
    }

    fn send_rtcp(&mut self, path: Path, datagram: &[u8]) {
        self.send(path, Channel::Rtcp, PacketInfo::RTCP, |bytes, sealer| {
            let start = bytes.len();
            bytes.extend_from_slice(datagram);
            if let Some(sealer) = sealer {
                sealer.seal_rtcp(bytes, start);
            }
        });
    }

    fn next_transport_number(&mut self, path: Path) -> u16 {
        self.legs.next_transport_number(path).unwrap_or(0)
    }

    fn prepare(&mut self, path: Path) {
        if let Some(leg) = self.legs.webrtc(path.link) {
            leg.prefetch();
        }
    }

    fn relay(&mut self, to: Address, note: Note, payload: &[u8]) -> bool {
        self.egress.send_to_shard(to, note, payload)
    }

    fn relay_to_node(
        &mut self,
        to: &[Address],
        may_drop: bool,
        write: &dyn Fn(&mut Vec<u8>),
    ) -> bool {
        self.egress.send_to_node(to, may_drop, write)
    }

    fn mix(&mut self, own: Address, order: trestle_mix::Order) -> bool {
        self.mixer.try_send(ShardKey::of(own), order)
    }

    fn record(&mut self, metric: Metric) {
        self.egress.metrics().record(metric);
    }

    fn record_no_picture(&mut self, reason: NoPicture, span: Duration) {
        self.egress.metrics().no_picture(reason, span);
    }
}
