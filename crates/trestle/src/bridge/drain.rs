//! Taking a bridge out of service: it refuses new legs, and lets the calls that it has run on for a while.

use std::sync::{MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use trestle_conference::Exit;

use super::legs::LegRecord;
use super::{Bridge, Error};

/// How often a bridge that is stopping looks whether its last leg has left.
const LOOK_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Drain {
    /// When the legs are ended.
    legs_end: Option<Instant>,
    /// When the process ends.
    process_ends: Option<Instant>,
}

impl Drain {
    fn deadline(self) -> Option<Instant> {
        self.legs_end.into_iter().chain(self.process_ends).min()
    }
}

impl Bridge {
    fn drain_state(&self) -> MutexGuard<'_, Drain> {
        self.drain.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// How long calls may still run. `None` if the bridge is not draining.
    pub(crate) fn draining(&self) -> Option<Duration> {
        Some(self.drain_state().deadline()?.saturating_duration_since(Instant::now()))
    }

    /// Begins to drain, or moves the deadline.
    pub(crate) fn drain(&self, within: Option<Duration>) {
        let within = within.unwrap_or(self.limits.drain_timeout);
        self.drain_state().legs_end = Some(Instant::now() + within);
        self.metrics.draining.set(1);
        tracing::info!(seconds = within.as_secs(), "draining");
    }

    pub(crate) fn cancel_drain(&self) -> Result<(), Error> {
        let mut drain = self.drain_state();
        if drain.process_ends.is_some() {
            return Err(Error::Conflict(
                "the bridge was told to stop, which cannot be undone".into(),
            ));
        }
        if drain.legs_end.take().is_some() {
            self.metrics.draining.set(0);
            tracing::info!("no longer draining");
        }
        Ok(())
    }

    /// Drains for `drain_timeout`, or until no leg is left.
    pub(crate) async fn drain_to_stop(&self) {
        let deadline = Instant::now() + self.limits.drain_timeout;
        self.drain_state().process_ends = Some(deadline);
        self.metrics.draining.set(1);
        tracing::info!(
            seconds = self.limits.drain_timeout.as_secs(),
            "draining, and then stopping"
        );
        while self.metrics.legs.get() > 0 && Instant::now() < deadline {
            tokio::time::sleep(LOOK_INTERVAL).await;
        }
    }

    pub(super) async fn finish_drain(&self) {
        if self.drain_state().legs_end.is_some_and(|deadline| deadline <= Instant::now()) {
            self.end_legs(|_| true).await;
        }
    }

    /// Says goodbye to each leg that will not be there after a restart.
    pub(crate) async fn close(&self) {
        self.drain_state().process_ends = Some(Instant::now());
        if self.store.is_kept() || self.cluster.is_some() {
            self.end_legs(|record| record.saved.is_none()).await;
            _ = self.store.commit([]).await;
        } else {
            for conference in self.all_conferences() {
                _ = self.delete_conference(&conference.id, Exit::Shutdown).await;
            }
        }
        if let Some(cluster) = &self.cluster {
            cluster.leave().await;
        }
        self.webhooks.finish().await;
    }

    async fn end_legs(&self, which: fn(&LegRecord) -> bool) {
        for conference in self.all_conferences() {
            if let Ok(mut state) = conference.lock().await {
                _ = self.remove_legs(&conference, &mut state, which, Exit::Shutdown).await;
            }
        }
    }
}
