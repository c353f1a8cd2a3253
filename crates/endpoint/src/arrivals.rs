//! Notes when packets came, for transport-wide feedback.

use std::time::Duration;

use trestle_wire::Ssrc;
use trestle_wire::rtcp::TransportFeedback;

/// One message must fit a datagram, at up to two bytes and a bit for each packet.
const MAX_PACKETS: usize = 500;

/// The packets of one transport that are yet to be reported.
#[derive(Default)]
pub struct Arrivals {
    /// The number of the first packet that has not been reported.
    base: Option<u16>,
    /// In the message's ticks.
    times: Vec<Option<u64>>,
    messages: u8,
}

impl Arrivals {
    /// Notes the packet with this transport-wide number.
    pub fn note(&mut self, number: u16, at: Duration) {
        let base = *self.base.get_or_insert(number);
        let Ok(offset) = usize::try_from(number.wrapping_sub(base) as i16) else { return };
        if offset >= self.times.len() {
            self.times.resize(offset + 1, None);
        }
        self.times[offset] =
            Some(at.as_micros() as u64 / u64::from(TransportFeedback::TICK_MICROS));
    }

    /// The next message, while there is anything to report.
    pub fn report(&mut self, media: Ssrc) -> Option<TransportFeedback> {
        let unit = u64::from(TransportFeedback::REFERENCE_TICKS);
        let (base, reference) = (self.base?, self.times.iter().flatten().next()? / unit);
        let (count, mut previous) = (self.times.len().min(MAX_PACKETS), reference * unit);
        let mut delta = |at: u64| at.wrapping_sub(std::mem::replace(&mut previous, at)) as i16;
        let deltas = self.times.drain(..count).map(|at| at.map(&mut delta)).collect();
        self.base = Some(base.wrapping_add(count as u16));
        self.messages = self.messages.wrapping_add(1);
        let reference_time = reference as u32 & 0xFF_FFFF;
        Some(TransportFeedback { media, base, reference_time, number: self.messages, deltas })
    }
}
