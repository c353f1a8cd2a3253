//! A call's way into its conference, and what it acts on once it is in.

use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};
use trestle_conference::{Bookmark, Exit};
use trestle_service::{Entry, Signal};

use super::{End, SipCall, Step};
use crate::context::LOG;
use crate::lobby::{self, Lobby, Verdict};
use crate::metrics::Outcome;

/// `*` and then this key mutes and unmutes, as in other conference services.
const MUTE_KEY: char = '6';
const AFTER_STAR: Duration = Duration::from_secs(3);

/// Everyone is told of each change of the floor, so a device gets at most five in a second.
const BETWEEN_FLOOR_CHANGES: Duration = Duration::from_millis(200);

pub(super) enum Stage {
    /// Its ACK has yet to show that the caller is where it says.
    Unconfirmed {
        /// What its URI had. It is not tried before then, so that a forger spends nobody's guesses.
        passcode: Option<String>,
    },
    Lobby(Box<Lobby>),
    /// It needs no passcode, or has given it. The conference may still be locked.
    Cleared(Option<Box<Lobby>>),
    /// It enters as soon as no offer is open, and its sound goes on from the lobby's.
    Admitted(Option<Bookmark>),
    Joined(mpsc::Receiver<Signal>),
}

pub(super) enum Happened {
    InLobby(lobby::Happened),
    Signal(Signal),
    Left,
}

impl Stage {
    pub(super) fn is_confirmed(&self) -> bool {
        !matches!(self, Self::Unconfirmed { .. })
    }

    pub(super) async fn next(&mut self) -> Happened {
        match self {
            Self::Lobby(lobby) => Happened::InLobby(lobby.next().await),
            Self::Joined(signals) => signals.recv().await.map_or(Happened::Left, Happened::Signal),
            _ => std::future::pending().await,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum KeySource {
    Rtp,
    Info,
}

#[derive(Default)]
pub(super) struct Keypad {
    last: Option<(char, KeySource, Instant)>,
}

impl Keypad {
    /// Some phones send each key in both ways, within this time.
    const ECHO: Duration = Duration::from_secs(1);

    /// `None` for the echo of the last key. Otherwise, whether it follows a `*`.
    fn press(&mut self, key: char, source: KeySource, now: Instant) -> Option<bool> {
        if self.last.is_some_and(|(_, first, at)| first != source && now < at + Self::ECHO) {
            return None;
        }
        let last = self.last.replace((key, source, now));
        Some(last.is_some_and(|(last, _, at)| last == '*' && now < at + AFTER_STAR))
    }
}

impl SipCall {
    /// Takes the first ACK. Returns whether it was that.
    pub(super) fn confirm(&mut self) -> Result<bool, End> {
        let Stage::Unconfirmed { passcode: given } = &mut self.stage else { return Ok(false) };
        let (given, conference, host) =
            (given.take(), self.media.conference(), self.media.content.caller().host);
        let is_right = |passcode| {
            given.is_some_and(|given| {
                self.context.guesses.check(conference.id(), host, passcode, &given)
            })
        };
        let is_cleared = conference.dial_in().passcode.is_none_or(is_right);
        (self.stage, self.dismissal) = (Stage::Cleared(None), None);
        if !is_cleared {
            self.stage = Stage::Lobby(self.open_lobby()?);
        }
        Ok(true)
    }

    fn open_lobby(&mut self) -> Result<Box<Lobby>, End> {
        let (conference, host) = (self.media.conference().id(), self.media.content.caller().host);
        let claim = self.context.claim_waiting(conference, host, self.media.pairs);
        let (share, eviction) =
            claim.ok_or(End::hang_up(Exit::Deleted, "too many callers wait"))?;
        (self.waiting, self.dismissal) = (Some(share), Some(eviction));
        Ok(Lobby::new(self.media.call.audio_port()).into())
    }

    async fn wait_if_locked(&mut self) -> Step {
        let Stage::Cleared(lobby) = &mut self.stage else { return Ok(()) };
        let lobby = lobby.take();
        self.stage = match self.media.call.wait_if_locked(&self.party).await? {
            Some(verdict) => {
                let mut lobby = lobby.map_or_else(|| self.open_lobby(), Ok)?;
                lobby.wait_for_host(verdict);
                Stage::Lobby(lobby)
            }
            None => Stage::Admitted(lobby.map(|lobby| lobby.close())),
        };
        Ok(())
    }

    pub(super) async fn enter_if_admitted(&mut self) -> Step {
        self.wait_if_locked().await?;
        let (Stage::Admitted(waited), false) = (&self.stage, self.is_offering) else {
            return Ok(());
        };
        if !self.party.dialled && !self.media.conference().dial_in().open {
            return Err(End::HangUp(Exit::Deleted, Outcome::NotFound, "ended".into()));
        }
        let mut entry = Entry::default();
        (entry.party, entry.dialog, entry.waited) = (self.party.clone(), self.saved(), *waited);
        self.media.claim_ports(&self.context)?;
        self.stage = Stage::Joined(self.media.call.enter(entry).await?);
        if self.waiting.take().is_some() {
            self.dismissal = None;
        }
        self.govern_slides().await;
        let (party, call) = (&self.party, &self.media.call);
        self.context.metrics.count_call(party.dialled, &party.transport, Outcome::Joined);
        let (conference, leg) = (call.conference().id(), call.id());
        tracing::info!(target: LOG, conference, leg, source = party.source, transport = party.transport, "call joined");
        Ok(())
    }

    pub(super) async fn on_stage(&mut self, happened: Happened) -> Step {
        match happened {
            Happened::InLobby(lobby::Happened::Key(key)) | Happened::Signal(Signal::Key(key)) => {
                self.on_key(key, KeySource::Rtp).await;
            }
            Happened::InLobby(lobby::Happened::Decided(Verdict::Right)) => self.leave_lobby(),
            Happened::InLobby(lobby::Happened::Decided(_)) => {
                let (outcome, why) = match &self.stage {
                    Stage::Lobby(lobby) if lobby.wants_passcode() => {
                        (Outcome::Passcode, "no valid passcode")
                    }
                    _ => (Outcome::NotAdmitted, "no host has admitted the call"),
                };
                return Err(End::HangUp(Exit::Deleted, outcome, why.into()));
            }
            Happened::Signal(Signal::KeyFrame) => self.ask_for_key_frame(),
            Happened::Signal(Signal::Reoffer) => self.reoffers.on_misfit(Instant::now()),
            Happened::Signal(Signal::Slides(are_shown)) => {
                self.media.content.set_others_presenting(are_shown)
            }
            Happened::Signal(_) => {}
            Happened::Left => return Err(End::hang_up(Exit::Deleted, "ended")),
        }
        Ok(())
    }

    fn leave_lobby(&mut self) {
        if let Stage::Lobby(lobby) = std::mem::replace(&mut self.stage, Stage::Admitted(None)) {
            self.stage = match lobby.wants_passcode() {
                true => Stage::Cleared(Some(lobby)),
                false => Stage::Admitted(Some(lobby.close())),
            };
        }
    }

    pub(super) async fn on_key(&mut self, key: char, source: KeySource) {
        let Some(follows_star) = self.keypad.press(key, source, Instant::now()) else { return };
        let conference = self.media.conference();
        match (&mut self.stage, conference.dial_in().passcode) {
            (Stage::Lobby(lobby), _) if !lobby.wants_passcode() => {}
            (Stage::Lobby(lobby), Some(passcode)) => {
                let (guesses, host) = (&self.context.guesses, self.media.content.caller().host);
                lobby.press(key, String::from(passcode).len(), |given| {
                    guesses.check(conference.id(), host, passcode, given)
                });
            }
            (Stage::Lobby(_), None) => self.leave_lobby(),
            // It fails if the mute is locked.
            (Stage::Joined(_), _) if follows_star && key == MUTE_KEY => {
                _ = self.media.call.toggle_mute().await
            }
            _ => {}
        }
    }

    /// Slides are muted without the floor. So they go from the others' screens at once, and not when they are
    /// found to have stopped.
    pub(super) async fn govern_slides(&mut self) {
        let (call, wanted) = (&self.media.call, self.media.content.silenced_line());
        if !matches!(self.stage, Stage::Joined(_)) || wanted == self.muted_slides {
            return;
        }
        // Either fails if the device does not send on that m-line. A host may have locked the mute, too.
        if let Some(line) = self.muted_slides.take() {
            _ = call.set_muted(line, false).await;
        }
        if let Some(line) = wanted {
            self.muted_slides = call.set_muted(line, true).await.ok().and(wanted);
        }
    }

    pub(super) async fn on_floor(&mut self) -> Step {
        self.govern_slides().await;
        self.save().await;
        sleep(BETWEEN_FLOOR_CHANGES).await;
        Ok(())
    }
}
