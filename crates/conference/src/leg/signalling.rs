//! What passes between a leg's media and the signalling that its host carries.

use std::time::{Duration, Instant};

use trestle_wire::payload::dtmf::KeyPresses;
use trestle_wire::rtp::Packet;

/// Quicker than any telephone dials. Each key costs the host an event.
const LEAST_KEY_GAP: Duration = Duration::from_millis(10);

#[derive(Debug, Default)]
pub(crate) struct Signalling {
    presses: KeyPresses,
    last_key: Option<Instant>,
    wants_key_frame: bool,
}

impl Signalling {
    /// Takes a `telephone-event` packet. Returns its key, if that has just been pressed.
    pub(crate) fn on_event(&mut self, packet: &Packet<'_>, now: Instant) -> Option<char> {
        let key = self.presses.receive(packet)?;
        let is_too_soon = self.last_key.is_some_and(|last| now < last + LEAST_KEY_GAP);
        (!is_too_soon).then(|| {
            self.last_key = Some(now);
            key
        })
    }

    pub(super) fn want_key_frame(&mut self) {
        self.wants_key_frame = true;
    }

    pub(crate) fn take_key_frame_request(&mut self) -> bool {
        std::mem::take(&mut self.wants_key_frame)
    }
}
