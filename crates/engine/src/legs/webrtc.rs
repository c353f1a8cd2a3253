//! The one bundled transport of a WebRTC leg.

use std::time::Instant;

use prometheus::IntGauge;
use trestle_conference::timers::{Alarm, Timers};
use trestle_transport::ice::Pair;
use trestle_transport::srtp::Sealer;
use trestle_transport::webrtc::Transport;

use crate::wakeup::Timer;

/// Counts as a handshake under way for as long as it exists.
#[non_exhaustive]
pub struct Handshake {
    under_way: IntGauge,
    held: Option<Box<dyn Send + Sync>>,
}

impl Handshake {
    pub(crate) fn begin(under_way: &IntGauge) -> Self {
        under_way.inc();
        Self { under_way: under_way.clone(), held: None }
    }

    /// Has it keep `guard` until it is over.
    pub fn holding(mut self, guard: impl Send + Sync + 'static) -> Self {
        self.held = Some(Box::new(guard));
        self
    }
}

impl Drop for Handshake {
    fn drop(&mut self) {
        // First, so that whoever sees the count fall finds its place free.
        drop(self.held.take());
        self.under_way.dec();
    }
}

pub(crate) struct WebRtcLeg {
    transport: Transport,
    handshake: Option<Handshake>,
    transport_number: u16,
    alarm: Alarm,
}

impl WebRtcLeg {
    pub(super) fn new(transport: Transport, handshake: Handshake) -> Self {
        Self { transport, handshake: Some(handshake), transport_number: 0, alarm: Alarm::default() }
    }

    /// Its ICE, DTLS and SRTP state.
    #[inline]
    pub(crate) fn transport(&mut self) -> &mut Transport {
        &mut self.transport
    }

    #[inline]
    pub(super) fn route(&mut self) -> Option<(&Pair, &mut Sealer)> {
        self.transport.sender()
    }

    #[inline]
    pub(super) fn next_transport_number(&mut self) -> u16 {
        let number = self.transport_number;
        self.transport_number = number.wrapping_add(1);
        number
    }

    /// Loads what sending will need into the CPU's cache.
    #[inline]
    pub(crate) fn prefetch(&mut self) {
        let connection = self.transport.sender().map(|(pair, sealer)| {
            sealer.prefetch();
            pair.connection
        });
        std::hint::black_box((connection, self.transport_number));
    }

    pub(crate) fn finish_handshake(&mut self) {
        self.handshake = None;
    }

    pub(crate) fn arm_timer(&mut self, index: usize, timers: &mut Timers<Timer>) {
        timers.arm(&mut self.alarm, Timer::Transport(index), self.transport.next_deadline());
    }

    /// Whether a timer that was set for `at` is still the current one.
    pub(crate) fn timer_fires(&mut self, at: Instant) -> bool {
        self.alarm.fires(at)
    }
}
