//! Where a dialog's messages go, and whose are believed.

use std::net::SocketAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};

use rsipstack::dialog::DialogId;
use rsipstack::platform::net::UdpSocket;
use rsipstack::sip::{Method, Request, Response};
use trestle_transport::plain::Caller;
use trestle_transport::scope::Scope;

use super::Challenges;
use super::outgoing::Outgoing;
use crate::message::headers::{call_id, from_tag, method_of, next_hop, to_tag, values};
use crate::transport::{Flow, Hop, Pass};

pub(crate) struct Route(Mutex<State>);

struct State {
    /// For the bridge's requests.
    target: Flow,
    /// For its responses: where the last request came from.
    reply_to: Flow,
    /// Where the peer listens, in case the connection closes.
    listener: Option<Hop>,
    /// The target is the peer's own address as a NAT shows it, and so moves with its requests.
    follows: bool,
    pings: bool,
    /// The peer has shown that it gets what the bridge sends. Until then, only its source is sent anything.
    is_proven: bool,
    dialog: Option<DialogId>,
    challenges: Challenges,
    passes: Vec<Pass>,
}

impl Route {
    /// Of a dialog that the peer has begun, with a request that came by `flow`.
    pub(crate) fn inbound(
        flow: Flow,
        target: Flow,
        listener: Option<Hop>,
        is_behind_nat: bool,
    ) -> Self {
        let (dialog, challenges, passes) = <_>::default();
        let (reply_to, follows, pings) = (flow, is_behind_nat, is_behind_nat);
        Self(Mutex::new(State {
            target,
            reply_to,
            listener,
            follows,
            pings,
            is_proven: true,
            dialog,
            challenges,
            passes,
        }))
    }

    /// Of one that the bridge begins.
    pub(crate) fn outbound(flow: Flow, hop: Hop, challenges: Challenges, pass: Pass) -> Self {
        let route = Self::inbound(flow.clone(), flow, Some(hop), false);
        let mut state = route.state();
        (state.challenges, state.passes, state.pings) = (challenges, vec![pass], true);
        drop(state);
        route
    }

    /// For a peer that has yet to send a request with the dialog's tags.
    pub(crate) fn unproven(self) -> Self {
        self.state().is_proven = false;
        self
    }

    /// For a peer that has nobody beyond it, and so may be answered these.
    pub(crate) fn answering(self, challenges: Challenges) -> Self {
        self.state().challenges = challenges;
        self
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn target(&self) -> Flow {
        self.state().target.clone()
    }

    pub(crate) fn is_behind_nat(&self) -> bool {
        self.state().follows
    }

    /// From now on, requests with these tags are taken.
    pub(crate) fn confirm(&self, dialog: DialogId) {
        self.state().dialog = Some(dialog);
    }

    /// Has one more host heard, for as long as the dialog lasts.
    pub(crate) fn hear(&self, pass: Pass) {
        self.state().passes.push(pass);
    }

    /// The realm of a challenge that was left unanswered, since it may not have been the proxy's.
    pub(crate) fn doubted_realm(&self) -> Option<String> {
        self.state().challenges.doubted().map(str::to_owned)
    }

    /// Those whose challenges are answered.
    pub(crate) fn realms(&self) -> Vec<String> {
        self.state().challenges.realms()
    }

    pub(super) fn is_confirmed(&self) -> bool {
        self.state().dialog.is_some()
    }

    pub(super) fn screen(&self, response: &mut Response) {
        let mut state = self.state();
        let is_in_dialog = state.dialog.is_some();
        state.challenges.screen(response, is_in_dialog);
        let is_success = (200..300).contains(&response.status_code.code());
        if !is_in_dialog && is_success && method_of(response) == Some(Method::Invite) {
            state.take_answer(response);
        }
    }

    /// Whether a request has the dialog's tags. Only the peer knows them, so its source is then believed.
    pub(super) fn admits(&self, request: &Request, flow: &Flow) -> bool {
        let mut state = self.state();
        let tags = state
            .dialog
            .as_ref()
            .map(|id| (Some(id.local_tag.clone()), Some(id.remote_tag.clone())));
        if tags != Some((to_tag(request), from_tag(request))) {
            return false;
        }
        let is_alike = flow.transport() == state.target.transport();
        if is_alike && (state.follows || state.target.is_closed()) {
            state.target = flow.clone();
        }
        state.is_proven = true;
        // An ACK gets no reply, and may come late by a connection that the peer has left.
        if request.method != Method::Ack {
            state.reply_to = flow.clone();
        }
        true
    }

    /// Where to connect again, if the connection has closed.
    pub(super) fn broken(&self) -> Option<Hop> {
        let state = self.state();
        state.listener.clone().filter(|_| state.target.is_closed())
    }

    pub(super) fn reconnect(&self, flow: Flow) {
        self.state().target = flow;
    }

    pub(super) fn pinged(&self) -> Option<Flow> {
        let state = self.state();
        state.pings.then(|| state.target.clone())
    }

    pub(super) fn send(&self, message: Vec<u8>) {
        let mut state = self.state();
        let Some(request) = Outgoing::of(&message) else {
            return if state.reply_to.is_closed() { &state.target } else { &state.reply_to }
                .send(message);
        };
        if !request.is_ack() {
            state.challenges.on_request(request.has_credentials());
        }
        if state.is_proven { &state.target } else { &state.reply_to }.send(request.mended());
    }
}

impl State {
    /// Takes the 200 to the bridge's first INVITE. rsipstack acknowledges it before the call has seen it, and the
    /// callee may send a request right behind it.
    fn take_answer(&mut self, response: &Response) {
        let (local_tag, remote_tag) =
            (from_tag(response).unwrap_or_default(), to_tag(response).unwrap_or_default());
        self.dialog = Some(DialogId { call_id: call_id(response).into(), local_tag, remote_tag });
        let hop = self.target.peer().ip();
        let device =
            next_hop(response).filter(|_| values(response, &["Record-Route"]).count() == 0);
        if device.is_none_or(|device| device.ip() != hop) {
            self.challenges = Challenges::default();
        }
        // The hop was a proxy, and has dropped out. Any other address is behind a NAT, or is none of the callee's.
        let is_allowed = |ip| {
            Scope::of(ip) == Scope::Public || self.passes.iter().any(|pass| pass.gate().allows(ip))
        };
        let may_follow = |ip| ip != hop && Caller::new(hop).may_name(ip) && is_allowed(ip);
        if let Some(device) = device.filter(|it| may_follow(it.ip())) {
            self.target = self.target.toward(device);
        }
    }
}

/// To rsipstack it is a UDP socket, which pays no heed to the address that it is given.
#[async_trait::async_trait]
impl UdpSocket for Route {
    async fn recv_from(&self, _: &mut [u8]) -> rsipstack::Result<(usize, SocketAddr)> {
        std::future::pending().await
    }

    async fn send_to(&self, message: &[u8], _: SocketAddr) -> rsipstack::Result<usize> {
        self.send(message.into());
        Ok(message.len())
    }

    fn local_addr(&self) -> rsipstack::Result<SocketAddr> {
        Ok(self.target().peer())
    }
}
