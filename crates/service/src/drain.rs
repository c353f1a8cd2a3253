//! Taking a bridge out of service: it refuses new legs, and lets its calls run on until a deadline.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use prometheus::IntGauge;
use trestle_engine::Registry;

use crate::error::Error;
use crate::log;

#[derive(Default)]
struct Deadlines {
    /// Set by an operator, who may cancel it. The legs end then, and the process runs on.
    legs_end: Option<Instant>,
    /// Set by a signal, for good.
    process_ends: Option<Instant>,
}

pub(crate) struct Drain {
    deadlines: Mutex<Deadlines>,
    timeout: Duration,
    gauge: IntGauge,
}

impl Drain {
    pub(crate) fn new(timeout: Duration, registry: &Registry) -> Self {
        let gauge = registry.gauge("draining", "1 while the bridge is being taken out of service.");
        Self { deadlines: Mutex::default(), timeout, gauge }
    }

    /// `None` if the bridge is not draining.
    pub(crate) fn time_left(&self) -> Option<Duration> {
        let Deadlines { legs_end, process_ends } = *self.deadlines();
        let deadline = legs_end.into_iter().chain(process_ends).min()?;
        Some(deadline.saturating_duration_since(Instant::now()))
    }

    pub(crate) fn is_active(&self) -> bool {
        self.time_left().is_some()
    }

    /// Whether the deadline of an operator's drain has passed.
    pub(crate) fn legs_must_end(&self) -> bool {
        self.deadlines().legs_end.is_some_and(|deadline| deadline <= Instant::now())
    }

    /// Begins an operator's drain, or moves its deadline.
    pub(crate) fn start(&self, within: Option<Duration>) {
        let within = within.unwrap_or(self.timeout);
        self.deadlines().legs_end = Some(Instant::now() + within);
        self.gauge.set(1);
        tracing::info!(target: log::DRAIN, seconds = within.as_secs(), "draining");
    }

    pub(crate) fn cancel(&self) -> Result<(), Error> {
        let mut deadlines = self.deadlines();
        if deadlines.process_ends.is_some() {
            let why = "the bridge was told to stop, which cannot be undone";
            return Err(Error::Conflict(why.into()));
        }
        if deadlines.legs_end.take().is_some() {
            self.gauge.set(0);
            tracing::info!(target: log::DRAIN, "no longer draining");
        }
        Ok(())
    }

    /// Begins the drain before the process ends, and returns its deadline.
    pub(crate) fn start_stopping(&self) -> Instant {
        let (deadline, seconds) = (Instant::now() + self.timeout, self.timeout.as_secs());
        self.deadlines().process_ends = Some(deadline);
        self.gauge.set(1);
        tracing::info!(target: log::DRAIN, seconds, "draining, and then stopping");
        deadline
    }

    pub(crate) fn stop_now(&self) {
        self.deadlines().process_ends = Some(Instant::now());
    }

    fn deadlines(&self) -> MutexGuard<'_, Deadlines> {
        self.deadlines.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
