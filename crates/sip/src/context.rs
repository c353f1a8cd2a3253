//! What all calls share.

use std::net::IpAddr;
use std::sync::Arc;

use tokio::sync::watch;
use trestle_service::shares::{Eviction, GivesUp, Share, Shares, network_of};
use trestle_service::{Bridge, random};
use trestle_transport::plain::Caller;

use crate::account::Account;
use crate::config::Config;
use crate::guesses::Guesses;
use crate::link::{Challenges, Link, Route};
use crate::metrics::Metrics;
use crate::switchboard::{Key, Line, Switchboard};
use crate::transport::{Hop, Transports};
use crate::unconfirmed::Unconfirmed;

/// Operators name it in `log_level`.
pub(crate) const LOG: &str = "trestle::sip";

/// The port pairs of the calls that have yet to acknowledge, and again of those that wait to be let in. It is
/// a ninth of what the others may hold, within these bounds.
const WAITING_PAIRS: (usize, usize) = (16, 1024);

/// A share that may be taken away.
pub(crate) type Claim = (Share<String>, Eviction);

pub(crate) struct Context {
    pub(crate) bridge: Arc<Bridge>,
    pub(crate) config: Config,
    pub(crate) transports: Arc<Transports>,
    pub(crate) switchboard: Arc<Switchboard>,
    pub(crate) metrics: Metrics,
    pub(crate) guesses: Guesses,
    pub(crate) account: Account,
    pub(crate) unconfirmed: Unconfirmed,
    waiting: Shares<String>,
    port_pairs: Shares<String>,
    stopping: watch::Sender<bool>,
}

fn holder(conference: &str, host: IpAddr) -> Vec<String> {
    vec![conference.to_owned(), network_of(host).to_string()]
}

impl Context {
    pub(crate) fn new(
        bridge: Arc<Bridge>,
        config: Config,
        transports: Transports,
        metrics: Metrics,
    ) -> Arc<Self> {
        let waiting = (config.max_port_pairs / 9).clamp(WAITING_PAIRS.0, WAITING_PAIRS.1);
        Arc::new(Self {
            bridge,
            transports: transports.into(),
            switchboard: Switchboard::new(metrics.dialogs.clone()),
            metrics,
            guesses: Guesses::default(),
            account: Account::default(),
            unconfirmed: Unconfirmed::new(waiting),
            waiting: Shares::new(waiting, GivesUp::Oldest),
            port_pairs: Shares::new(config.max_port_pairs, GivesUp::Newest),
            stopping: watch::Sender::new(false),
            config,
        })
    }

    pub(crate) fn caller(&self, host: IpAddr) -> Caller {
        let mut caller = Caller::new(host);
        caller.latches_anywhere = self.config.latch_anywhere;
        caller
    }

    pub(crate) async fn link(&self, line: Line, route: Route) -> Option<Link> {
        Link::open(line, route, &self.transports, &self.metrics).await.ok()
    }

    /// A link for a dialog that the bridge begins, and its `Call-ID`. The error says why in words.
    pub(crate) async fn reach(
        &self,
        hop: &Hop,
        challenges: Challenges,
    ) -> Result<(Link, String), String> {
        let (call_id, flow) = (random::hex::<16>(), self.transports.connect(hop).await?);
        let pass = self.transports.gate().pass(flow.peer().ip(), false);
        let line = self.switchboard.open(Key::new(&call_id, None)).ok_or("its Call-ID is taken")?;
        let link = self.link(line, Route::outbound(flow, hop.clone(), challenges, pass)).await;
        Ok((link.ok_or("it has no link")?, call_id))
    }

    /// A place among the calls that wait to be let in. They cost those that are in nothing.
    pub(crate) fn claim_waiting(
        &self,
        conference: &str,
        host: IpAddr,
        pairs: usize,
    ) -> Option<Claim> {
        self.waiting.claim(holder(conference, host), pairs)
    }

    pub(crate) fn may_claim_ports(&self, conference: &str, host: IpAddr, pairs: usize) -> bool {
        self.port_pairs.may_claim(&holder(conference, host), pairs)
    }

    pub(crate) fn claim_ports(
        &self,
        conference: &str,
        host: IpAddr,
        pairs: usize,
    ) -> Option<Claim> {
        self.port_pairs.claim(holder(conference, host), pairs)
    }

    pub(crate) fn stop(&self) {
        self.stopping.send_replace(true);
    }

    /// Completes when the process is about to end.
    pub(crate) async fn stopping(&self) {
        _ = self.stopping.subscribe().wait_for(|stopping| *stopping).await;
    }
}
