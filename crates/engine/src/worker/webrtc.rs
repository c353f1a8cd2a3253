//! Carries out what the ICE and DTLS state machines of WebRTC legs ask for.

use std::time::Instant;

use trestle_conference::Exit;
use trestle_transport::dtls::Failure;
use trestle_transport::ice::Pair;
use trestle_transport::webrtc::{Action, End};

use super::Worker;
use crate::egress::PacketInfo;
use crate::keys::LegRef;
use crate::log;

impl Worker {
    /// Lets the STUN checks for a leg's present ufrag reach it. Does nothing for a plain leg.
    pub(super) fn open_transport(&mut self, leg: LegRef) {
        if let Some(webrtc) = self.legs.webrtc(leg.index) {
            self.demux.add_ufrag(webrtc.transport().ufrag(), leg.index);
            webrtc.arm_timer(leg.index, &mut self.timers);
        }
    }

    /// Sends a DTLS `close_notify`, and frees the leg's ufrag and pairs. Does nothing for a plain leg.
    pub(super) fn close_transport(&mut self, index: usize) {
        let Some((leg, webrtc)) = self.legs.reference(index).zip(self.legs.webrtc(index)) else {
            return;
        };
        let (transport, mut actions) = (webrtc.transport(), Vec::new());
        transport.close(&mut actions);
        actions.extend(transport.pairs().map(Action::Release));
        self.demux.remove_ufrag(transport.ufrag());
        self.perform(leg, actions);
    }

    pub(super) fn advance_transport(&mut self, index: usize, at: Instant, now: Instant) {
        let Some((leg, webrtc)) = self.legs.reference(index).zip(self.legs.webrtc(index)) else {
            return;
        };
        let mut actions = Vec::new();
        if webrtc.timer_fires(at)
            && self
                .shards
                .call(leg.shard, |_| webrtc.transport().advance(now, &mut actions))
                .is_some()
        {
            self.perform(leg, actions);
        }
    }

    /// Performs a transport's actions, and then sets its timer.
    pub(super) fn perform(&mut self, leg: LegRef, actions: Vec<Action>) {
        for action in actions {
            match action {
                Action::Send(pair, datagram) => {
                    self.egress.send_on_pair(&pair, PacketInfo::CONTROL, |out| out.extend(datagram))
                }
                Action::Claim(pair) if pair.connection.is_some() => {}
                Action::Claim(pair) => self.claim_pair(leg.index, pair),
                Action::Release(pair) => _ = self.release_pair(pair),
                Action::Connected => {
                    if let Some(webrtc) = self.legs.webrtc(leg.index) {
                        webrtc.finish_handshake();
                    }
                    self.with_leg(leg, |conference, leg, io| conference.path_up(leg, 0, io));
                }
                Action::End(end) => {
                    let exit = exit_for(end, self.legs.id(leg.index));
                    self.with_leg(leg, |conference, leg, io| conference.leave(leg, exit, io));
                    return;
                }
            }
        }
        if let Some(webrtc) = self.legs.webrtc(leg.index) {
            webrtc.arm_timer(leg.index, &mut self.timers);
        }
    }

    fn claim_pair(&mut self, index: usize, pair: Pair) {
        let displaced = self.demux.claim(pair, index);
        if let Some(worker) = displaced.worker {
            self.egress.revoke_pair(worker, pair);
        }
        if let Some(leg) = displaced.leg {
            self.forget_pair(leg, pair);
        }
    }

    /// Closes the connection of a TCP pair. For a UDP pair, returns the leg that had it.
    pub(super) fn release_pair(&mut self, pair: Pair) -> Option<usize> {
        let Some(connection) = pair.connection else { return self.demux.release(pair) };
        self.egress.connections().close(connection);
        None
    }

    /// Gives up a pair that a leg on another worker has claimed.
    pub(super) fn revoke_pair(&mut self, pair: Pair) {
        if let Some(index) = self.release_pair(pair) {
            self.forget_pair(index, pair);
        }
    }

    pub(super) fn forget_pair(&mut self, index: usize, pair: Pair) {
        if let Some(webrtc) = self.legs.webrtc(index) {
            webrtc.transport().forget(pair);
        }
    }
}

fn exit_for(end: End, leg: &str) -> Exit {
    match end {
        End::NeverConnected => Exit::NeverConnected,
        End::ConsentExpired => Exit::Timeout,
        End::Dtls(Failure::Closed) => Exit::Closed,
        End::Dtls(failure) => {
            tracing::warn!(target: log::WEBRTC, leg, "{failure}");
            Exit::Failed
        }
    }
}
