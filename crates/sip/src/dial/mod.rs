//! Dialling out. `table` has the calls and the limits on hosts, and `attempt` sends one INVITE.

mod attempt;
mod table;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use trestle_service::{Applicant, CallProgress, CallState, Error, random};

pub(crate) use table::Table;

use crate::call::SipCall;
use crate::context::{Context, LOG};
use crate::metrics::{Counted, Outcome};
use crate::transport::{Hop, Transport};
use crate::uri::SipUri;
use attempt::{Attempt, Failure, Reached};

/// For all the redirects and hops of one call.
const RING_TIMEOUT: Duration = Duration::from_secs(90);

const MAX_REDIRECTS: usize = 3;

/// Who dials.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dialler {
    /// The admin API, which may dial anything.
    Admin,
    /// A host, who may dial what `dial_allow` matches, and only so much.
    Host,
}

const NOT_ALLOWED: &str = "sip_dial_allow does not let a host dial this address";

/// One call that is being dialled.
pub(crate) struct Dialling {
    context: Arc<Context>,
    table: Arc<Table>,
    conference: String,
    name: Option<String>,
    dialler: Dialler,
    progress: CallProgress,
}

/// Begins a call. It fails at once if the call is not allowed, and otherwise by an event.
pub(crate) async fn start(
    context: &Arc<Context>,
    table: &Arc<Table>,
    conference: &str,
    uri: SipUri,
    name: Option<String>,
    dialler: Dialler,
) -> Result<CallProgress, Error> {
    context.bridge.check_admits(conference, &Applicant::admin(None, false)).await?;
    if dialler == Dialler::Host
        && !context.config.dial_allow.iter().any(|pattern| pattern.may_allow(&uri))
    {
        return Err(Error::Forbidden(NOT_ALLOWED));
    }
    let progress = CallProgress::new(random::hex::<8>(), uri.to_string());
    let dismissal = table.add(conference, progress.clone(), dialler)?;
    let (context, table, conference) = (context.clone(), table.clone(), conference.to_owned());
    let dialling =
        Dialling { context, table, conference, name, dialler, progress: progress.clone() };
    let hops = dialling.hops(&uri).await;
    if hops.as_ref().is_err_and(|failure| failure.reason == NOT_ALLOWED) {
        dialling.table.remove(&progress.id);
        return Err(Error::Forbidden(NOT_ALLOWED));
    }
    tokio::spawn(dialling.run(uri, hops, dismissal));
    Ok(progress)
}

impl Dialling {
    /// Those that its dialler may reach.
    async fn hops(&self, uri: &SipUri) -> Result<Vec<Hop>, Failure> {
        let config = &self.context.config;
        let allows = |hop: Option<&Hop>| {
            let address = hop.map(|hop| hop.address).filter(|_| config.proxy.is_none());
            self.dialler == Dialler::Admin
                || config.dial_allow.iter().any(|pattern| pattern.allows(uri, address))
        };
        let may_look_up =
            self.dialler == Dialler::Admin || config.dial_allow.iter().any(|it| it.may_allow(uri));
        let found =
            if may_look_up { self.context.account.hops(config, uri).await } else { Ok(Vec::new()) };
        // A host learns nothing of the names that it may not dial.
        let mut hops = found
            .map_err(|why| Failure::new(if allows(None) { why } else { NOT_ALLOWED.into() }))?;
        hops.retain(|hop| allows(Some(hop)));
        if hops.is_empty() { Err(Failure::new(NOT_ALLOWED)) } else { Ok(hops) }
    }

    async fn publish(&mut self, state: CallState) {
        self.progress.state = state;
        self.table.update(&self.progress);
        // It fails if the conference has ended, which everyone has been told.
        _ = self.context.bridge.publish_call(&self.conference, self.progress.clone()).await;
    }

    async fn run(
        mut self,
        uri: SipUri,
        hops: Result<Vec<Hop>, Failure>,
        mut dismissal: oneshot::Receiver<()>,
    ) {
        let (context, conference) =
            (self.context.clone(), self.context.bridge.conference(&self.conference));
        let _counted = Counted::new(&context.metrics.active);
        self.publish(CallState::Calling).await;
        let first = hops.as_ref().ok().and_then(|hops| hops.first());
        let transport =
            first.map(|hop| hop.transport).or(uri.transport()).unwrap_or(Transport::Udp);
        let conference_ends = async {
            while let Ok(conference) = &conference
                && conference.summary().await.is_ok()
            {
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
        };
        // rsipstack cancels an INVITE that is dropped.
        let failure = tokio::select! {
            reached = tokio::time::timeout(RING_TIMEOUT, self.ring(uri, hops)) => match reached {
                Ok(Ok(Reached { answered, response })) => {
                    drop(_counted);
                    let call = SipCall::outgoing(context, answered, &response, dismissal);
                    self.publish(CallState::Answered).await;
                    call.run().await;
                    return self.table.remove(&self.progress.id);
                }
                Ok(Err(failure)) => Some(failure),
                Err(_) => Some(Failure { status: Some(408), reason: "nobody answered".into() }),
            },
            _ = &mut dismissal => None,
            () = conference_ends => None,
            () = context.stopping() => None,
        };
        let (state, outcome) = match failure {
            Some(Failure { status, reason }) => {
                let (conference, call) = (&self.conference, &self.progress.id);
                tracing::info!(target: LOG, conference, call, status, reason, "call failed");
                (self.progress.status, self.progress.reason) = (status, Some(reason));
                (CallState::Failed, Outcome::Failed)
            }
            None => (CallState::Cancelled, Outcome::Cancelled),
        };
        context.metrics.count_call(true, transport.name(), outcome);
        self.publish(state).await;
        // For the CANCEL to leave, if the bridge is stopping.
        tokio::time::sleep(Duration::from_millis(100)).await;
    }

    /// Tries each hop until one gives a final answer, and follows redirects.
    async fn ring(
        &mut self,
        mut uri: SipUri,
        mut hops: Result<Vec<Hop>, Failure>,
    ) -> Result<Reached, Failure> {
        'redirects: for _ in 0..=MAX_REDIRECTS {
            let mut last = Failure::new("it has no address");
            for hop in hops? {
                match self.invite(&uri, &hop).await {
                    Attempt::Reached(reached) => return Ok(*reached),
                    Attempt::Redirected(target) => {
                        (hops, uri) = (self.hops(&target).await, target);
                        continue 'redirects;
                    }
                    Attempt::Failed(failure @ Failure { status: None | Some(408 | 503), .. }) => {
                        last = failure
                    }
                    Attempt::Failed(failure) => return Err(failure),
                }
            }
            return Err(last);
        }
        Err(Failure::new("it was redirected too often"))
    }
}
