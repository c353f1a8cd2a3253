//! The packets of a slot that are of no source: probes, silence and the mix.

use trestle_mix::FRAME;
use trestle_stream::Sending;

use super::Output;
use crate::slot::mixed::{Mixed, MixedFrame};
use crate::slot::outlet::{Contents, Egress};
use crate::source::Sources;

/// A probe is made of copies of media where it has this much to fill, and else of padding.
const FULL_PROBE: usize = 600;

impl Output {
    /// Sends one packet of a probe that has `owed` bytes to fill. Returns whether it could.
    pub(crate) fn probe(
        &mut self,
        owed: usize,
        sources: &Sources,
        egress: &mut Egress<'_>,
    ) -> bool {
        let format = *self.format();
        // RTX has sequence numbers of its own.
        let rtx_index = format.resend_type.map(|_| 0);
        let (index, timestamp) = match self.state.flowing_mut() {
            None => {
                (rtx_index.or_else(|| Some(self.handover.take_index())), self.handover.timestamp())
            }
            Some(flowing) => {
                let Some((_, encoding, stream)) = sources.find(flowing.stream()) else {
                    return false;
                };
                let (route, mut sink) = flowing.connect(encoding, &mut self.outlet, egress);
                let may_repeat = rtx_index.is_some() && owed >= FULL_PROBE;
                if may_repeat && route.repeat_as_probe(stream, FULL_PROBE, &mut sink) {
                    return true;
                }
                (rtx_index.or_else(|| route.spare_index(stream)), route.timestamp())
            }
        };
        let Some(index) = index else { return false };
        let padding = Contents { index, timestamp, padding: u8::MAX, ..<_>::default() };
        self.outlet.send_own(format, &padding, Sending::Probe, egress);
        true
    }

    /// Sends one packet of silence. An audio stream that has paused starts anew after it.
    pub(crate) fn send_silence(&mut self, sources: &Sources, egress: &mut Egress<'_>) {
        let format = *self.format();
        let Some(payload) = format.codec.silence(!self.terms().allows_packets_of(FRAME)) else {
            return;
        };
        self.start_again(sources, egress.now);
        let timestamp = self.handover.timestamp_at(egress.now, format.codec);
        self.handover.note_frame(timestamp, egress.now);
        let index = self.handover.take_index();
        let silence = Contents { index, timestamp, body: &payload, ..<_>::default() };
        self.outlet.send_own(format, &silence, Sending::First, egress);
    }

    /// Sends a frame of the mixer's, unless the slot has turned to something else since it was ordered.
    pub(crate) fn send_mix(&mut self, frame: &MixedFrame<'_>, egress: &mut Egress<'_>) {
        let format = self.terms().formats[0];
        if self.flowing().is_none() && format.codec == frame.portion.codec {
            let Self { mix, handover, outlet, .. } = self;
            *mix = Some(Mixed::send(mix.as_ref(), frame, format, handover, outlet, egress));
        }
    }

    pub(crate) fn end_mix(&mut self) {
        self.mix = None;
    }
}
