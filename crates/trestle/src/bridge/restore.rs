//! Brings back what the store holds.

use anyhow::{Context, Result};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use trestle_conference::negotiate::{self, Choices, Rights};
use trestle_transport::dtls::Identity;
use trestle_transport::sdes;
use trestle_transport::srtp::{MasterKey, Profile};
use trestle_wire::Ssrc;
use trestle_wire::sdp::{Description, Direction};

use super::Bridge;
use super::conferences::{Conference, State};
use super::offers::{Admission, Applicant};
use super::plain::Earlier;
use super::saving::Saved;
use super::tokens::Keys;
use crate::config::Config;
use crate::metrics::Metrics;
use crate::store::records::{self, Belongings};
use crate::store::{Change, Contents, OpenError, Store};
use crate::worker::Offer;

/// The port of an offer that has nowhere to receive.
const DISCARD_PORT: u16 = 9;

/// A bridge that was given no `state_dir` runs even where it cannot have the usual one.
pub(super) fn open_store(config: &Config, metrics: &Metrics) -> Result<(Store, Contents)> {
    config
        .redis
        .as_ref()
        .and_then(|_| unimported(config))
        .inspect(|warning| tracing::warn!("{warning}"));
    match config.store.then(|| Store::open(&config.store_dir(), metrics.store_errors.clone())) {
        Some(Err(error @ (OpenError::InUse(_) | OpenError::Unusable(..))))
            if !config.state_dir_given =>
        {
            tracing::warn!("nothing will outlive this process: {error}");
            Ok(<_>::default())
        }
        opened => Ok(opened.transpose()?.unwrap_or_default()),
    }
}

/// A warning, if the bridge has conferences from before it was a node.
pub(crate) fn unimported(config: &Config) -> Option<String> {
    crate::store::inspect(&config.state_dir)
        .ok()?
        .filter(|contents| !contents.conferences.is_empty())?;
    let path = crate::store::path(&config.state_dir);
    Some(format!(
        "the conferences in {} are not the cluster's; stop the bridge and run `trestle cluster import`",
        path.display()
    ))
}

/// The stored one, or else a new one that is stored.
pub(super) async fn identity(store: &Store, stored: Option<records::Identity>) -> Result<Identity> {
    if let Some(stored) = stored {
        return Ok(Identity::from_der(
            STANDARD.decode(stored.certificate)?,
            STANDARD.decode(stored.private_key)?,
        )?);
    }
    let identity = Identity::generate()?;
    let [certificate, private_key] =
        <[_; 2]>::from(identity.to_der()).map(|der| STANDARD.encode(der));
    store.commit([Change::identity(&records::Identity { certificate, private_key })]).await?;
    Ok(identity)
}

impl Bridge {
    pub(super) async fn restore(&self, id: String, stored: Belongings) -> Result<()> {
        let Belongings { conference: Some(record), revoked, legs, mut positions } = stored else {
            return Ok(());
        };
        let keys = Keys::stored(record.token_key.clone(), revoked);
        let conference = Conference::of(id, keys, &record, self.defaults);
        let state = &mut *conference.state.lock().await;
        self.conferences.insert(conference.id.clone(), conference.clone());
        self.open(&conference, state).await?;
        let mut legs = Vec::from_iter(legs);
        legs.sort_by_key(|(_, leg)| leg.order);
        for (id, leg) in legs {
            let saved = Saved { leg, position: positions.remove(&id).unwrap_or_default() };
            if let Err(error) = self.restore_leg(&conference, state, id.clone(), saved).await {
                tracing::error!(
                    conference = conference.id,
                    leg = id,
                    "a stored leg is given up: {error:#}"
                );
                self.store.commit_later(Change::no_leg(&conference.id, &id));
            }
        }
        // Only now is every source there that a pin may name.
        for record in state.legs.values() {
            if let Some(saved) = &record.saved {
                self.enforce(record, saved.leg.controls.clone()).await?;
            }
        }
        Ok(())
    }

    async fn restore_leg(
        &self,
        conference: &Conference,
        state: &mut State,
        id: String,
        saved: Saved,
    ) -> Result<()> {
        let records::Leg { order, name, latch, offer, answer, .. } = saved.leg.clone();
        let mut offer: Description = offer.parse().context("its offer")?;
        let needs_offer = suspend_sdes(&mut offer, &answer);
        let ports: Vec<_> = answer.lines.iter().map(|line| line.map(|line| line.port)).collect();
        let choices = Choices {
            cname: answer.cname,
            session_id: answer.session_id,
            version: answer.version,
            unused_ssrc: answer.unused_ssrc,
            ssrcs: answer
                .lines
                .iter()
                .map(|line| line.map(|line| [line.ssrc, line.resend_ssrc].map(Ssrc)))
                .collect(),
        };
        let codecs = answer.video_codecs;
        let mut agreement = negotiate::answer_again(&offer, choices, (Rights::ALL, codecs))?;
        agreement.terms.needs_offer = needs_offer;
        let lines =
            self.network.address(&offer, &mut agreement.answer, Earlier::Run(&ports), latch)?;
        let admission = Admission {
            id,
            order,
            worker: self.choose_worker(state).unwrap_or(0),
            applicant: Applicant {
                name,
                rights: Rights::ALL,
                latch,
                proof: None,
                all_or_nothing: false,
            },
            offer: Offer { terms: agreement.terms.clone(), lines },
            agreement,
            ends: None,
            saved: Some(saved),
            restored: true,
        };
        Ok(self.admit(conference, state, admission).await?)
    }
}

/// The packet indices of an SDES m-line are lost with the process, so neither of its keys can be used again:
/// the bridge's would meet an old index, and the peer's would let old packets be replayed. The m-line keeps
/// its ports, under keys that nobody knows, until the next offer. Rejected m-lines stay so, whatever a later
/// release could carry. Returns whether any is suspended.
fn suspend_sdes(offer: &mut Description, answer: &records::Answer) -> bool {
    let mut suspended = false;
    for (media, line) in offer.media.iter_mut().zip(&answer.lines) {
        if line.is_none() {
            media.port = 0;
        } else if sdes::is_secure(media) {
            media.crypto = vec![sdes::write(1, &MasterKey::random(Profile::Aes128Gcm))];
            (media.port, media.rtcp, media.direction) = (DISCARD_PORT, None, Direction::Inactive);
            suspended = true;
        }
    }
    suspended
}
