//! The ports of calls that have had their 200 and sent no ACK.
//!
//! Their addresses may be forged, so they give way only to each other. An honest one is here for a round trip.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::Instant;
use trestle_service::shares::{Eviction, network_of};

/// Time for a round trip and for the 200 to be sent again.
const GRACE: Duration = Duration::from_secs(1);

pub(crate) struct Unconfirmed {
    capacity: usize,
    /// The oldest first.
    calls: Mutex<Vec<Entry>>,
}

struct Entry {
    network: IpAddr,
    pairs: usize,
    since: Instant,
    evict: oneshot::Sender<()>,
}

impl Unconfirmed {
    pub(crate) fn new(pairs: usize) -> Self {
        Self { capacity: pairs, calls: Mutex::default() }
    }

    /// Makes room at the cost of the oldest call. While all are young, a host that holds over half gives way
    /// first, and gets `None` itself. The room is free again when the result is dropped.
    pub(crate) fn claim(&self, host: IpAddr, pairs: usize) -> Option<Eviction> {
        let mut calls = self.calls.lock().unwrap_or_else(PoisonError::into_inner);
        let (network, pairs, now) = (network_of(host), pairs.max(1), Instant::now());
        calls.retain(|call| !call.evict.is_closed());
        while calls.iter().map(|call| call.pairs).sum::<usize>() + pairs > self.capacity {
            let mut held = HashMap::<IpAddr, usize>::new();
            calls.iter().for_each(|call| *held.entry(call.network).or_default() += call.pairs);
            let is_overdue = now >= calls.first()?.since + GRACE;
            let is_greedy = |call: &Entry| !is_overdue && 2 * held[&call.network] > self.capacity;
            let greedy = calls.iter().position(is_greedy);
            if greedy.is_some_and(|at| calls[at].network == network) {
                return None;
            }
            let victim = greedy.unwrap_or(0);
            _ = calls.remove(victim).evict.send(());
        }
        let (evict, eviction) = oneshot::channel();
        calls.push(Entry { network, pairs, since: now, evict });
        Some(eviction)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn forged_calls_keep_no_newcomer_out() {
        let pool = Unconfirmed::new(8);
        let claim = |host: u8| pool.claim([192, 0, 2, host].into(), 2);
        let evicted = |calls: &mut [Eviction]| {
            Vec::from_iter(calls.iter_mut().map(|call| call.try_recv().is_ok()))
        };
        let mut calls = [4, 3, 2, 1, 9].map(|host| claim(host).unwrap());
        assert_eq!(evicted(&mut calls), [true, false, false, false, false]);
        drop(calls);

        let mut calls = [1, 2, 2, 2].map(|host| claim(host).unwrap());
        assert!(claim(2).is_none());
        let _other = claim(3).unwrap();
        assert_eq!(evicted(&mut calls), [false, true, false, false]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_call_with_many_ports_outlasts_older_ones_with_few() {
        let pool = Unconfirmed::new(16);
        let claim = |host: u8, pairs| pool.claim([192, 0, 2, host].into(), pairs).unwrap();
        let _earlier = Vec::from_iter((0..16).map(|host| claim(host, 1)));
        tokio::time::advance(GRACE).await;
        let mut honest = claim(99, 4);
        let _later = Vec::from_iter((20..32).map(|host| claim(host, 1)));
        assert!(honest.try_recv().is_err());
    }
}
