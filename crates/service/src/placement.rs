//! Which worker a leg goes to, and the shards that a conference has for that.
//!
//! A conference stays on one worker while it is small, so that its packets cross no thread. It takes
//! another when each one that it is on has `spread_after` of its legs or is overloaded.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use trestle_conference::{Address, Settings};
use trestle_engine::{Engine, Stopped};

use crate::random;

/// Balances shards and legs over the workers.
pub(crate) struct Placement {
    engine: Arc<Engine>,
    /// For each worker, how many shards and legs it has.
    weights: Vec<Arc<AtomicUsize>>,
    spread_after: usize,
}

impl Placement {
    pub(crate) fn new(engine: Arc<Engine>, spread_after: u32) -> Self {
        let weights = (0..engine.workers()).map(|_| Arc::default()).collect();
        Self { engine, weights, spread_after: spread_after as usize }
    }

    pub(crate) fn worker_for_conference(&self) -> usize {
        self.lightest(0..self.weights.len()).unwrap_or(0)
    }

    /// `None` if no worker has time for another leg of this conference.
    pub(crate) fn worker_for_leg(&self, shards: &Shards) -> Option<usize> {
        let able = || (0..self.weights.len()).filter(|worker| !self.engine.is_overloaded(*worker));
        let legs_on = |worker: &usize| shards.on(*worker).map(|shard| shard.legs);
        let has_space = |worker: &usize| legs_on(worker).is_some_and(|n| n < self.spread_after);
        let shard_on = |worker: &usize| shards.on(*worker).map(|shard| shard.address);
        let spares = |worker: &usize| !self.engine.refuses(*worker, shard_on(worker));
        self.lightest(able().filter(has_space))
            .or_else(|| self.lightest(able().filter(|worker| legs_on(worker).is_none())))
            .or_else(|| self.lightest(able()))
            .or_else(|| self.lightest((0..self.weights.len()).filter(spares)))
    }

    /// An overloaded worker comes last.
    fn lightest(&self, workers: impl Iterator<Item = usize>) -> Option<usize> {
        workers.min_by_key(|&worker| {
            (self.engine.is_overloaded(worker), self.weights[worker].load(Ordering::Relaxed))
        })
    }

    /// The conference's shard on `worker`. If there is none, it is opened and introduced to the others.
    pub(crate) async fn shard_on(
        &self,
        worker: usize,
        shards: &mut Shards,
        conference: &str,
        settings: Settings,
    ) -> Result<Address, Stopped> {
        if let Some(shard) = shards.on(worker) {
            return Ok(shard.address);
        }
        let (id, others) = (conference.to_owned(), shards.addresses());
        let known = others.clone();
        let opened = self.engine.call(worker, move |worker| {
            let new = worker.open_shard(id, settings, random::seed());
            for other in known {
                worker.with_shard(new, |conference, io| conference.meet(new, other, io));
            }
            new
        });
        let new = opened.await?;
        shards.0.push(Shard::new(new, self.weights[worker].clone()));
        for old in others {
            self.engine
                .with_shard(old, move |conference, io| conference.meet(old, new, io))
                .await?;
        }
        Ok(new)
    }
}

/// The part of a conference that one worker runs. It and its legs count in that worker's weight.
struct Shard {
    address: Address,
    legs: usize,
    worker_weight: Arc<AtomicUsize>,
}

impl Shard {
    fn new(address: Address, worker_weight: Arc<AtomicUsize>) -> Self {
        worker_weight.fetch_add(1, Ordering::Relaxed);
        Self { address, legs: 0, worker_weight }
    }

    async fn close(self, engine: &Engine) -> Result<(), Stopped> {
        let address = self.address;
        drop(self);
        engine.call(address.worker, move |worker| worker.close_shard(address)).await
    }
}

impl Drop for Shard {
    fn drop(&mut self) {
        self.worker_weight.fetch_sub(1 + self.legs, Ordering::Relaxed);
    }
}

/// The shards of one conference on this node, at most one on each worker.
#[derive(Default)]
pub(crate) struct Shards(Vec<Shard>);

impl Shards {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn count(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn addresses(&self) -> Vec<Address> {
        self.0.iter().map(|shard| shard.address).collect()
    }

    /// The one with the most legs.
    pub(crate) fn busiest(&self) -> Option<Address> {
        self.0.iter().max_by_key(|shard| shard.legs).map(|shard| shard.address)
    }

    fn on(&self, worker: usize) -> Option<&Shard> {
        self.0.iter().find(|shard| shard.address.worker == worker)
    }

    fn on_mut(&mut self, worker: usize) -> Option<&mut Shard> {
        self.0.iter_mut().find(|shard| shard.address.worker == worker)
    }

    pub(crate) fn leg_joined(&mut self, worker: usize) {
        if let Some(shard) = self.on_mut(worker) {
            shard.legs += 1;
            shard.worker_weight.fetch_add(1, Ordering::Relaxed);
        }
    }

    pub(crate) fn leg_left(&mut self, worker: usize) {
        if let Some(shard) = self.on_mut(worker).filter(|shard| shard.legs > 0) {
            shard.legs -= 1;
            shard.worker_weight.fetch_sub(1, Ordering::Relaxed);
        }
    }

    pub(crate) async fn configure(
        &self,
        engine: &Engine,
        settings: Settings,
    ) -> Result<(), Stopped> {
        for shard in self.addresses() {
            engine
                .with_shard(shard, move |conference, io| conference.configure(settings, io))
                .await?;
        }
        Ok(())
    }

    /// Closes the shards that have no legs, but keeps at least one.
    pub(crate) async fn close_empty(&mut self, engine: &Engine) -> Result<(), Stopped> {
        while self.0.len() > 1
            && let Some(at) = self.0.iter().rposition(|shard| shard.legs == 0)
        {
            let empty = self.0.remove(at);
            let leaving = empty.address;
            for other in self.addresses() {
                engine
                    .with_shard(other, move |conference, io| conference.part(leaving, io))
                    .await?;
            }
            empty.close(engine).await?;
        }
        Ok(())
    }

    pub(crate) async fn close_all(&mut self, engine: &Engine) -> Result<(), Stopped> {
        for shard in std::mem::take(&mut self.0) {
            shard.close(engine).await?;
        }
        Ok(())
    }
}
