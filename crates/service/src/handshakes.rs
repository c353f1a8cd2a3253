//! Shares `max_handshakes` out by conference, token and address.

use std::sync::Arc;

use trestle_conference::Exit;
use trestle_engine::{Engine, Handshake, LegRef};

use crate::error::Error;
use crate::negotiation::Draft;

use crate::shares::{Eviction, GivesUp, Shares};

/// A leg takes about 330 bytes for each format that was agreed, and as much as this many for each m-line.
const FORMATS_PER_LINE: usize = 12;

/// A leg counts as one more handshake for each this many, so that each stands for at most about 110 kB.
const FORMATS_PER_HANDSHAKE: usize = 256;

pub(crate) struct Handshakes {
    engine: Arc<Engine>,
    shares: Shares<String>,
    most: u32,
}

impl Handshakes {
    pub(crate) fn new(engine: Arc<Engine>, most: u32) -> Self {
        Self { engine, shares: Shares::new(most as usize, GivesUp::Oldest), most }
    }

    /// The eviction is for [`Self::watch`].
    pub(crate) fn begin(
        &self,
        holder: [String; 3],
        draft: &Draft,
    ) -> Result<(Handshake, Eviction), Error> {
        let formats: usize = draft.formats_by_line().map(|count| FORMATS_PER_LINE + count).sum();
        let claimed = (self.shares).claim(holder.into(), 1 + formats / FORMATS_PER_HANDSHAKE);
        let (share, eviction) = claimed.ok_or_else(|| {
            let most = self.most;
            Error::Exhausted(format!(
                "the bridge has its max_handshakes of {most} under way; try again"
            ))
        })?;
        Ok((self.engine.begin_handshake().holding(share), eviction))
    }

    /// Ends the leg if it must give way before it has connected.
    pub(crate) fn watch(&self, leg: LegRef, eviction: Eviction) {
        let engine = self.engine.clone();
        tokio::spawn(async move {
            if eviction.await.is_ok() {
                // Its worker reports that it has left.
                let ended = engine.with_leg(leg, |conference, leg, io| {
                    conference.leave(leg, Exit::NeverConnected, io);
                });
                _ = ended.await;
            }
        });
    }
}
