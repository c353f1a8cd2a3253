//! One INVITE to one hop.

use rsipstack::dialog::dialog::DialogState;
use rsipstack::dialog::invitation::InviteOption;
use rsipstack::dialog::invite_dialog::InviteDialog;
use rsipstack::sip::{Response, Uri};
use trestle_conference::view::SipView;
use trestle_service::{CallState, Error};

use super::Dialling;
use crate::call::{Answered, Media, Seat, pairs_for, say_bye};
use crate::link::Link;
use crate::message::bodies;
use crate::message::headers::{self, as_text, capabilities};
use crate::session_timer::Interval;
use crate::transport::Hop;
use crate::uri::SipUri;

pub(super) struct Failure {
    pub(super) status: Option<u16>,
    pub(super) reason: String,
}

impl Failure {
    pub(super) fn new(reason: impl Into<String>) -> Self {
        Self { status: None, reason: reason.into() }
    }

    fn of(response: &Response) -> Self {
        let status = response.status_code.code();
        let phrase = response.wire_reason.as_deref().unwrap_or(response.status_code.text());
        let reason = match status {
            401 | 407 => "the far end does not take the bridge's password".into(),
            _ => as_text(phrase).unwrap_or_default(),
        };
        Self { status: Some(status), reason }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::new(error.to_string())
    }
}

pub(super) struct Reached {
    pub(super) answered: Answered,
    pub(super) response: Response,
}

pub(super) enum Attempt {
    Reached(Box<Reached>),
    Redirected(SipUri),
    Failed(Failure),
}

/// Where a 3xx points. A call that had to be secure stays so.
fn redirect(response: &Response, from: &SipUri) -> Option<SipUri> {
    let target = Uri { headers: Vec::new(), ..headers::contact(response)? };
    target
        .to_string()
        .parse()
        .ok()
        .filter(|target: &SipUri| target.is_secure() || !from.is_secure())
}

impl Dialling {
    pub(super) async fn invite(&mut self, uri: &SipUri, hop: &Hop) -> Attempt {
        self.try_invite(uri, hop).await.unwrap_or_else(Attempt::Failed)
    }

    async fn try_invite(&mut self, uri: &SipUri, hop: &Hop) -> Result<Attempt, Failure> {
        let context = self.context.clone();
        let identity = context.account.of_call(&context.config, &self.conference, uri);
        let (mut link, call_id) =
            context.reach(hop, identity.challenges).await.map_err(Failure::new)?;
        let (flow, contact) =
            (link.route().target(), link.contact(&self.conference, uri.is_secure()));
        let name = self.name.clone().or_else(|| headers::name_in(&uri.to_string().parse().ok()?));
        let caller = context.caller(flow.peer().ip());
        let seat =
            Seat { conference: &self.conference, id: self.progress.id.clone(), name, caller };
        let mut media = Media::open(&context, seat, &flow, pairs_for(None)).await?;
        media.claim_ports(&context)?;
        let mut invite = InviteOption {
            // An id has no quote and no control character.
            caller_display_name: Some(self.conference.clone()),
            caller: identity.from.unwrap_or_else(|| Uri { params: Vec::new(), ..contact.clone() }),
            callee: uri.uri().clone(),
            // Or else `Via` and `Contact` would name the transport of the URI, and not that of the hop.
            destination: Some(link.destination()),
            offer: Some(media.offer(true).await?),
            contact,
            credential: identity.credential,
            call_id: Some(call_id),
            ..InviteOption::default()
        };
        let (mut interval, mut is_raised, dialogs) = (Interval::default(), false, link.dialogs());
        let (dialog, response) = loop {
            invite.headers = Some([capabilities(), interval.headers()].concat());
            let (dialog, response) = self.send(&link, &dialogs, invite.clone()).await?;
            match interval
                .raised(&response)
                .filter(|_| response.status_code.code() == 422 && !is_raised)
            {
                Some(raised) => (interval, is_raised) = (raised, true),
                None => break (dialog, response),
            }
        };
        match response.status_code.code() {
            200..300 => {}
            300..400 => {
                return redirect(&response, uri)
                    .map(Attempt::Redirected)
                    .ok_or_else(|| Failure::of(&response));
            }
            _ => return Err(Failure::of(&response)),
        }
        if let Err(error) =
            media.take_answer(bodies::sdp(&response, &response.body).unwrap_or_default()).await
        {
            let failure = Failure { status: Some(488), reason: error.to_string() };
            tokio::spawn(async move { say_bye(&mut link, &dialog, &error.to_string()).await });
            return Err(failure);
        }
        if let Some(address) = headers::next_hop(&response) {
            link.route().hear(context.transports.gate().pass(address.ip(), false));
        }
        let mut party = SipView::default();
        (party.address, party.user_agent, party.dialled) =
            (uri.to_string(), headers::user_agent(&response), true);
        (party.source, party.transport) = (flow.peer().to_string(), flow.transport().name().into());
        let answered =
            Answered { link, dialog, media, party, interval: interval.accepted(&response) };
        Ok(Attempt::Reached(Reached { answered, response }.into()))
    }

    /// Returns the final response, and publishes that it rings.
    async fn send(
        &mut self,
        link: &Link,
        dialogs: &rsipstack::dialog::dialog_layer::DialogLayer,
        invite: InviteOption,
    ) -> Result<(InviteDialog, Response), Failure> {
        let has_password = invite.credential.is_some();
        let (sender, mut states) = dialogs.new_dialog_state_channel();
        let mut invited = std::pin::pin!(dialogs.do_invite(invite, sender));
        let mut result = None;
        while result.is_none() || !states.is_empty() {
            tokio::select! {
                biased;
                Some(state) = states.recv() => {
                    if matches!(state, DialogState::Early(..)) && self.progress.state != CallState::Ringing {
                        self.publish(CallState::Ringing).await;
                    }
                }
                ended = &mut invited, if result.is_none() => result = Some(ended),
            }
        }
        let doubted = link.route().doubted_realm();
        let is_final = |response: &Response| {
            doubted.is_none() || !matches!(response.status_code.code(), 401 | 407)
        };
        match (result, doubted.as_deref()) {
            (Some(Ok((dialog, Some(response)))), _) if is_final(&response) => {
                Ok((dialog, response))
            }
            (_, Some(_)) if !has_password => {
                Err(Failure { status: Some(407), reason: "the far end asks for a password".into() })
            }
            (_, Some(realm)) => Err(Failure {
                status: Some(407),
                reason: format!(
                    "the realm {realm:.60?} asks for the password; if that is the proxy's, set sip_realm"
                ),
            }),
            _ => Err(Failure::new("the response cannot be used")),
        }
    }
}
