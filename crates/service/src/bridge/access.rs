//! Who may join and what they may do: tokens, tickets, and what hosts and operators decide about people.

use std::collections::BTreeMap;

use trestle_conference::Exit;
use trestle_conference::view::LegView;

use super::Bridge;
use crate::clock::unix_time;
use crate::cluster::SharedConference;
use crate::directory::{Conference, ConferenceState};
use crate::error::Error;
use crate::log;
use crate::roster::{Mute, mute};
use crate::store::Change;
use crate::tokens::{
    Claims, INVALID, ListedToken, Proof, Revocation, Role, Standing, Ticket, TokenRecord, tag_of,
};

impl Bridge {
    /// Signs a join token. Its record is stored later, so neither a full disk nor a Redis that is away
    /// keeps it from being made.
    pub fn issue_token(&self, claims: &Claims) -> Result<String, Error> {
        let conference = self.conference(claims.conference())?;
        match claims.protocol() {
            1 => {}
            2 => self.require_protocol(2, "a token with a role or max_legs")?,
            protocol => self.require_protocol(protocol, "a host's invitation")?,
        }
        let record =
            TokenRecord { claims: claims.clone(), key: tag_of(&conference.keys().secret()) };
        self.store.commit_later([Change::token(&record)]);
        self.cluster().inspect(|cluster| cluster.add_token(record.clone()));
        conference.issued().add(record);
        self.prune_token_records(&conference);
        Ok(conference.keys().sign(claims))
    }

    pub(super) fn require_protocol(&self, protocol: u32, what: &str) -> Result<(), Error> {
        self.cluster().map_or(Ok(()), |cluster| cluster.require_protocol(protocol, what))
    }

    pub(super) fn prune_token_records(&self, conference: &Conference) {
        let gone = conference.issued().prune(unix_time());
        if !gone.is_empty() {
            let changes = gone.iter().map(|token| Change::no_token(conference.id(), token));
            self.store.commit_later(Vec::from_iter(changes));
        }
    }

    /// The tokens that can be used, and those that legs on this node have joined with, in order of id.
    /// While Redis is away, those that other nodes have made are left out.
    pub async fn list_tokens(&self, conference: &str) -> Result<Vec<ListedToken>, Error> {
        let conference = self.conference(conference)?;
        let mut records = conference.issued().all();
        if let Some(cluster) = self.cluster() {
            records.extend(cluster.tokens(conference.id()).await.unwrap_or_default());
        }
        let (keys, state) = (conference.keys(), conference.lock().await?);
        let (key, now) = (tag_of(&keys.secret()), unix_time());
        let signed = records.iter().filter(|record| record.key == key).map(|record| &record.claims);
        let valid = signed.filter(|claims| claims.expires_at > now && !keys.is_revoked(claims));
        let in_use = state.roster.legs().filter_map(|leg| leg.claims());
        let by_id = BTreeMap::from_iter(valid.chain(in_use).map(|claims| (&claims.id, claims)));
        let listed = |claims: &Claims| ListedToken {
            legs: state.roster.count_of_token(&claims.id),
            claims: claims.clone(),
        };
        Ok(by_id.into_values().map(listed).collect())
    }

    fn verify_token(&self, token: &str) -> Result<Claims, Error> {
        let claims = Claims::read_unverified(token).ok_or(INVALID)?;
        self.conference(claims.conference()).map_err(|_| INVALID)?.keys().verify(token)
    }

    /// The claims of a token that is good for `conference` now.
    pub fn check_token(&self, conference: &str, token: &str) -> Result<Claims, Error> {
        let claims = self.verify_token(token)?;
        claims.check(conference).map(|()| claims)
    }

    /// Fails unless a token is a host's of `conference`, and counts a change against its rate limit. One that
    /// has expired will do while it has a leg, since expiry ends no call.
    pub async fn check_host(&self, conference: &str, token: &str) -> Result<(), Error> {
        let claims = self.verify_token(token)?;
        let found = self.conference(claims.conference())?;
        let roster = &mut found.lock().await?.roster;
        if claims.conference() != conference || roster.count_of_token(&claims.id) == 0 {
            claims.check(conference)?;
        }
        if claims.role != Role::Host {
            return Err(Error::Forbidden("only a token with the role host may do this"));
        }
        roster.limit_changes(None, &claims.id)
    }

    /// The ticket that the bearer of a token has `presented`, or else that of a new person.
    pub fn ticket(&self, claims: &Claims, presented: Option<&str>) -> Result<Ticket, Error> {
        Ok(self.conference(claims.conference())?.keys().ticket(claims, presented))
    }

    /// Fails unless a participant may act on this leg. It does not reveal which conferences exist.
    pub async fn check_proof(
        &self,
        conference: &str,
        leg: &str,
        proof: &Proof,
    ) -> Result<(), Error> {
        let conference = self.conference(conference).map_err(|_| Error::no_leg(leg))?;
        if conference.lock_unchecked().await.roster.leg(leg)?.proof() != Some(proof) {
            return Err(Error::Forbidden(
                "the leg was made with another token, or has another address",
            ));
        }
        Ok(())
    }

    /// Counts a change that everyone is told of against the rate limits of a participant and its token.
    pub async fn limit_changes(&self, conference: &str, leg: &str) -> Result<(), Error> {
        let conference = self.conference(conference)?;
        let roster = &mut conference.lock().await?.roster;
        let token = roster.leg(leg)?.token_id().unwrap_or_default().to_owned();
        roster.limit_changes(Some(leg), &token)
    }

    /// Revokes the token with this id, or with `None` all so far, and ends the legs that joined with them.
    pub async fn revoke(&self, conference: &str, token: Option<&str>) -> Result<(), Error> {
        let revocation = Revocation::of(token);
        tracing::info!(target: log::TOKENS, conference, token, "revoking");
        if let Some(cluster) = &self.cluster {
            let revoke = |shared: &mut SharedConference| {
                revocation.check_space(shared.revoked.len())?;
                if token.is_none() {
                    shared.retire_key(&shared.conference.token_key.clone());
                }
                revocation.apply(&mut shared.conference.token_key, &mut shared.revoked);
                Ok(())
            };
            return self.revise_in(cluster, conference, revoke).await;
        }
        let conference = self.conference(conference)?;
        let state = &mut *conference.lock().await?;
        state.definition.revoke(&revocation, &self.store).await?;
        self.end_revoked_legs(state).await
    }

    pub(super) async fn end_revoked_legs(&self, state: &mut ConferenceState) -> Result<(), Error> {
        let keys = state.definition.keys();
        let revoked =
            state.roster.ids(|leg| leg.proof().is_some_and(|it| keys.verify(it.token()).is_err()));
        self.end_legs(state, &revoked, Exit::Revoked).await
    }

    /// Ends a leg for an operator or a host. Its person cannot join again with their ticket.
    pub async fn remove(&self, conference: &str, leg: &str) -> Result<(), Error> {
        let has_person = self.decide(conference, leg, |standing| standing.removed = true).await?;
        match self.leave(conference, leg).await {
            // Its standing has ended it.
            Err(Error::NoLeg(_)) if has_person => Ok(()),
            left => left,
        }
    }

    /// Mutes, unmutes or locks the source on m-line `line`, for an operator or a host. A lock follows the
    /// ticket of the leg's person.
    pub async fn mute(
        &self,
        conference: &str,
        leg: &str,
        line: usize,
        change: Mute,
    ) -> Result<LegView, Error> {
        if let Some(locked) = change.locks() {
            let view = self.leg(conference, leg).await?;
            let source = mute::source_on(&view, line)?;
            if locked {
                self.require_protocol(2, "mute_locked")?;
            }
            if locked != source.mute_locked {
                let kind = mute::kind_of(source);
                self.decide(conference, leg, |it| it.locks = it.locks.with(kind, locked)).await?;
            }
        }
        self.change_leg(conference, leg, move |conference, leg, io| {
            change.apply(conference, leg, line, io)
        })
        .await
    }

    /// Mutes or unmutes the source on m-line `line`, for its own participant.
    pub async fn set_muted(
        &self,
        conference: &str,
        leg: &str,
        line: usize,
        muted: bool,
    ) -> Result<LegView, Error> {
        let changed = self.change_leg(conference, leg, move |conference, leg, io| {
            conference.mute(leg, line, muted, io)
        });
        let view = changed.await?;
        if !muted && mute::source_on(&view, line)?.mute_locked {
            return Err(Error::Forbidden("a host or an operator has locked this mute"));
        }
        Ok(view)
    }

    /// Changes the standing of a leg's person, on all nodes. Returns whether the leg has a person.
    async fn decide(
        &self,
        conference: &str,
        leg: &str,
        change: impl FnOnce(&mut Standing),
    ) -> Result<bool, Error> {
        let found = self.conference(conference)?;
        let mut state = found.lock().await?;
        let ConferenceState { roster, definition, .. } = &mut *state;
        let leg = roster.leg(leg)?;
        let Some((person, claims)) = leg.person().zip(leg.claims()) else { return Ok(false) };
        // A standing ends with its token, but a leg keeps its locks.
        let change = |standing: &mut Standing| {
            standing.locks = leg.locks();
            change(standing);
        };
        definition.decide(person, claims, &self.store, change).await;
        self.enforce_standings(&mut state).await?;
        drop(state);
        if let Some(cluster) = self.cluster() {
            cluster.share(conference);
            // If Redis is away, the next session brings it the decision.
            _ = cluster.catch_up().await;
        }
        Ok(true)
    }

    /// Brings the legs on this node in line with what has been decided about their people.
    pub(super) async fn enforce_standings(&self, state: &mut ConferenceState) -> Result<(), Error> {
        let mut removed = Vec::new();
        for id in state.roster.ids(|leg| state.definition.standing(leg.person()).is_some()) {
            let leg = state.roster.leg_mut(&id)?;
            match state.definition.standing(leg.person()).unwrap_or_default() {
                Standing { removed: true, .. } => removed.push(id),
                Standing { locks, .. } => leg.lock_mutes(locks, &self.engine).await?,
            }
        }
        self.end_legs(state, &removed, Exit::Deleted).await
    }
}
