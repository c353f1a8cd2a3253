//! A call over UDP as the store has it. A field may be added with a default; nothing else may change.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use anyhow::{Context as _, Result, anyhow};
use rsipstack::dialog::DialogId;
use rsipstack::dialog::dialog::{Dialog, DialogSnapshot, DialogSnapshotState};
use rsipstack::sip::typed;
use rsipstack::transaction::key::TransactionRole;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use trestle_conference::view::SipView;
use trestle_service::{RestoredCall, unix_time};

use super::stage::Stage;
use super::{Answered, Media, SipCall};
use crate::content::{self, Content};
use crate::context::{Context, LOG};
use crate::link::Route;
use crate::session_timer::Interval;
use crate::switchboard::Key;
use crate::transport::{Hop, Transport};
use crate::uri::decoded;

/// More requests than the bridge makes in a second. Their numbers are not stored, so it resumes this far ahead.
const REQUESTS_A_SECOND: u64 = 10;

#[derive(Serialize, Deserialize)]
struct Saved {
    dialled: bool,
    call_id: String,
    local_tag: String,
    remote_tag: String,
    from: String,
    to: String,
    contact: Option<String>,
    remote_target: String,
    routes: Vec<String>,
    local_cseq: u32,
    remote_cseq: u32,
    /// In seconds since 1970.
    at: u64,
    /// Where requests are sent.
    next_hop: SocketAddr,
    /// Whose media is taken.
    host: IpAddr,
    beyond_proxy: Option<IpAddr>,
    is_behind_nat: bool,
    interval: Interval,
    takes_update: bool,
    media_lines: usize,
    content: Option<content::Saved>,
}

impl SipCall {
    /// `None` for a call over a connection, which ends with the process.
    pub(super) fn saved(&self) -> Option<Value> {
        let (dialog, route) = (self.dialog.snapshot(), self.link.route());
        let saved = (self.link.transport() == Transport::Udp).then(|| Saved {
            dialled: self.party.dialled,
            call_id: dialog.id.call_id,
            local_tag: dialog.id.local_tag,
            remote_tag: dialog.id.remote_tag,
            from: dialog.from.to_string(),
            to: dialog.to.to_string(),
            contact: dialog.local_contact.map(|uri| uri.to_string()),
            remote_target: dialog.remote_uri.to_string(),
            routes: dialog.route_set.iter().map(|route| route.value().to_owned()).collect(),
            local_cseq: dialog.local_cseq,
            remote_cseq: self.remote_cseq,
            at: unix_time(),
            next_hop: route.target().peer(),
            host: self.media.content.caller().host,
            beyond_proxy: self.media.content.caller().beyond_proxy,
            is_behind_nat: route.is_behind_nat(),
            interval: self.interval,
            takes_update: self.takes_update,
            media_lines: self.media.lines,
            content: self.media.content.save(),
        });
        serde_json::to_value(saved?).ok()
    }

    pub(super) async fn save(&mut self) {
        if let Some(dialog) = self.saved().filter(|_| matches!(self.stage, Stage::Joined(_))) {
            // The store counts and logs its own errors, and the call goes on without it.
            _ = self.media.call.save(dialog).await;
        }
    }
}

impl Saved {
    fn snapshot(&self) -> Result<DialogSnapshot> {
        let uri = |text: &String| text.parse().map(decoded);
        let ahead = (unix_time().saturating_sub(self.at) + 60) * REQUESTS_A_SECOND;
        let (mut from, mut to) = (typed::From::parse(&self.from)?, typed::To::parse(&self.to)?);
        (from.uri, to.uri) = (decoded(from.uri), decoded(to.uri));
        let [call_id, local_tag, remote_tag] =
            [&self.call_id, &self.local_tag, &self.remote_tag].map(String::clone);
        Ok(DialogSnapshot {
            state: DialogSnapshotState::Confirmed,
            role: if self.dialled { TransactionRole::Client } else { TransactionRole::Server },
            id: DialogId { call_id, local_tag, remote_tag },
            from,
            to,
            local_cseq: self.local_cseq.saturating_add(ahead.min(1 << 30) as u32),
            remote_cseq: self.remote_cseq,
            local_contact: self.contact.as_ref().map(uri).transpose()?,
            remote_uri: uri(&self.remote_target)?,
            remote_contact: None,
            route_set: self.routes.iter().map(|route| route.as_str().into()).collect(),
            supports_100rel: false,
            session_id: None,
        })
    }
}

/// Takes up a call of an earlier run. One that cannot be is left a plain leg, which ends when it falls silent.
pub(crate) async fn restore(context: &Arc<Context>, restored: RestoredCall) {
    let (conference, leg) =
        (restored.call.conference().id().to_owned(), restored.call.id().to_owned());
    match rebuild(context, restored).await {
        Ok(call) => _ = tokio::spawn(call.run()),
        Err(error) => {
            tracing::error!(target: LOG, conference, leg, "a stored call is given up: {error:#}")
        }
    }
}

async fn rebuild(
    context: &Arc<Context>,
    RestoredCall { call, dialog, signals, .. }: RestoredCall,
) -> Result<SipCall> {
    let saved: Saved = serde_json::from_value(dialog)?;
    let hop = Hop { transport: Transport::Udp, address: saved.next_hop, name: String::new() };
    let flow = context.transports.connect(&hop).await.map_err(|why| anyhow!(why))?;
    let route = Route::inbound(flow.clone(), flow, None, saved.is_behind_nat);
    let mut caller = context.caller(saved.host);
    caller.beyond_proxy = saved.beyond_proxy;
    for host in caller.hosts().chain([saved.next_hop.ip()]) {
        route.hear(context.transports.gate().pass(host, false));
    }
    let key = Key::new(&saved.call_id, (!saved.dialled).then(|| saved.remote_tag.clone()));
    let line = context.switchboard.open(key).context("its Call-ID is taken")?;
    let link = context.link(line, route).await.context("it has no link")?;

    let (snapshot, dialogs) = (saved.snapshot()?, link.dialogs());
    dialogs.restore_from_snapshot(snapshot.clone(), dialogs.new_dialog_state_channel().0)?;
    let Some(Dialog::Invite(dialog)) = dialogs.get_dialog(&snapshot.id) else {
        anyhow::bail!("it has no dialog")
    };

    let mut content = Content::new(caller);
    saved.content.into_iter().for_each(|floor| content.restore(floor, &call));
    let ports = context.claim_ports(call.conference().id(), saved.host, 1);
    let mut party = SipView::default();
    (party.dialled, party.source) = (saved.dialled, saved.next_hop.to_string());
    let answered = Answered {
        link,
        dialog,
        media: Media::restored(call, content, ports, saved.media_lines),
        party,
        interval: saved.interval,
    };
    let mut call = SipCall::new(context.clone(), answered, Stage::Joined(signals));
    (call.remote_cseq, call.takes_update) = (saved.remote_cseq, saved.takes_update);
    call.muted_slides = call.media.content.silenced_line();
    // A session that the bridge refreshes may be about to expire.
    if saved.interval.bridge_refreshes() {
        let age = std::time::Duration::from_secs(unix_time().saturating_sub(saved.at));
        call.deadline = call.deadline.checked_sub(age).unwrap_or_else(tokio::time::Instant::now);
    }
    Ok(call)
}
