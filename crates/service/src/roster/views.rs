//! Reads the state and statistics of many legs from their workers.

use trestle_conference::view::LegView;
use trestle_engine::{Engine, LegRef, Stopped, Worker};

/// The legs that one command reads, so that a long list holds media up for no more than a moment.
const VIEWS_AT_ONCE: usize = 32;

/// In no particular order, and without the legs that have left.
pub(crate) async fn views(engine: &Engine, mut legs: Vec<LegRef>) -> Result<Vec<LegView>, Stopped> {
    legs.sort_unstable_by_key(|leg| leg.worker());
    let by_worker = legs.chunk_by(|a, b| a.worker() == b.worker());
    let commands: Vec<_> =
        by_worker.flat_map(|all| all.chunks(VIEWS_AT_ONCE)).map(Vec::from).collect();
    let mut views = Vec::with_capacity(legs.len());
    for some in commands {
        let worker = some[0].worker();
        let read = move |worker: &mut Worker| {
            let view =
                |leg| worker.with_leg(leg, |conference, leg, io| conference.view(leg, io.now))?;
            Vec::from_iter(some.into_iter().filter_map(view))
        };
        views.extend(engine.call(worker, read).await?);
    }
    Ok(views)
}
