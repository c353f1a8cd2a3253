//! What people do in a meeting besides media: chat, raised hands, invitations, and muting everyone.

use std::sync::Arc;

use trestle_conference::NotFound;
use trestle_wire::payload::Kind;

use super::Bridge;
use crate::clock::{since_epoch, unix_time};
use crate::directory::ConferenceState;
use crate::error::Error;
use crate::events::{Event, Published, Recipients};
use crate::roster::Leg;
use crate::tokens::Role;

/// The `kind` of the message by which a node has the others mute everyone.
pub(super) const MUTE_ALL: &str = "mute_all";

/// A join token that a participant may pass on.
#[non_exhaustive]
pub struct Invitation {
    /// The token.
    pub token: String,
    /// In seconds since 1970.
    pub expires_at: u64,
    /// Whether its bearer may both send and receive.
    pub has_all_rights: bool,
}

impl Bridge {
    /// Sends a leg's text to the participants on all nodes. Nothing of it is kept.
    pub async fn chat(&self, conference: &str, leg: &str, text: String) -> Result<(), Error> {
        let found = self.conference(conference)?;
        let state = &mut *found.lock().await?;
        let (author, rules) = (state.roster.leg(leg)?, state.definition.settings().house_rules);
        if !author.claims().is_some_and(|claims| claims.may_chat(rules)) {
            return Err(Error::Forbidden("this join token may not chat"));
        }
        let (name, at) = (author.member().name.clone(), since_epoch().as_millis() as u64);
        if let Some(cluster) =
            self.cluster().filter(|_| self.remote_shards.has(state.definition.incarnation()))
        {
            // Its author would think that those on the other nodes have read it.
            cluster.check_online()?;
        }
        state.roster.limit_chat(leg)?;
        let event = Event::Chat { leg: leg.to_owned(), name, text, at };
        self.publisher.send_to_webhook(conference, &event);
        let published = event.publish(conference);
        self.publisher.send_to_nodes(conference, &published);
        deliver_chat(state, &published);
        Ok(())
    }

    /// Raises or lowers a leg's hand.
    pub async fn set_hand(&self, conference: &str, leg: &str, raised: bool) -> Result<(), Error> {
        let found = self.conference(conference)?;
        let ConferenceState { roster, listeners, .. } = &mut *found.lock().await?;
        let leg = roster.leg_mut(leg)?;
        if leg.member().role == Role::Audience {
            return Err(Error::Forbidden(
                "an audience is not listed, and so cannot raise its hand",
            ));
        }
        if let Some(event) = leg.set_hand(raised) {
            self.publisher.publish_about(leg, conference, listeners, &event);
        }
        Ok(())
    }

    /// The token that a leg's participant may pass on, if any: its own if that is meant for sharing, and for a
    /// host a member's that ends with its own.
    pub async fn invitation(
        &self,
        conference: &str,
        leg: &str,
    ) -> Result<Option<Invitation>, Error> {
        let found = self.conference(conference)?;
        let state = found.lock().await?;
        let inviter = state.roster.leg(leg)?;
        let own = inviter.proof().zip(inviter.claims());
        let Some((proof, claims)) = own.filter(|(_, claims)| claims.expires_at > unix_time())
        else {
            return Ok(None);
        };
        let token = match claims.role {
            Role::Host => {
                let invited = claims.invitation();
                let may_issue = !found.keys().is_revoked(&invited);
                may_issue.then(|| self.issue_token(&invited)).transpose()?
            }
            _ => (claims.name.is_none() && claims.max_legs.is_none())
                .then(|| proof.token().to_owned()),
        };
        let (expires_at, rights) = (claims.expires_at, claims.rights());
        Ok(token.map(|token| Invitation {
            token,
            expires_at,
            has_all_rights: rights.publish && rights.subscribe,
        }))
    }

    /// Mutes the sound of everyone who is no host, on all nodes. They can unmute themselves.
    pub async fn mute_all(&self, conference: &str) -> Result<(), Error> {
        self.require_protocol(3, "muting everyone")?;
        self.mute_all_here(conference).await?;
        self.publisher.send_to_nodes(conference, &Published::new(MUTE_ALL.into(), String::new()));
        self.cluster().map_or(Ok(()), |cluster| cluster.check_online())
    }

    pub(super) async fn mute_all_here(&self, conference: &str) -> Result<(), Error> {
        let is_voice = |kind: &str, muted: bool| kind == Kind::Audio.name() && !muted;
        let is_heard = |leg: &Leg| {
            leg.member().role != Role::Host
                && leg.member().sources.iter().any(|it| is_voice(it.kind, it.muted))
        };
        let (legs, mut result) =
            (self.conference(conference)?.lock().await?.roster.ids(is_heard), Ok(()));
        for leg in legs {
            let muted = self.change_leg(conference, &leg, move |conference, leg, io| {
                let sources = conference.view(leg, io.now).ok_or(NotFound::Leg)?.sources;
                let mut voices = sources.iter().filter(|it| is_voice(&it.kind, it.muted));
                voices.try_for_each(|voice| conference.mute(leg, voice.index, true, io))
            });
            match muted.await {
                // It has left meanwhile.
                Ok(_) | Err(Error::NoLeg(_) | Error::NotFound(_)) => {}
                Err(error) => result = Err(error),
            }
        }
        result
    }
}

/// To the participants on this node. Admins' streams are not sent chat.
pub(super) fn deliver_chat(state: &mut ConferenceState, chat: &Arc<Published>) {
    let with_audience = state.definition.settings().house_rules.audience_chat;
    state.listeners.send(Recipients::subscribers(with_audience), || chat.clone());
}
