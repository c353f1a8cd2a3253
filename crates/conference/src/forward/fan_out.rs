//! Takes an encoding to all of its slots.

use super::{Egress, Slot};
use crate::conference::{Conference, SlotKey, SourceKey, Sources};
use crate::host::Io;

/// A frame for a few hundred receivers pushes their state out of the core's caches, so each would
/// begin with a chain of misses. Read in one tight loop, the misses of this many overlap.
const FETCHED_TOGETHER: usize = 16;

impl Conference {
    /// Visits the slots that follow or await an encoding, and forgets those that no longer do.
    pub(crate) fn fan_out(
        &mut self,
        (key, index): (SourceKey, usize),
        io: &mut Io<'_>,
        mut visit: impl FnMut(&mut Slot, &Sources, &mut Egress<'_>),
    ) {
        let mut subscribers = std::mem::take(&mut self.sources[key].encodings[index].subscribers);
        let mut kept = 0;
        for at in 0..subscribers.len() {
            if at % FETCHED_TOGETHER == 0 && at + 1 < subscribers.len() {
                self.fetch(&subscribers[at..subscribers.len().min(at + FETCHED_TOGETHER)], io);
            }
            let subscriber = subscribers[at];
            let Some(leg) = self.legs.get_mut(subscriber.leg) else { continue };
            let found = leg
                .egress(subscriber.line, io)
                .filter(|(slot, _)| slot.subscribes_to((key, index)));
            let Some((slot, mut egress)) = found else { continue };
            let unsettled = slot.settled_at().is_none();
            visit(slot, &self.sources, &mut egress);
            leg.link.schedule(subscriber.leg, &mut self.timers, io.now);
            if unsettled {
                self.stirred_slots.push(subscriber);
            }
            subscribers[kept] = subscriber;
            kept += 1;
        }
        subscribers.truncate(kept);
        self.sources[key].encodings[index].subscribers = subscribers;
    }

    fn fetch(&self, slots: &[SlotKey], io: &mut Io<'_>) {
        for (leg, slot) in self.slots_at(slots) {
            let terms = slot.terms();
            std::hint::black_box((
                slot.settled_at(),
                leg.link.protection.is_on(),
                leg.link.pacer.is_on(),
                slot.outlet.packets,
                terms.webrtc,
                terms.mid.is_some(),
            ));
        }
        self.slots_at(slots).for_each(|(_, slot)| io.host.prepare(slot.outlet.path));
    }
}
