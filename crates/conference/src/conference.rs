//! A conference: its legs and sources, and the calls that change them.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use slotmap::SlotMap;
use trestle_wire::NtpTime;

use crate::audio::Mixing;
use crate::events::Event;
use crate::feedback::Listening;
use crate::feedback::key_frames::Cause;
use crate::host::Io;
use crate::ingress::Source;
use crate::leg::Leg;
use crate::rate::Pressure;
use crate::settings::{Caps, Settings, SlotWishes};
use crate::shard::{Address, Peer};
use crate::terms::LegTerms;
use crate::timers::{Timers, earliest};

slotmap::new_key_type! {
    /// Names a leg within its conference. The key of a leg that has left names nothing.
    pub struct LegKey;
    pub(crate) struct SourceKey;
}

pub(crate) type Sources = SlotMap<SourceKey, Source>;

/// Names a slot: a leg and one of its m-lines.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct SlotKey {
    pub(crate) leg: LegKey,
    pub(crate) line: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Timer {
    // Sources first, so that what a review finds goes out in the same instant's RTCP.
    Source(SourceKey),
    Leg(LegKey),
    Pacer(LegKey),
    Mixer,
}

/// Ties the monotonic clock to the wall clock, once, so that reports never step.
#[derive(Debug, Clone, Copy)]
pub struct WallClock {
    /// Some instant.
    pub instant: Instant,
    /// The wall clock at that instant.
    pub time: NtpTime,
}

impl WallClock {
    pub(crate) fn at(&self, instant: Instant) -> NtpTime {
        self.time + instant.saturating_duration_since(self.instant)
    }
}

crate::labels! {
    /// Why a leg ended.
    Exit {
        Deleted = "deleted",
        Bye = "bye",
        Timeout = "timeout",
        NeverConnected = "never_connected",
        /// The peer closed DTLS.
        Closed = "closed",
        /// The handshake failed, or showed a certificate other than the one in the offer.
        Failed = "failed",
        /// The bridge is stopping.
        Shutdown = "shutdown",
        /// The token that it joined with was revoked.
        Revoked = "revoked",
        /// A fault of the bridge's ended its conference.
        Error = "error",
        /// The node of a cluster that it was on has gone.
        NodeLost = "node_lost",
    }
}

/// A request named something that is not there.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum NotFound {
    #[error("the leg has left")]
    Leg,
    #[error("the leg has no slot {0}")]
    Slot(usize),
    #[error("the leg has no source on m-line {0}")]
    OwnSource(usize),
    #[error("pin: {0:?} is not a source of another leg that this slot can carry")]
    Source(String),
}

/// A set of legs that hear and see each other.
pub struct Conference {
    pub(crate) settings: Settings,
    pub(crate) clock: WallClock,
    pub(crate) legs: SlotMap<LegKey, Leg>,
    pub(crate) sources: Sources,
    /// The audio and the video sources that have sent anything, the most wanted first.
    pub(crate) voices: Vec<SourceKey>,
    pub(crate) pictures: Vec<SourceKey>,
    /// When the voices were last ranked.
    pub(crate) ranked: Option<Instant>,
    /// The voice of the dominant speaker.
    pub(crate) floor: Option<SourceKey>,
    pub(crate) mixing: Mixing,
    /// Its own name among its shards, and the others.
    pub(crate) address: Address,
    pub(crate) peers: Vec<Peer>,
    /// Those that are on other nodes, by node.
    pub(crate) nodes: BTreeMap<u64, Vec<Address>>,
    pub(crate) pressure: Pressure,
    /// Encodings with packets that wait for the end of their frame, soonest deadline first.
    pub(crate) held: Vec<(Instant, SourceKey, usize)>,
    pub(crate) timers: Timers<Timer>,
    pub(crate) events: VecDeque<Event>,
    /// Slots, and legs with sources, of which there may be news.
    pub(crate) stirred_slots: Vec<SlotKey>,
    pub(crate) stirred_legs: Vec<LegKey>,
    pub(crate) rng: fastrand::Rng,
}

impl Conference {
    /// An empty conference. Everything random in it follows from `seed`.
    pub fn new(settings: Settings, clock: WallClock, seed: u64) -> Self {
        Self {
            settings,
            clock,
            legs: SlotMap::default(),
            sources: SlotMap::default(),
            voices: Vec::new(),
            pictures: Vec::new(),
            ranked: None,
            floor: None,
            mixing: Mixing::default(),
            address: Address::default(),
            peers: Vec::new(),
            nodes: BTreeMap::new(),
            pressure: Pressure::NONE,
            held: Vec::new(),
            timers: Timers::default(),
            events: VecDeque::new(),
            stirred_slots: Vec::new(),
            stirred_legs: Vec::new(),
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    /// Changes the settings.
    pub fn configure(&mut self, settings: Settings, io: &mut Io<'_>) {
        self.settings = settings;
        for leg in self.legs.keys().collect::<Vec<_>>() {
            self.plan(leg, io);
        }
    }

    /// Adds a leg, which the host knows as `link`. [`Self::renegotiate`] gives it its m-lines, and
    /// nothing is sent to it before [`Self::path_up`].
    pub fn join(&mut self, id: String, name: Option<String>, link: usize, now: Instant) -> LegKey {
        self.legs.insert(Leg::new(id, name, link, now))
    }

    /// Removes every leg, without seating anyone anew as the others go.
    pub fn close(&mut self, io: &mut Io<'_>) {
        for (_, leg) in self.legs.drain() {
            self.events.push_back(Event::Left { link: leg.host_link, exit: Exit::Deleted });
            leg.say_goodbye(io);
        }
        self.sources.clear();
        self.voices.clear();
        self.pictures.clear();
        self.held.clear();
    }

    /// Removes a leg, and says goodbye to it.
    pub fn leave(&mut self, key: LegKey, exit: Exit, io: &mut Io<'_>) {
        let Some(leg) = self.legs.get(key) else { return };
        self.events.push_back(Event::Left { link: leg.host_link, exit });
        leg.say_goodbye(io);
        self.renegotiate(key, LegTerms::default(), io);
        self.legs.remove(key);
    }

    /// The host can now reach one RTP session of the leg, or reaches it somewhere new.
    pub fn path_up(&mut self, key: LegKey, session: u8, io: &mut Io<'_>) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        let moved = leg.set_reachable(session, true);
        // Requests may have gone nowhere.
        for source in leg.sources_of(session) {
            self.sources[source].ask_afresh(io.now);
        }
        if moved {
            self.start_receiver(key, session, io.now);
        }
        self.plan(key, io);
    }

    /// Says whether anything listens where one RTP session of a leg is sent, as ICMP tells. Media is sent
    /// either way, and a receiver that starts to listen gets a key frame.
    pub fn set_listening(&mut self, key: LegKey, session: u8, listening: bool, io: &mut Io<'_>) {
        let Some(own) = self.legs.get_mut(key).and_then(|leg| leg.session_mut(session)) else {
            return;
        };
        if !listening {
            own.listening = Listening::Refused;
        } else if own.listening == Listening::Refused {
            own.listening = Listening::Since(io.now);
            self.start_receiver(key, session, io.now);
        }
    }

    /// Asks for key frames for a receiver that may never have had a picture.
    pub(crate) fn start_receiver(&mut self, key: LegKey, session: u8, now: Instant) {
        let slots = self.legs[key].slots().filter(|(_, slot)| slot.terms().session == session);
        for place in Vec::from_iter(slots.filter_map(|(_, slot)| slot.settled_at())) {
            self.ask_key_frame(place, Cause::Start, now);
        }
    }

    /// The host can no longer reach one RTP session of the leg.
    pub fn path_down(&mut self, key: LegKey, session: u8, io: &mut Io<'_>) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        leg.set_reachable(session, false);
        self.plan(key, io);
    }

    /// Changes the caps on all that a leg receives.
    pub fn cap(&mut self, key: LegKey, change: impl FnOnce(&mut Caps), io: &mut Io<'_>) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        change(&mut leg.caps);
        self.plan(key, io);
    }

    /// Changes what is asked of the slot on m-line `line`.
    pub fn wish(
        &mut self,
        key: LegKey,
        line: usize,
        change: impl FnOnce(&mut SlotWishes),
        io: &mut Io<'_>,
    ) -> Result<(), NotFound> {
        let leg = self.legs.get(key).ok_or(NotFound::Leg)?;
        let slot = leg
            .line(line)
            .map(|line| &line.slot)
            .filter(|slot| slot.is_open())
            .ok_or(NotFound::Slot(line))?;
        let mut wishes = slot.wishes.clone();
        change(&mut wishes);
        if let Some(pin) = wishes.pin.as_ref().filter(|_| wishes.pin != slot.wishes.pin) {
            let fits = |source: &Source| source.id == *pin && self.can_carry(key, slot, source);
            self.sources.values().find(|s| fits(s)).ok_or(NotFound::Source(pin.clone()))?;
        }
        self.legs[key].slot_mut(line).ok_or(NotFound::Slot(line))?.wishes = wishes;
        self.seat(key, io.now);
        self.plan(key, io);
        Ok(())
    }

    /// Mutes or unmutes the source on m-line `line`. A muted source is not forwarded, and gives up
    /// the slots that it is not pinned to.
    pub fn mute(
        &mut self,
        key: LegKey,
        line: usize,
        muted: bool,
        io: &mut Io<'_>,
    ) -> Result<(), NotFound> {
        let leg = self.legs.get(key).ok_or(NotFound::Leg)?;
        let source =
            leg.line(line).and_then(|line| line.source).ok_or(NotFound::OwnSource(line))?;
        if std::mem::replace(&mut self.sources[source].muted, muted) != muted {
            self.set_live(source, None);
            self.stirred_legs.push(key);
            self.reseat_for(source, io);
        }
        Ok(())
    }

    /// Asks a leg for a key frame on each of its encodings.
    pub fn request_key_frames(&mut self, key: LegKey, now: Instant) {
        let sources = self.legs.get(key).into_iter().flat_map(Leg::sources);
        let places = sources.flat_map(|source| self.sources[source].places(source));
        for place in places.collect::<Vec<_>>() {
            self.ask_key_frame(place, Cause::Start, now);
        }
    }

    /// When [`Self::advance`] next has something to do.
    pub fn next_deadline(&self) -> Option<Instant> {
        earliest([self.timers.next(), self.held.first().map(|(until, ..)| *until)])
    }

    /// Does all that is due.
    pub fn advance(&mut self, io: &mut Io<'_>) {
        while let Some(&(_, source, encoding)) = self.held.first().filter(|held| held.0 <= io.now) {
            self.release(source, encoding, io);
        }
        while let Some((at, timer)) = self.timers.pop(io.now) {
            match timer {
                Timer::Source(key) => {
                    if self.sources.get_mut(key).is_some_and(|source| source.alarm.rings(at)) {
                        self.review(key, io);
                    }
                }
                Timer::Mixer => self.tell_mixer(at, io),
                Timer::Pacer(key) => self.pace(key, at, io),
                Timer::Leg(key) => {
                    if self.legs.get_mut(key).is_some_and(|leg| leg.alarm.rings(at)) {
                        self.tend(key, io);
                    }
                }
            }
        }
    }
}
