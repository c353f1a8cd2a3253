//! Puts a leg whose offer has been answered on its worker.

use trestle_conference::Address;
use trestle_engine::{Engine, Handshake, NewLeg};
use trestle_transport::webrtc::Transport;

use super::leg::{Applicant, Leg};
use crate::error::Error;
use crate::negotiation::Answered;
use crate::persistence::SavedLeg;

/// A leg that has been answered, and is not yet on a worker.
pub(crate) struct Admission {
    pub(crate) id: String,
    pub(crate) order: u64,
    pub(crate) worker: usize,
    pub(crate) applicant: Applicant,
    pub(crate) answered: Answered,
    /// For a WebRTC leg.
    pub(crate) transport: Option<(Transport, Handshake)>,
    /// For a leg that is kept in the store.
    pub(crate) saved: Option<SavedLeg>,
    /// It comes from the store, and so is neither written nor announced again.
    pub(crate) restored: bool,
}

impl Admission {
    /// Starts the leg's media in `shard`. `None` if that is closed.
    pub(crate) async fn start(self, shard: Address, engine: &Engine) -> Result<Option<Leg>, Error> {
        let Self { id, order, applicant, answered, transport, saved, .. } = self;
        let mut new = NewLeg::new(id.clone(), applicant.name.clone(), answered.media);
        if let Some((transport, handshake)) = transport {
            new = new.over_webrtc(transport, handshake);
        }
        // In one command, so that no packet is handled before the stored state is back.
        let joined = engine.call(shard.worker, move |worker| {
            let leg = worker.join(shard, new)?;
            Ok(leg.map(|leg| (leg, saved.map(|saved| saved.resume(worker, leg)))))
        });
        let joined = joined.await?.map_err(Error::cannot_poll)?;
        Ok(joined
            .map(|(leg, saved)| Leg::new(id, order, leg, applicant, answered.negotiated, saved)))
    }
}
