//! What a slot sends through.

use std::time::Instant;

use super::Slot;
use crate::congestion::Downlink;
use crate::host::{Host, Io};
use crate::leg::Leg;

/// An [`Io`], and the link of the slot's leg.
pub(crate) struct Egress<'a> {
    pub(crate) now: Instant,
    pub(crate) host: &'a mut dyn Host,
    pub(crate) link: &'a mut Downlink,
}

impl Leg {
    /// A slot that is about to send. The pacer may hold it back, so [`Downlink::schedule`] comes after.
    #[inline]
    pub(crate) fn egress<'a>(
        &'a mut self,
        line: usize,
        io: &'a mut Io<'_>,
    ) -> Option<(&'a mut Slot, Egress<'a>)> {
        let slot = &mut self.lines.get_mut(line)?.as_mut()?.slot;
        Some((slot, Egress { now: io.now, host: &mut *io.host, link: &mut self.link }))
    }
}
