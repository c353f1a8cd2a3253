//! Shares out something of which there is a fixed amount. When it runs short, whoever holds most gives
//! way, and not the newcomer.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::oneshot;

/// Who an address is counted as. A household or a phone is given a whole /64 of IPv6.
pub fn network_of(ip: IpAddr) -> IpAddr {
    match ip.to_canonical() {
        IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() & u128::MAX << 64).into(),
        ip => ip,
    }
}

/// Which of its shares a holder gives up.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum GivesUp {
    /// For what should soon be over, where age shows that it never will be.
    Oldest,
    /// For what lasts as long as it is of use.
    Newest,
    /// For what comes in many sizes. Of equals it is the newest.
    Largest,
}

/// Gets `Ok` when its share is taken away, and an error when that is given back.
pub type Eviction = oneshot::Receiver<()>;

/// The shares of holders that are named by a path of keys, such as a conference, a token and an address.
/// Holders are weighed against each other at each step of the path. All paths must be of one length.
#[non_exhaustive]
pub struct Shares<K>(Arc<Mutex<Ledger<K>>>);

/// It is given back when this is dropped.
#[non_exhaustive]
pub struct Share<K: Ord + Clone> {
    ledger: Arc<Mutex<Ledger<K>>>,
    holder: Vec<K>,
    serial: u64,
}

/// An amount that is never taken away, and is given back when this is dropped.
pub(crate) struct Reservation<K> {
    ledger: Arc<Mutex<Ledger<K>>>,
    amount: usize,
}

struct Ledger<K> {
    all: Holder<K>,
    /// What is reserved, and never taken away.
    reserved: usize,
    capacity: usize,
    gives_up: GivesUp,
    last_serial: u64,
}

struct Held {
    amount: usize,
    evict: oneshot::Sender<()>,
}

struct Holder<K> {
    amount: usize,
    within: BTreeMap<K, Holder<K>>,
    by_amount: BTreeSet<(usize, K)>,
    /// Its own, at the end of a path.
    shares: BTreeMap<u64, Held>,
}

fn lock<K>(ledger: &Mutex<Ledger<K>>) -> MutexGuard<'_, Ledger<K>> {
    ledger.lock().unwrap_or_else(PoisonError::into_inner)
}

impl<K: Ord + Clone> Shares<K> {
    /// None of `capacity` is held yet.
    pub fn new(capacity: usize, gives_up: GivesUp) -> Self {
        Self(Arc::new(Mutex::new(Ledger {
            all: Holder::new(),
            reserved: 0,
            capacity,
            gives_up,
            last_serial: 0,
        })))
    }

    /// Gives `holder` an `amount`, or the whole if that is less, at the cost of those that would still hold
    /// no less than it. `None` if there are none.
    pub fn claim(&self, holder: Vec<K>, amount: usize) -> Option<(Share<K>, Eviction)> {
        let ledger = &mut *lock(&self.0);
        let amount = amount.min(ledger.capacity).max(1);
        while !ledger.has_room(amount) {
            let victim = ledger.all.greater_than(&holder, amount)?;
            ledger.take_from(&victim);
        }
        ledger.last_serial += 1;
        let (serial, (evict, eviction)) = (ledger.last_serial, oneshot::channel());
        ledger.all.change(&holder, |shares| {
            shares.insert(serial, Held { amount, evict });
            amount as isize
        });
        Some((Share { ledger: self.0.clone(), holder, serial }, eviction))
    }

    /// Whether so much is free, or anyone holds enough to give way to `holder`.
    pub fn may_claim(&self, holder: &[K], amount: usize) -> bool {
        self.has_room(amount) || self.yields_to(holder, amount)
    }

    /// Whether so much is free.
    pub(crate) fn has_room(&self, amount: usize) -> bool {
        let ledger = lock(&self.0);
        ledger.has_room(amount.min(ledger.capacity).max(1))
    }

    /// Whether anyone holds enough to give way to `holder`.
    pub(crate) fn yields_to(&self, holder: &[K], amount: usize) -> bool {
        lock(&self.0).all.greater_than(holder, amount).is_some()
    }

    /// Whether anyone holds a share that could be taken away.
    pub(crate) fn has_shares(&self) -> bool {
        lock(&self.0).all.amount > 0
    }

    /// Sets an amount aside at the cost of whoever holds most, and beyond the capacity if nobody does.
    pub(crate) fn reserve(&self, amount: usize) -> Reservation<K> {
        let mut ledger = lock(&self.0);
        ledger.reserved += amount;
        ledger.shrink_to_capacity();
        Reservation { ledger: self.0.clone(), amount }
    }

    /// How much is held and reserved.
    pub(crate) fn used(&self) -> usize {
        let ledger = lock(&self.0);
        ledger.all.amount + ledger.reserved
    }
}

impl<K: Ord + Clone> Ledger<K> {
    fn has_room(&self, amount: usize) -> bool {
        self.all.amount + self.reserved + amount <= self.capacity
    }

    fn take_from(&mut self, victim: &[K]) {
        let gives_up = self.gives_up;
        self.all.change(victim, |shares| {
            let serial = match gives_up {
                GivesUp::Oldest => shares.first_key_value(),
                GivesUp::Newest => shares.last_key_value(),
                GivesUp::Largest => shares.iter().max_by_key(|(_, held)| held.amount),
            };
            let given = serial.map(|(serial, _)| *serial).and_then(|it| shares.remove(&it));
            given.map_or(0, |held| {
                _ = held.evict.send(());
                -(held.amount as isize)
            })
        });
    }

    fn shrink_to_capacity(&mut self) {
        while !self.has_room(0) && self.all.amount > 0 {
            self.take_from(&self.all.greatest());
        }
    }
}

impl<K: Ord + Clone> Share<K> {
    /// Makes it at least `amount`. If that is too much, whoever then holds most gives way, perhaps by this.
    pub fn grow_to(&self, amount: usize) {
        let mut ledger = lock(&self.ledger);
        ledger.all.change(&self.holder, |shares| {
            shares.get_mut(&self.serial).map_or(0, |held| {
                let more = amount.saturating_sub(held.amount);
                held.amount += more;
                more as isize
            })
        });
        ledger.shrink_to_capacity();
    }

    /// Whether it has not been taken away.
    pub(crate) fn is_held(&self) -> bool {
        let ledger = lock(&self.ledger);
        let own = self.holder.iter().try_fold(&ledger.all, |holder, key| holder.within.get(key));
        own.is_some_and(|own| own.shares.contains_key(&self.serial))
    }
}

impl<K: Ord + Clone> Reservation<K> {
    /// Makes it at least `amount`, at the cost of whoever holds most.
    pub(crate) fn grow_to(&mut self, amount: usize) {
        let (mut ledger, more) = (lock(&self.ledger), amount.saturating_sub(self.amount));
        self.amount += more;
        ledger.reserved += more;
        ledger.shrink_to_capacity();
    }
}

impl<K> Drop for Reservation<K> {
    fn drop(&mut self) {
        lock(&self.ledger).reserved -= self.amount;
    }
}

impl<K: Ord + Clone> Drop for Share<K> {
    fn drop(&mut self) {
        lock(&self.ledger).all.change(&self.holder, |shares| {
            shares.remove(&self.serial).map_or(0, |held| -(held.amount as isize))
        });
    }
}

impl<K: Ord + Clone> Holder<K> {
    fn new() -> Self {
        let (within, by_amount, shares) = <_>::default();
        Self { amount: 0, within, by_amount, shares }
    }

    /// Changes the shares at the end of a path. `change` says by how much, which is returned.
    fn change(
        &mut self,
        path: &[K],
        change: impl FnOnce(&mut BTreeMap<u64, Held>) -> isize,
    ) -> isize {
        let by = match path.split_first() {
            None => change(&mut self.shares),
            Some((key, rest)) => {
                let holder = self.within.entry(key.clone()).or_insert_with(Self::new);
                self.by_amount.remove(&(holder.amount, key.clone()));
                let by = holder.change(rest, change);
                match holder.amount {
                    0 => _ = self.within.remove(key),
                    amount => _ = self.by_amount.insert((amount, key.clone())),
                }
                by
            }
        };
        self.amount = self.amount.saturating_add_signed(by);
        by
    }

    /// The path of whoever holds most, at the first step where that is more than `path` would with `more`.
    fn greater_than(&self, path: &[K], more: usize) -> Option<Vec<K>> {
        let ((key, rest), (most, _)) = (path.split_first()?, self.by_amount.last()?);
        let own = self.within.get(key);
        if *most > own.map_or(0, |own| own.amount) + more {
            return Some(self.greatest());
        }
        Some([vec![key.clone()], own?.greater_than(rest, more)?].concat())
    }

    fn greatest(&self) -> Vec<K> {
        let step =
            |(_, key): &(usize, K)| [vec![key.clone()], self.within[key].greatest()].concat();
        self.by_amount.last().map(step).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Claimed = Vec<(Share<char>, Eviction)>;

    fn claim(shares: &Shares<char>, holder: &str, times: usize) -> Claimed {
        (0..times).filter_map(|_| shares.claim(holder.chars().collect(), 1)).collect()
    }

    fn evicted(claimed: &mut Claimed) -> Vec<usize> {
        (0..claimed.len()).filter(|at| claimed[*at].1.try_recv().is_ok()).collect()
    }

    #[test]
    fn one_holder_may_have_all_until_another_comes_and_then_keeps_half() {
        for (gives_up, lost) in [(GivesUp::Oldest, [0, 1, 2]), (GivesUp::Newest, [3, 4, 5])] {
            let shares = Shares::new(6, gives_up);
            let mut first = claim(&shares, "a", 10);
            let mut second = claim(&shares, "b", 10);
            assert_eq!((first.len(), second.len()), (6, 3));
            assert!(claim(&shares, "a", 10).is_empty() && evicted(&mut second).is_empty());
            assert_eq!(evicted(&mut first), lost);

            drop((first, second));
            let all = &lock(&shares.0).all;
            assert!(all.amount == 0 && all.within.is_empty() && all.by_amount.is_empty());
        }
    }

    #[test]
    fn many_addresses_gain_a_token_nothing_and_many_tokens_a_conference() {
        let shares = Shares::new(8, GivesUp::Oldest);
        let mut crowd: Claimed =
            ('1'..='8').flat_map(|n| claim(&shares, &format!("ax{n}"), 1)).collect();
        let other_conference = claim(&shares, "by1", 9);
        let other_token = claim(&shares, "ay1", 9);
        assert_eq!(
            (other_conference.len(), other_token.len(), evicted(&mut crowd).len()),
            (4, 2, 6)
        );
    }

    #[test]
    fn a_large_share_counts_for_its_amount() {
        let shares = Shares::new(10, GivesUp::Oldest);
        let mut large: Claimed = (0..3).filter_map(|_| shares.claim(vec!['a'], 5)).collect();
        let small = claim(&shares, "b", 9);
        assert_eq!((large.len(), small.len(), evicted(&mut large)), (2, 5, vec![0]));
    }

    #[test]
    fn a_share_that_grows_costs_whoever_then_holds_most_and_a_reservation_is_never_taken() {
        let shares = Shares::new(10, GivesUp::Largest);
        let (mut first, mut second) = (claim(&shares, "a", 3), claim(&shares, "b", 4));
        let reserved = shares.reserve(2);
        first[0].0.grow_to(5);
        assert_eq!((evicted(&mut first), evicted(&mut second)), (vec![0], vec![]));
        assert!(!first[0].0.is_held() && first[1].0.is_held());

        let more = shares.reserve(9);
        assert!(claim(&shares, "c", 1).is_empty() && !shares.has_shares());
        drop((reserved, more));
        assert_eq!(shares.used(), 0);
    }

    #[test]
    fn ipv6_is_counted_by_its_64_and_mapped_ipv4_as_itself() {
        let network = |ip: &str| network_of(ip.parse().unwrap()).to_string();
        assert_eq!(network("2001:db8:1:2:3:4:5:6"), "2001:db8:1:2::");
        assert_eq!(network("::ffff:192.0.2.7"), "192.0.2.7");
    }
}
