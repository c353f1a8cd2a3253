//! A running bridge or cluster, through its admin API.

use std::collections::HashMap;
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result, bail};
use serde_json::{Value, json};
use ureq::http::{Method, Request, Response, StatusCode, header};

use super::link::{self, JoinLink};
use super::negotiate::Network;
use super::offer::Offer;
use super::process::Process;
use super::webhook::WebhookReceiver;
use super::{Joined, Server, Usage, http_agent};
use crate::scenario::{Group, MAX_SECONDS, Role};

pub(crate) const WORKER_BUSY: &str = "trestle_worker_busy_seconds_total";

pub(crate) const RECORDED_BYTES: &str = "trestle_recording_written_bytes_total";

pub(crate) struct Bridge {
    agent: ureq::Agent,
    /// Legs take turns at these nodes.
    addresses: Vec<SocketAddr>,
    joins: AtomicUsize,
    token: String,
    network: Network,
    /// By conference and role.
    links: Mutex<HashMap<(String, Role), JoinLink>>,
    /// Where it posts its events, if the tester has set that up.
    pub(crate) webhook: Option<WebhookReceiver>,
    /// Whether each conference is recorded from its start.
    pub(crate) records: bool,
    /// Where the tester started the bridge, it can read the process's own clock.
    pub(super) process: Option<Process>,
}

impl Bridge {
    pub(crate) fn new(
        addresses: Vec<SocketAddr>,
        token: String,
        allow_remote: bool,
    ) -> Result<Self> {
        let networks = addresses.iter().map(|address| Network::towards(*address, allow_remote));
        let network = networks
            .collect::<Result<Vec<_>>>()?
            .into_iter()
            .next()
            .context("give an --admin address")?;
        Ok(Self {
            agent: http_agent(),
            addresses,
            joins: AtomicUsize::new(0),
            token,
            network,
            links: Mutex::default(),
            webhook: None,
            records: false,
            process: None,
        })
    }

    /// Any status but success and `tolerated` is an error.
    fn request(
        &self,
        address: SocketAddr,
        method: Method,
        path: &str,
        content_type: &str,
        body: String,
        tolerated: Option<StatusCode>,
    ) -> Result<Response<String>> {
        let request = Request::builder()
            .method(&method)
            .uri(format!("http://{address}{path}"))
            .header(header::AUTHORIZATION, format!("Bearer {}", self.token))
            .header(header::CONTENT_TYPE, content_type);
        let response = self.agent.run(request.body(body)?).with_context(|| {
            format!("no bridge answers at {address}; start one, or pass --own-bridge")
        })?;
        let (head, mut body) = response.into_parts();
        let text = body.read_to_string()?;
        if !head.status.is_success() && Some(head.status) != tolerated {
            let problem: Value = serde_json::from_str(&text).unwrap_or_default();
            bail!("{method} {path}: {}: {}", head.status, problem["detail"].as_str().unwrap_or(""));
        }
        Ok(Response::from_parts(head, text))
    }

    /// The values of each of these metrics, one for each series of each node.
    pub(crate) fn metrics<const N: usize>(&self, names: [&str; N]) -> Result<[Vec<f64>; N]> {
        let scrape = |node: &SocketAddr| {
            self.request(*node, Method::GET, "/metrics", "text/plain", String::new(), None)
        };
        let pages = self.addresses.iter().map(scrape).collect::<Result<Vec<_>>>()?;
        Ok(names.map(|name| {
            let series = pages
                .iter()
                .flat_map(|page| page.body().lines())
                .filter(|line| line.starts_with(name));
            series.filter_map(|line| line.rsplit(' ').next()?.parse().ok()).collect()
        }))
    }

    pub(crate) fn network(&self) -> &Network {
        &self.network
    }

    /// The link that all of one role in a conference share.
    pub(crate) fn link(&self, conference: &str, role: Role) -> Result<JoinLink> {
        let mut links = self.links.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(link) = links.get(&(conference.to_owned(), role)) {
            return Ok(link.clone());
        }
        // A release that has no roles takes a member's too.
        let mut wanted = json!({ "ttl_seconds": 2 * MAX_SECONDS });
        if role != Role::Member {
            wanted["role"] = json!(role);
        }
        let (node, path) = (self.addresses[0], format!("/v1/conferences/{conference}/tokens"));
        let made =
            self.request(node, Method::POST, &path, "application/json", wanted.to_string(), None)?;
        let made: Value = serde_json::from_str(made.body())?;
        let field =
            |name: &str| made[name].as_str().with_context(|| format!("a token has no {name}"));
        let (url, token) = (field("join_url")?, field("token")?.to_owned());
        let link = JoinLink::new(url, conference, token, self.network.allow_remote)?;
        Ok(links.entry((conference.to_owned(), role)).or_insert(link).clone())
    }

    /// The events of all conferences, once they have begun.
    pub(crate) fn listen(&self) -> Result<TcpStream> {
        link::open_events(self.addresses[0], "/v1/events", &self.token)
    }

    fn join_by_link(&self, link: &JoinLink, offer: Offer<'_>) -> Result<Option<Joined>> {
        let Some(answer) = link.join(&offer.sdp()?)? else { return Ok(None) };
        let (peers, events) = (offer.accept(&answer.sdp.parse()?)?, link.listen(&answer.location)?);
        Ok(Some(Joined { id: answer.location, peers, events: Some(events) }))
    }

    fn remove(&self, path: &str) -> Result<()> {
        let (node, gone) = (self.addresses[0], Some(StatusCode::NOT_FOUND));
        self.request(node, Method::DELETE, path, "application/json", String::new(), gone).map(drop)
    }

    fn json(&self, method: Method, path: &str, body: Value) -> Result<()> {
        self.request(self.addresses[0], method, path, "application/json", body.to_string(), None)
            .map(drop)
    }
}

impl Server for Bridge {
    fn create(&self, conference: &str) -> Result<()> {
        self.json(Method::POST, "/v1/conferences", json!({ "id": conference }))?;
        let recordings = format!("/v1/conferences/{conference}/recordings");
        if self.records { self.json(Method::POST, &recordings, json!({})) } else { Ok(()) }
    }

    fn join(&self, conference: &str, group: &Group) -> Result<Option<Joined>> {
        let offer = Offer::new(group, &self.network)?;
        if let Some(role) = group.role {
            return self.join_by_link(&self.link(conference, role)?, offer);
        }
        let path = format!("/v1/conferences/{conference}/legs");
        let node =
            self.addresses[self.joins.fetch_add(1, Ordering::Relaxed) % self.addresses.len()];
        let full = Some(StatusCode::SERVICE_UNAVAILABLE);
        let response =
            self.request(node, Method::POST, &path, "application/sdp", offer.sdp()?, full)?;
        if Some(response.status()) == full {
            return Ok(None);
        }
        let location = response.headers().get(header::LOCATION).context("a leg has no Location")?;
        let id = format!("{path}/{}", location.to_str()?.rsplit('/').next().unwrap_or_default());
        if let Some(height) = group.max_height {
            for slot in offer.video_slots() {
                let cap = json!({ "max_height": height });
                self.json(Method::PATCH, &format!("{id}/slots/{slot}"), cap)?;
            }
        }
        Ok(Some(Joined { id, peers: offer.accept(&response.body().parse()?)?, events: None }))
    }

    fn leave(&self, conference: &str, group: &Group, leg: &str) -> Result<()> {
        match group.role {
            Some(role) => self.link(conference, role)?.leave(leg),
            None => self.remove(leg),
        }
    }

    fn delete(&self, conference: &str) -> Result<()> {
        self.remove(&format!("/v1/conferences/{conference}"))
    }

    fn as_bridge(&self) -> Option<&Bridge> {
        Some(self)
    }

    /// From `/metrics`, CPU is the workers' busy time, since the process's is in whole seconds.
    fn usage(&self) -> Result<Usage> {
        if let Some(process) = &self.process {
            return process.usage();
        }
        let [busy, resident] =
            self.metrics([WORKER_BUSY, "trestle_process_resident_memory_bytes"])?;
        Ok(Usage { cpu_seconds: busy.iter().sum(), resident_bytes: resident.iter().sum() })
    }
}
