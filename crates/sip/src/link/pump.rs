//! The task that feeds a dialog's endpoint its messages and its time.

use std::sync::Arc;
use std::time::Duration;

use rsipstack::sip::{Method, Request, SipMessage, StatusCode};
use rsipstack::transaction::endpoint::EndpointInnerRef;
use rsipstack::transaction::key::{TransactionKey, TransactionRole};
use rsipstack::transaction::transaction::TransactionEvent;
use rsipstack::transport::connection::{TransportReceiver, TransportSender};
use rsipstack::transport::{SipConnection, TransportEvent};
use tokio::sync::oneshot;
use tokio::time::{Instant, interval_at, sleep, timeout};

use super::Route;
use crate::message::Refusal;
use crate::message::headers::{header, to_tag};
use crate::metrics::{Dropped, Metrics};
use crate::switchboard::Line;
use crate::transport::{Flow, PING, Received, Transports};

/// Under the 30 s after which many NATs forget a UDP mapping.
const PING_INTERVAL: Duration = Duration::from_secs(25);

/// How long the last response can still be sent again: T4 of RFC 3261.
const LINGER: Duration = Duration::from_secs(5);

/// A CANCEL, and then a BYE if the call was answered all the same, take up to 64 × T1 each.
const LONGEST_END: Duration = Duration::from_secs(2 * 32);

const MAX_RUNNING: usize = 16;

/// Each is kept for 32 s, so this is eight requests a second.
const MAX_FINISHED: usize = 256;

pub(super) struct Pump {
    pub(super) endpoint: EndpointInnerRef,
    pub(super) connection: SipConnection,
    pub(super) route: Arc<Route>,
    pub(super) transports: Arc<Transports>,
    pub(super) metrics: Metrics,
    pub(super) line: Line,
    /// What the endpoint sends over a connection.
    pub(super) outgoing: TransportReceiver,
    /// Without this the endpoint would take its connection for closed.
    pub(super) _incoming: TransportSender,
}

impl Pump {
    /// Runs until the link is `unused` and its transactions have ended.
    pub(super) async fn run(mut self, unused: oneshot::Receiver<()>) {
        let endpoint = self.endpoint.clone();
        let mut timers = std::pin::pin!(endpoint.process_timer());
        let finished = async {
            sleep(LINGER).await;
            while !endpoint.transactions.is_empty() {
                sleep(LINGER).await;
            }
        };
        tokio::select! {
            () = &mut timers => {}
            () = self.serve(true, unused) => {}
        }
        tokio::select! {
            () = &mut timers => {}
            () = self.serve(false, timeout(LONGEST_END, finished)) => {}
        }
        // Whatever still waits for one would wait for ever without the timers.
        endpoint.transactions.with(|all| {
            all.iter()
                .for_each(|(key, owner)| _ = owner.send(TransactionEvent::Terminate(key.clone())));
        });
    }

    async fn serve(&mut self, is_in_use: bool, until: impl Future) {
        let mut until = std::pin::pin!(until);
        let mut pings = interval_at(Instant::now() + PING_INTERVAL, PING_INTERVAL);
        loop {
            tokio::select! {
                biased;
                Some(event) = self.outgoing.recv() => self.send(event).await,
                _ = &mut until => return,
                Some(received) = self.line.next() => self.receive(received, is_in_use).await,
                _ = pings.tick(), if is_in_use => self.route.pinged().iter().for_each(|flow| flow.send(PING.into())),
            }
        }
    }

    async fn send(&self, event: TransportEvent) {
        let TransportEvent::Incoming(message, ..) = event else { return };
        if let Some(hop) = self.route.broken().filter(|_| message.is_request())
            && let Ok(flow) = self.transports.connect(&hop).await
        {
            self.route.reconnect(flow);
        }
        self.route.send(message.to_bytes());
    }

    async fn receive(&self, Received { mut message, flow }: Received, is_in_use: bool) {
        match &mut message {
            SipMessage::Response(response) => self.route.screen(response),
            SipMessage::Request(request) => match self.screen(request, &flow, is_in_use) {
                Ok(()) => {}
                Err(refusal) => {
                    self.metrics.count_drops(Dropped::Stray, 1);
                    let refusal = refusal.filter(|_| request.method != Method::Ack);
                    return refusal
                        .into_iter()
                        .for_each(|it| flow.send(it.response_to(request).to_bytes()));
                }
            },
        }
        if self
            .endpoint
            .on_received_message(message, self.connection.clone(), &flow.peer().into())
            .await
            .is_err()
        {
            self.metrics.count_drops(Dropped::Malformed, 1);
        }
    }

    /// Fails unless the endpoint is to have the request, with the response to give if there is one.
    fn screen(
        &self,
        request: &Request,
        flow: &Flow,
        is_in_use: bool,
    ) -> Result<(), Option<Refusal>> {
        let (endpoint, refuse) = (&self.endpoint, |status| Err(Some(Refusal::new(status))));
        let key =
            TransactionKey::from_request(request, TransactionRole::Server).map_err(|_| None)?;
        let is_known = endpoint.transactions.contains_key(&key)
            || endpoint.finished_transactions.contains_key(&key);
        // The library would take an ACK for the INVITE's by its branch alone, which a forger knows.
        if to_tag(request).is_some() || request.method == Method::Ack {
            // A callee that rings may say who it is by UPDATE (RFC 3311), and a 481 would end the call.
            if is_in_use && !self.route.is_confirmed() {
                return refuse(match request.method {
                    Method::Update | Method::Invite if !request.body.is_empty() => {
                        StatusCode::RequestPending
                    }
                    Method::Update | Method::Info | Method::Options => StatusCode::OK,
                    _ => StatusCode::NotImplemented,
                });
            }
            if !self.route.admits(request, flow) {
                return refuse(StatusCode::CallTransactionDoesNotExist);
            }
        } else if !is_known {
            return match request.method {
                // The first transaction is yet to be made, and the request will come again.
                _ if is_in_use && !self.route.is_confirmed() => Err(None),
                Method::Invite => refuse(StatusCode::LoopDetected),
                _ => refuse(StatusCode::CallTransactionDoesNotExist),
            };
        }
        let is_flooded = endpoint.transactions.len() > MAX_RUNNING
            || endpoint.finished_transactions.len() > MAX_FINISHED;
        match request.method {
            _ if is_known => Ok(()),
            Method::Ack => Ok(()),
            _ if !is_in_use => refuse(StatusCode::CallTransactionDoesNotExist),
            // The first of these ends the call.
            Method::Bye if endpoint.transactions.len() <= 2 * MAX_RUNNING => Ok(()),
            _ if is_flooded => Err(Some(
                Refusal::new(StatusCode::ServerInternalError).with([header("Retry-After", "5")]),
            )),
            _ => Ok(()),
        }
    }
}
