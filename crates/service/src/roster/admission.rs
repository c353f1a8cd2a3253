//! Puts a leg whose offer has been answered on its worker.

use trestle_conference::{Address, Bookmark};
use trestle_engine::{Engine, Handshake, NewLeg};
use trestle_transport::webrtc::Transport;

use super::applicant::Applicant;
use super::leg::{Leg, Started};
use super::mute;
use crate::capacity::Holding;
use crate::error::Error;
use crate::negotiation::Answered;
use crate::persistence::SavedLeg;
use crate::signalling::CallLink;
use crate::tokens::MuteLocks;

/// A leg that has been answered, and is not yet on a worker.
pub(crate) struct Admission {
    pub(crate) id: String,
    pub(crate) order: u64,
    pub(crate) worker: usize,
    pub(crate) applicant: Applicant,
    pub(crate) answered: Answered,
    pub(crate) holding: Holding,
    /// Those that follow its person from an earlier leg.
    pub(crate) locks: MuteLocks,
    /// For a WebRTC leg.
    pub(crate) transport: Option<(Transport, Handshake)>,
    /// For a leg that is kept in the store.
    pub(crate) saved: Option<SavedLeg>,
    /// It comes from the store, and so is neither written nor announced again.
    pub(crate) restored: bool,
    pub(crate) call: Option<CallLink>,
    /// Where a stream stands that it has been sent already.
    pub(crate) bookmark: Option<Bookmark>,
}

impl Admission {
    /// Starts the leg's media in `shard`. `None` if that is closed.
    pub(crate) async fn start(self, shard: Address, engine: &Engine) -> Result<Option<Leg>, Error> {
        let Self {
            id,
            order,
            applicant,
            answered,
            holding,
            locks,
            transport,
            saved,
            call,
            bookmark,
            ..
        } = self;
        let mut new = NewLeg::new(id.clone(), applicant.name.clone(), answered.media);
        if let Some((transport, handshake)) = transport {
            new = new.over_webrtc(transport, handshake);
        }
        // In one command, so that no packet is handled before the stored state is back.
        let joined = engine.call(shard.worker, move |worker| {
            let leg = worker.join(shard, new)?;
            if let Some(leg) = leg.filter(|_| !locks.is_none()) {
                worker
                    .with_leg(leg, |conference, leg, io| mute::enforce(locks, conference, leg, io));
            }
            if let Some((leg, bookmark)) = leg.zip(bookmark) {
                worker.resume(leg, vec![bookmark], &[]);
            }
            Ok(leg.map(|leg| (leg, saved.map(|saved| saved.resume(worker, leg)))))
        });
        let joined = joined.await?.map_err(Error::cannot_poll)?;
        Ok(joined.map(|(reference, saved)| {
            let negotiated = answered.negotiated;
            Leg::new(
                Started { id, order, reference, negotiated, holding, locks, saved, call },
                applicant,
            )
        }))
    }
}
