//! Those who wait to be admitted to a locked conference.
//!
//! A newcomer is held by the node that it has asked, for as long as it keeps its request or its call open.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;
use tokio::sync::oneshot::error::TryRecvError;
use trestle_conference::view::SipView;

use crate::clock::since_epoch;
use crate::error::Error;
use crate::events::{Newcomer, WaitingState};
use crate::random;
use crate::shares::{Eviction, GivesUp, Share, Shares};
use crate::tokens::Proof;

/// On one node. It is more than a host can look through.
const MAX_WAITING: usize = 200;

/// A node repeats its list this often, for the nodes that have only just got a host.
const REPEAT: Duration = Duration::from_secs(2);

/// Whoever has not been heard of for this long has gone with their node.
const FORGET: Duration = Duration::from_secs(7);

const MAX_REMEMBERED_CALLERS: usize = 1000;

/// Gets `true` when a newcomer is admitted, `false` when it is declined, and an error if it has to ask again.
/// Dropping it withdraws.
pub type Verdict = oneshot::Receiver<bool>;

/// What hosts are to be told.
pub(crate) type News = (Newcomer, WaitingState);

struct Waiter {
    newcomer: Newcomer,
    /// `None` for a SIP caller.
    proof: Option<Proof>,
    verdict: oneshot::Sender<bool>,
    eviction: Eviction,
    _share: Share<String>,
}

pub(crate) struct WaitingRoom {
    local: HashMap<String, Waiter>,
    /// Those of other nodes, each with when it was last heard of.
    remote: HashMap<String, (Newcomer, Instant)>,
    places: Shares<String>,
    repeated: Instant,
    /// Since when this node has listened for those of the others, in order to end the conference.
    listened: Option<Instant>,
    /// The SIP callers that have left since it was locked. They have no ticket to show.
    callers: VecDeque<String>,
}

/// A caller is known by its address and its host. All who withhold their number share one address.
fn name_of(party: &SipView) -> Option<String> {
    let (host, _port) = party.source.rsplit_once(':')?;
    let address = party.address.to_ascii_lowercase();
    let is_withheld =
        ["anonymous", "unknown", "restricted"].iter().any(|word| address.contains(word));
    (!address.is_empty() && !is_withheld).then(|| format!("{address} {host}"))
}

impl WaitingRoom {
    pub(crate) fn new() -> Self {
        let (local, remote, callers) = <_>::default();
        let places = Shares::new(MAX_WAITING, GivesUp::Newest);
        Self { local, remote, places, repeated: Instant::now(), listened: None, callers }
    }

    /// `holder` is the token and the address by which places are shared out.
    pub(crate) fn enter(
        &mut self,
        name: Option<String>,
        proof: Option<Proof>,
        holder: Vec<String>,
    ) -> Result<(Newcomer, Verdict), Error> {
        let is_full =
            || Error::Limited("too many are waiting to be admitted; try again later".into());
        let (_share, eviction) = self.places.claim(holder, 1).ok_or_else(is_full)?;
        let id = format!("{:013x}{}", since_epoch().as_micros(), random::hex::<4>());
        let (newcomer, (verdict, awaited)) =
            (Newcomer { id: id.clone(), name, sip: proof.is_none() }, oneshot::channel());
        self.local
            .insert(id, Waiter { newcomer: newcomer.clone(), proof, verdict, eviction, _share });
        Ok((newcomer, awaited))
    }

    /// `None` unless it waits on this node.
    pub(crate) fn decide(&mut self, id: &str, admit: bool) -> Option<News> {
        let Waiter { newcomer, verdict, .. } = self.local.remove(id)?;
        let decided = if admit { WaitingState::Admitted } else { WaitingState::Declined };
        Some((newcomer, verdict.send(admit).map_or(WaitingState::Gone, |()| decided)))
    }

    /// Admits all who wait on this node.
    pub(crate) fn unlock(&mut self) -> Vec<News> {
        self.callers.clear();
        self.local().iter().filter_map(|newcomer| self.decide(&newcomer.id, true)).collect()
    }

    pub(crate) fn local(&self) -> Vec<Newcomer> {
        self.local.values().map(|waiter| waiter.newcomer.clone()).collect()
    }

    /// On all nodes, in the order of arrival.
    pub(crate) fn all(&self) -> Vec<Newcomer> {
        let mut all = self.local();
        all.extend(self.remote.values().map(|(newcomer, _)| newcomer.clone()));
        all.sort_by(|a, b| a.id.cmp(&b.id));
        all
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.local.is_empty() && self.remote.is_empty()
    }

    /// For a node that has only now begun to follow the conference: whether it has been asking for long enough
    /// to have heard of anyone who waits elsewhere.
    pub(crate) fn has_stayed_empty(&mut self, now: Instant) -> bool {
        let since =
            *self.listened.insert(self.listened.filter(|at| now < *at + FORGET).unwrap_or(now));
        self.is_empty() && now >= since + 2 * REPEAT
    }

    /// Removes those on this node who have withdrawn, have had to give way, or have no valid token any more.
    pub(crate) fn take_gone(&mut self, is_valid: impl Fn(&str) -> bool) -> Vec<News> {
        let gone = self.local.extract_if(|_, waiter| {
            waiter.verdict.is_closed()
                || waiter.eviction.try_recv() != Err(TryRecvError::Empty)
                || waiter.proof.as_ref().is_some_and(|proof| !is_valid(proof.token()))
        });
        gone.map(|(_, waiter)| (waiter.newcomer, WaitingState::Gone)).collect()
    }

    /// Those on this node, if it is time to tell the other nodes again.
    pub(crate) fn take_repeats(&mut self, now: Instant) -> Vec<Newcomer> {
        if now < self.repeated + REPEAT {
            return Vec::new();
        }
        self.repeated = now;
        self.local()
    }

    /// Takes what another node says. Returns whether it is news.
    pub(crate) fn hear(&mut self, (newcomer, state): News, now: Instant) -> bool {
        match state {
            WaitingState::Waiting => {
                self.remote.insert(newcomer.id.clone(), (newcomer, now)).is_none()
            }
            _ => self.remote.remove(&newcomer.id).is_some(),
        }
    }

    /// Removes those whom their node no longer repeats.
    pub(crate) fn take_lost(&mut self, now: Instant) -> Vec<News> {
        let lost = self.remote.extract_if(|_, (_, heard)| now >= *heard + FORGET);
        lost.map(|(_, (newcomer, _))| (newcomer, WaitingState::Gone)).collect()
    }

    /// Lets a caller that was in call again without waiting, once.
    pub(crate) fn remember(&mut self, party: &SipView) {
        self.callers.extend(name_of(party));
        if self.callers.len() > MAX_REMEMBERED_CALLERS {
            self.callers.pop_front();
        }
    }

    pub(crate) fn forget(&mut self, party: &SipView) {
        while self.take_remembered(party) {}
    }

    pub(crate) fn take_remembered(&mut self, party: &SipView) -> bool {
        let at = name_of(party).and_then(|name| self.callers.iter().position(|it| *it == name));
        at.and_then(|at| self.callers.remove(at)).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_address_that_fills_the_room_gives_way_to_another() {
        let mut room = WaitingRoom::new();
        let mut enter =
            |address: &str| room.enter(None, None, vec!["token".into(), address.into()]);
        let crowd = Vec::from_iter((0..300).filter_map(|_| enter("crowd").ok()));
        let (other, mut verdict) = enter("other").unwrap();
        assert_eq!((crowd.len(), room.take_gone(|_| true).len()), (MAX_WAITING, 1));
        drop(crowd);
        assert_eq!(room.take_gone(|_| true).len(), MAX_WAITING - 1);
        assert_eq!(
            (room.unlock(), verdict.try_recv()),
            (vec![(other, WaitingState::Admitted)], Ok(true))
        );
    }

    #[test]
    fn a_newcomer_of_another_node_is_news_once_and_goes_when_it_is_no_longer_repeated() {
        let (mut room, start) = (WaitingRoom::new(), Instant::now());
        let news = (Newcomer { id: "1".into(), name: None, sip: true }, WaitingState::Waiting);
        assert!(room.hear(news.clone(), start) && !room.hear(news, start + REPEAT));
        assert!(room.take_lost(start + FORGET).is_empty() && room.all().len() == 1);
        assert!(room.take_lost(start + REPEAT + FORGET).len() == 1 && room.all().is_empty());
    }
}
