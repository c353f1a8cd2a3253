//! TMMBR and TMMBN (RFC 5104 sections 3.5.4 and 4.2): a receiver's limit, and the limit put on a sender.

use std::time::{Duration, Instant};

use trestle_wire::rtcp::TmmbEntry;
use trestle_wire::{Gross, Ssrc};

use crate::bounding_set::Tuple;
use crate::retry::Retry;
use crate::rtt::Rtt;

/// Neither TMMBR nor REMB can take a limit back, so it is lifted by asking for more than any call uses.
pub const UNLIMITED: Gross = Gross::kbps(100_000);

/// Some softphones make a key frame for every changed limit, so small changes are not passed on.
const LEAST_CUT: f64 = 0.9;
const LEAST_RISE: f64 = 1.2;

/// A rise must have been possible for this long. It keeps a wavering receiver from shaking the
/// sender, and still lifts the limit of one that left within two seconds.
const RISE_DAMPING: Duration = Duration::from_secs(1);

/// A REMB is never acknowledged, so the one that lifts a limit is sent this many times.
const REMB_LIFTS: u32 = 4;

/// Once a peer has a new SSRC, the owner of a limit has this long to show that it is still there:
/// a little more than the longest time between two reports.
const OWNER_PATIENCE: Duration = Duration::from_secs(8);

/// The TMMBR that a receiver has sent about one stream.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct ReceiverLimit {
    /// As it came, under its owner's SSRC.
    entry: Option<TmmbEntry>,
    /// The tighter limit before it, and until when that still holds (section 4.2.1.2).
    lingering: Option<(Tuple, Instant)>,
    /// When it ends unless its owner is heard from.
    expires: Option<Instant>,
    /// Since when a TMMBN is owed.
    owed: Option<Instant>,
}

impl ReceiverLimit {
    /// Takes a TMMBR from `owner`, who is to be answered if `notify`. Returns whether the limit changed.
    pub fn on_tmmbr(
        &mut self,
        owner: Ssrc,
        entry: TmmbEntry,
        notify: bool,
        rtt: Rtt,
        now: Instant,
    ) -> bool {
        let (before, held_to) = (self.tuple(), self.in_force());
        (self.entry, self.expires) = (Some(TmmbEntry { ssrc: owner, ..entry }), None);
        self.owed = self.owed.or(notify.then_some(now));
        if self.tuple() == before {
            return false;
        }
        let tighter = held_to.filter(|old| old.bitrate < entry.bitrate());
        self.lingering = tighter.map(|old| (old, now + rtt.get() * 2));
        true
    }

    /// Since when a TMMBN is owed.
    pub fn due(&self) -> Option<Instant> {
        self.owed
    }

    /// What the receiver last asked for.
    pub fn tuple(&self) -> Option<Tuple> {
        self.entry.map(|entry| Tuple { bitrate: entry.bitrate(), overhead: entry.overhead() })
    }

    /// Who asked for it.
    pub fn owner(&self) -> Option<Ssrc> {
        self.entry.map(|entry| entry.ssrc)
    }

    /// The peer has used `ssrc`, which it may have taken `instead` of an earlier one.
    pub fn hear(&mut self, ssrc: Ssrc, instead: bool, now: Instant) {
        match self.owner() {
            Some(owner) if owner == ssrc => self.expires = None,
            Some(_) if instead => self.expires = self.expires.or(Some(now + OWNER_PATIENCE)),
            _ => {}
        }
    }

    /// What the stream is held to.
    pub fn in_force(&self) -> Option<Tuple> {
        self.lingering.map(|(tuple, _)| tuple).or(self.tuple())
    }

    /// Its owner has gone. An empty TMMBN says so, in case it has not (section 4.2.1.2).
    pub fn lift(&mut self, notify: bool, now: Instant) {
        *self = Self { owed: (notify && self.entry.is_some()).then_some(now), ..Self::default() };
    }

    /// Ends what has run out. `notify` is as in [`Self::lift`].
    pub fn settle(&mut self, notify: bool, now: Instant) {
        if self.expires.is_some_and(|at| at <= now) {
            self.lift(notify, now);
        }
        self.lingering.take_if(|(_, until)| *until <= now);
    }

    /// The entries of the TMMBN, if one is owed. It lists this receiver's own tuple only: shown a
    /// stranger's tighter one, the receiver would stop reporting its limit.
    pub fn notification(&mut self) -> Option<Vec<TmmbEntry>> {
        self.owed.take().map(|_| Vec::from_iter(self.entry))
    }
}

/// The limit that has been put on a sender, by TMMBR or by REMB.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct SenderLimit {
    limit: Option<Gross>,
    /// The least that has been possible since a rise became so, and when that was.
    rising: Option<(Gross, Instant)>,
    /// Runs until the sender has been told.
    retry: Option<Retry>,
    /// The rates of the last two different TMMBRs, the newer first.
    sent: [Option<Gross>; 2],
}

impl SenderLimit {
    /// `None` while it has none.
    pub fn limit(&self) -> Option<Gross> {
        self.limit
    }

    /// Takes the limit that the receivers now call for. Cuts go at once. Rises wait two round trips
    /// (T_dither_max is zero between two parties), and no less than [`RISE_DAMPING`].
    pub fn update(&mut self, wanted: Option<Gross>, longest_rtt: Duration, now: Instant) {
        let (wanted, limit) = (wanted.unwrap_or(UNLIMITED), self.limit.unwrap_or(UNLIMITED));
        let rises = wanted > limit && wanted >= limit.scaled(LEAST_RISE).min(UNLIMITED);
        self.rising = rises.then(|| match self.rising {
            Some((least, since)) => (least.min(wanted), since),
            None => (wanted, now),
        });
        let wait = (longest_rtt * 2).max(RISE_DAMPING);
        let ripe = self.rising.take_if(|(_, since)| now >= *since + wait).map(|(least, _)| least);
        if let Some(limit) = ripe.or((wanted <= limit.scaled(LEAST_CUT)).then_some(wanted)) {
            self.limit = Some(limit).filter(|limit| *limit < UNLIMITED);
            self.retry = Some(Retry::at(now));
        }
    }

    /// A sender that restarted knows nothing of the limit.
    pub fn repeat(&mut self, now: Instant) {
        self.retry = self.retry.or(self.limit.map(|_| Retry::at(now)));
    }

    /// Starts the repeats anew, for a sender that may not have been reached.
    pub fn retry_now(&mut self, now: Instant) {
        self.retry = self.retry.map(|_| Retry::at(now));
    }

    /// When the sender is next to be told.
    pub fn due(&self) -> Option<Instant> {
        self.retry.map(|retry| retry.due())
    }

    /// The TMMBR to send now. It is repeated until a TMMBN answers it.
    pub fn poll_tmmbr(
        &mut self,
        ssrc: Ssrc,
        overhead: u16,
        rtt: Rtt,
        now: Instant,
    ) -> Option<TmmbEntry> {
        self.retry.as_mut()?.fire(rtt.command_gap(), now).then_some(())?;
        let entry = TmmbEntry::new(ssrc, self.limit.unwrap_or(UNLIMITED).bitrate(), overhead);
        let rate = Some(Gross::of(entry.bitrate()));
        if self.sent[0] != rate {
            self.sent = [rate, self.sent[0]];
        }
        Some(entry)
    }

    /// Any TMMBN is an answer, even one that shows a tighter tuple of the sender's own, unless it
    /// still shows the previous limit under the SSRC `own`. One that comes unasked and shows only higher
    /// rates means that the sender has dropped the limit.
    pub fn on_tmmbn(&mut self, entries: &[TmmbEntry], own: Ssrc, now: Instant) -> bool {
        if self.retry.is_none() {
            let lifted = |limit: &Gross| {
                entries.iter().all(|e| e.ssrc != own && Gross::of(e.bitrate()) > *limit)
            };
            self.retry = self.limit.filter(lifted).map(|_| Retry::at(now));
            return self.retry.is_some();
        }
        let stale =
            entries.iter().any(|e| e.ssrc == own && Some(Gross::of(e.bitrate())) == self.sent[1]);
        self.retry.take_if(|retry| retry.attempts() > 0 && !stale).is_some()
    }

    /// Whether a REMB is to be sent now: at each change, and with each regular report while it limits.
    pub fn poll_remb(&mut self, reporting: bool, rtt: Rtt, now: Instant) -> bool {
        let fires = self.retry.as_mut().is_some_and(|retry| retry.fire(rtt.command_gap(), now));
        let attempts = if self.limit.is_some() { 1 } else { REMB_LIFTS };
        self.retry.take_if(|retry| retry.attempts() >= attempts);
        fires || (reporting && self.limit.is_some())
    }
}
