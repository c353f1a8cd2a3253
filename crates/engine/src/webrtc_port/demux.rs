//! Finds the leg of a datagram: a STUN check by its ufrag, and all else by its ICE candidate pair.

use std::collections::HashMap;
use std::sync::Arc;

use dashmap::DashMap;
use trestle_transport::ice::{self, Pair};
use trestle_wire::sdp::IceCredentials;

/// Nothing tells a worker that another's pair has ended, so its cache is emptied at this size.
const MAX_FOREIGN_PAIRS: usize = 1 << 16;

/// A ufrag starts with its worker's index, in this many hexadecimal digits.
const WORKER_DIGITS: usize = 3;

/// New ICE credentials for a leg on `worker`.
pub fn ice_credentials_for(worker: usize) -> IceCredentials {
    ice::new_credentials(&format!("{worker:0WORKER_DIGITS$x}"))
}

/// The worker that the ufrag in a STUN binding request names. There may be no such worker.
pub fn worker_of_check(datagram: &[u8]) -> Option<usize> {
    usize::from_str_radix(ice::addressee(datagram)?.get(..WORKER_DIGITS)?, 16).ok()
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Owner {
    /// A leg of this worker, by its index.
    Leg(usize),
    /// Some leg of another worker.
    Worker(usize),
}

/// The worker of each UDP pair that has passed a check. All workers share it, and each looks here
/// only for a pair that is new to it.
#[derive(Clone, Default)]
pub(crate) struct PairOwners(Arc<DashMap<Pair, usize>>);

/// Who had a pair before it was claimed, other than the claimant.
pub(crate) struct Displaced {
    pub(crate) worker: Option<usize>,
    pub(crate) leg: Option<usize>,
}

pub(crate) struct Demux {
    worker: usize,
    leg_by_ufrag: HashMap<String, usize>,
    leg_by_pair: HashMap<Pair, usize>,
    /// A cache of `owners`, for the pairs of other workers.
    foreign: HashMap<Pair, usize>,
    owners: PairOwners,
}

impl Demux {
    pub(crate) fn new(worker: usize, owners: PairOwners) -> Self {
        let (leg_by_ufrag, leg_by_pair, foreign) = <_>::default();
        Self { worker, leg_by_ufrag, leg_by_pair, foreign, owners }
    }

    pub(crate) fn add_ufrag(&mut self, ufrag: &str, leg: usize) {
        self.leg_by_ufrag.insert(ufrag.to_owned(), leg);
    }

    pub(crate) fn remove_ufrag(&mut self, ufrag: &str) {
        self.leg_by_ufrag.remove(ufrag);
    }

    pub(crate) fn leg_of_check(&self, datagram: &[u8]) -> Option<usize> {
        self.leg_by_ufrag.get(ice::addressee(datagram)?).copied()
    }

    #[inline]
    pub(crate) fn owner(&mut self, pair: Pair, datagram: &[u8]) -> Option<Owner> {
        if ice::is_stun(datagram) {
            // The check may give the pair to a leg on another worker than before.
            self.foreign.remove(&pair);
            return match worker_of_check(datagram)? {
                worker if worker != self.worker => Some(Owner::Worker(worker)),
                _ => self.leg_of_check(datagram).map(Owner::Leg),
            };
        }
        match self.leg_by_pair.get(&pair) {
            Some(&leg) => Some(Owner::Leg(leg)),
            None => self.foreign_owner(pair).map(Owner::Worker),
        }
    }

    #[inline]
    fn foreign_owner(&mut self, pair: Pair) -> Option<usize> {
        if let Some(&worker) = self.foreign.get(&pair) {
            return Some(worker);
        }
        let worker = self.owners.0.get(&pair).map(|it| *it).filter(|it| *it != self.worker)?;
        if self.foreign.len() == MAX_FOREIGN_PAIRS {
            self.foreign.clear();
        }
        self.foreign.insert(pair, worker);
        Some(worker)
    }

    /// Gives a pair to a leg.
    pub(crate) fn claim(&mut self, pair: Pair, leg: usize) -> Displaced {
        Displaced {
            worker: self.owners.0.insert(pair, self.worker).filter(|old| *old != self.worker),
            leg: self.leg_by_pair.insert(pair, leg).filter(|old| *old != leg),
        }
    }

    /// Takes a pair from the leg that has it, and returns that leg.
    pub(crate) fn release(&mut self, pair: Pair) -> Option<usize> {
        self.owners.0.remove_if(&pair, |_, worker| *worker == self.worker);
        self.leg_by_pair.remove(&pair)
    }
}
