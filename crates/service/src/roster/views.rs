//! Reads the state and statistics of many legs from their workers.

use std::time::Instant;

use trestle_conference::{Conference, LegKey};
use trestle_engine::{Engine, LegRef, Stopped, Worker};

/// The legs that one command reads, so that a long list holds media up for no more than a moment.
const LEGS_AT_ONCE: usize = 32;

/// What `read` gives for each leg, by its id. Legs that have left are left out.
pub(crate) async fn read_all<T: Send + 'static>(
    engine: &Engine,
    mut legs: Vec<(String, LegRef)>,
    read: fn(&Conference, LegKey, Instant) -> Option<T>,
) -> Result<Vec<(String, T)>, Stopped> {
    legs.sort_unstable_by_key(|(_, leg)| leg.worker());
    let by_worker = legs.chunk_by(|(_, a), (_, b)| a.worker() == b.worker());
    let commands: Vec<_> =
        by_worker.flat_map(|all| all.chunks(LEGS_AT_ONCE)).map(Vec::from).collect();
    let mut all = Vec::with_capacity(legs.len());
    for some in commands {
        let worker = some[0].1.worker();
        let command = move |worker: &mut Worker| {
            let one = |(id, leg)| {
                Some((
                    id,
                    worker.with_leg(leg, |conference, leg, io| read(conference, leg, io.now))??,
                ))
            };
            Vec::from_iter(some.into_iter().filter_map(one))
        };
        all.extend(engine.call(worker, command).await?);
    }
    Ok(all)
}
