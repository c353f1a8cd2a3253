//! Full intra requests from receivers (RFC 5104 sections 3.5.1 and 4.3.1), and the H.271 messages
//! that mean the same or mean loss (section 4.3.4).

use std::time::Instant;

use trestle_wire::rtcp::{Fir, H271, Vbcm};

use super::key_frames::Cause;
use super::receive::Heard;
use super::rtt::Rtt;
use crate::conference::Conference;

/// Tells a new command from the repeat of one.
#[derive(Debug, Default)]
pub(super) struct Commands {
    last: Option<(u8, Instant)>,
}

impl Commands {
    /// A command under the last one's number is a repeat, until its answer has had time to arrive.
    /// After that it is new all the same: some softphones never raise the number.
    ///
    /// `answered` gives the time of the answer to a command that came at the given time.
    pub(super) fn is_new(
        &mut self,
        number: u8,
        answered: impl FnOnce(Instant) -> Option<Instant>,
        rtt: Rtt,
        now: Instant,
    ) -> bool {
        let repeat = self.last.filter(|(last, _)| *last == number).is_some_and(|(_, came)| {
            answered(came).is_none_or(|answered| now < answered + rtt.command_gap())
        });
        if !repeat {
            self.last = Some((number, now));
        }
        !repeat
    }
}

impl Conference {
    pub(super) fn on_fir(&mut self, heard: Heard, fir: Fir) -> bool {
        let Some(slot) = heard.slot(&mut self.legs) else { return false };
        // A slot that is empty or switching starts with a key frame anyway.
        let Some(place) = slot.settled_at() else { return false };
        let answered = |came| slot.outlet.last_key_frame.filter(|sent| *sent >= came);
        slot.requests.fir.is_new(fir.number, answered, heard.rtt, heard.now)
            && self.ask_key_frame(place, Cause::Start, heard.now)
    }

    pub(super) fn on_vbcm(&mut self, heard: Heard, vbcm: &Vbcm) -> bool {
        let Some(slot) = heard.slot(&mut self.legs) else { return false };
        if vbcm.payload_type != slot.format().payload_type
            || !slot.requests.vbcm.is_new(vbcm.number, Some, heard.rtt, heard.now)
        {
            return false;
        }
        if vbcm.messages().any(|message| message == H271::Reset) {
            let place = slot.settled_at();
            place.is_some_and(|place| self.ask_key_frame(place, Cause::Start, heard.now))
        } else {
            // H.271 names pictures only for the H.26x codecs, so this says no more than a PLI.
            vbcm.messages().next().is_some() && self.on_pli(heard)
        }
    }
}
