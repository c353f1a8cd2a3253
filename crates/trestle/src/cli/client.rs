//! Calls the admin API of a running bridge.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde_json::Value;
use ureq::http::{Method, Request, Response, header};

use crate::admin_token;
use crate::config::Config;

const TIMEOUT: Duration = Duration::from_secs(30);

/// The list of a conference with thousands of legs runs to many megabytes.
const MAX_RESPONSE: u64 = 1 << 30;

pub(super) struct Client {
    agent: ureq::Agent,
    pub(super) address: SocketAddr,
    token: String,
}

impl Client {
    pub(super) fn new(config: &Config) -> Result<Self> {
        let token = admin_token::find(config)?.with_context(|| {
            let path = admin_token::path(config);
            format!(
                "no admin token in {}; set TRESTLE_ADMIN_TOKEN, or give the bridge's --state-dir",
                path.display()
            )
        })?;
        // A bridge that listens everywhere is reached here on loopback.
        let ip = match config.admin.ip() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
            ip => ip,
        };
        let agent = ureq::Agent::config_builder().http_status_as_error(false).proxy(None);
        let agent = agent.timeout_global(Some(TIMEOUT)).build().into();
        Ok(Self { agent, address: SocketAddr::new(ip, config.admin.port()), token })
    }

    /// A request with a JSON body, or with none for `Value::Null`.
    pub(super) fn json(&self, method: Method, path: &str, body: Value) -> Result<Value> {
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let text = self.send(method, path, "application/json", body)?.into_body();
        if text.is_empty() { Ok(Value::Null) } else { Ok(serde_json::from_str(&text)?) }
    }

    /// Sends an offer. Returns the answer, and the leg's id if it is new.
    pub(super) fn offer(
        &self,
        method: Method,
        path: &str,
        offer: String,
    ) -> Result<(String, Option<String>)> {
        let response = self.send(method, path, "application/sdp", offer)?;
        let location =
            response.headers().get(header::LOCATION).and_then(|value| value.to_str().ok());
        let leg = location.and_then(|path| path.rsplit('/').next()).map(str::to_owned);
        Ok((response.into_body(), leg))
    }

    fn send(
        &self,
        method: Method,
        path: &str,
        content_type: &str,
        body: String,
    ) -> Result<Response<String>> {
        let request = Request::builder()
            .method(method)
            .uri(format!("http://{}{path}", self.address))
            .header(header::AUTHORIZATION, format!("Bearer {}", self.token))
            .header(header::CONTENT_TYPE, content_type)
            .body(body)?;
        let response = self.agent.run(request).with_context(|| {
            format!(
                "no bridge answers at {}; start one with `trestle serve`, or give --admin",
                self.address
            )
        })?;
        let (head, body) = response.into_parts();
        let text = body.into_with_config().limit(MAX_RESPONSE).read_to_string()?;
        if !head.status.is_success() {
            let problem: Value = serde_json::from_str(&text).unwrap_or_default();
            bail!(
                "{} ({})",
                problem["detail"].as_str().unwrap_or("the request failed"),
                head.status
            );
        }
        Ok(Response::from_parts(head, text))
    }
}
