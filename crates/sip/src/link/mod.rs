//! One dialog's own instance of rsipstack.
//!
//! Each has its own endpoint, whose only transport leads to its peer. So nothing that a message says can
//! send another elsewhere, what a peer can make the library hold is bounded for each call, and all of it
//! goes when the call does.

mod challenges;
mod outgoing;
mod pump;
mod route;

use std::net::SocketAddr;
use std::sync::Arc;

use rsipstack::dialog::dialog_layer::DialogLayer;
use rsipstack::sip::{Auth, Param, Scheme, Uri};
use rsipstack::transaction::Endpoint;
use rsipstack::transaction::endpoint::{EndpointInner, EndpointInnerRef, EndpointOption};
use rsipstack::transaction::transaction::Transaction;
use rsipstack::transaction::{CallIdFormat, TransactionReceiver};
use rsipstack::transport::channel::ChannelConnection;
use rsipstack::transport::transport_layer::DomainResolver;
use rsipstack::transport::udp::UdpConnection;
use rsipstack::transport::{SipAddr, SipConnection, TransportLayer};
use tokio::sync::{mpsc, oneshot};

pub(crate) use challenges::Challenges;
pub(crate) use route::Route;

use crate::message::USER_AGENT;
use crate::metrics::Metrics;
use crate::switchboard::Line;
use crate::transport::{Transport, Transports};
use pump::Pump;

/// After it is dropped, its transactions still run to their end.
pub(crate) struct Link {
    endpoint: EndpointInnerRef,
    connection: SipConnection,
    route: Arc<Route>,
    own_address: SocketAddr,
    transport: Transport,
    requests: TransactionReceiver,
    _in_use: oneshot::Sender<()>,
}

/// No name in a message is ever looked up.
struct NoResolver;

#[async_trait::async_trait]
impl DomainResolver for NoResolver {
    async fn resolve(&self, target: &SipAddr) -> rsipstack::Result<SipAddr> {
        Err(rsipstack::Error::DnsResolutionError(target.to_string()))
    }
}

impl Link {
    pub(crate) async fn open(
        line: Line,
        route: Route,
        transports: &Arc<Transports>,
        metrics: &Metrics,
    ) -> rsipstack::Result<Self> {
        let (flow, route) = (route.target(), Arc::new(route));
        let (own_address, transport) = (transports.own_address(&flow), flow.transport());
        let own = SipAddr::new(transport.into(), own_address.into());
        let (sender, outgoing) = mpsc::unbounded_channel();
        let (incoming, never) = mpsc::unbounded_channel();
        let connection: SipConnection = match transport {
            Transport::Udp => {
                UdpConnection::from_socket(route.clone(), Some(own_address), None).await?.into()
            }
            _ => {
                ChannelConnection::create_connection(never, sender, own.clone(), None).await?.into()
            }
        };
        let mut layer =
            TransportLayer::new_with_domain_resolver(<_>::default(), Box::new(NoResolver));
        layer.add_transport(connection.clone());
        if transport != Transport::Udp {
            layer.add_connection(connection.clone());
        }
        // The library finds the connection by this. Where a message goes is up to the route.
        layer.outbound = Some(own);
        let option = Some(EndpointOption { callid_format: CallIdFormat::Uuid, ..<_>::default() });
        let endpoint = EndpointInner::new(
            USER_AGENT.into(),
            layer,
            <_>::default(),
            None,
            Vec::new(),
            option,
            None,
            None,
            None,
        );
        let requests = Endpoint { inner: endpoint.clone() }.incoming_transactions()?;

        let (_in_use, unused) = oneshot::channel();
        let pump = Pump {
            endpoint: endpoint.clone(),
            connection: connection.clone(),
            route: route.clone(),
            transports: transports.clone(),
            metrics: metrics.clone(),
            line,
            outgoing,
            _incoming: incoming,
        };
        tokio::spawn(pump.run(unused));
        Ok(Self { endpoint, connection, route, own_address, transport, requests, _in_use })
    }

    pub(crate) fn dialogs(&self) -> DialogLayer {
        DialogLayer::new(self.endpoint.clone())
    }

    pub(crate) fn endpoint(&self) -> EndpointInnerRef {
        self.endpoint.clone()
    }

    /// What the endpoint finds its only connection by.
    pub(crate) fn destination(&self) -> SipAddr {
        SipAddr::new(self.transport.into(), self.own_address.into())
    }

    pub(crate) fn route(&self) -> &Route {
        &self.route
    }

    pub(crate) fn transport(&self) -> Transport {
        self.transport
    }

    /// The transaction of the request for which the link was opened.
    pub(crate) fn first_transaction(
        &self,
        request: rsipstack::sip::Request,
    ) -> Option<Transaction> {
        use rsipstack::transaction::key::{TransactionKey, TransactionRole};
        let key = TransactionKey::from_request(&request, TransactionRole::Server).ok()?;
        Some(Transaction::new_server(key, request, self.endpoint(), Some(self.connection.clone())))
    }

    /// The peer's next request in the dialog. It has the dialog's tags.
    pub(crate) async fn next_request(&mut self) -> Option<Transaction> {
        self.requests.recv().await
    }

    /// Where the peer reaches `user` at the bridge. It is `secure` in a dialog of `sips:` URIs.
    pub(crate) fn contact(&self, user: &str, secure: bool) -> Uri {
        let secure = secure && self.transport == Transport::Tls;
        let transport = (self.transport != Transport::Udp && !secure)
            .then(|| Param::Transport(self.transport.into()));
        Uri {
            scheme: Some(if secure { Scheme::Sips } else { Scheme::Sip }),
            auth: Some(Auth { user: user.into(), password: None }),
            host_with_port: self.own_address.into(),
            params: Vec::from_iter(transport),
            headers: Vec::new(),
        }
    }
}
