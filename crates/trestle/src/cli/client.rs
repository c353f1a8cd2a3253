//! Calls the admin API of a running bridge.

use std::io::{BufRead, BufReader, Read};
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde_json::Value;
use ureq::http::{Method, Request, Response, header};

use crate::config::Admin;
use crate::{addresses, admin_token};

const TIMEOUT: Duration = Duration::from_secs(30);
const HEALTH_TIMEOUT: Duration = Duration::from_secs(2);

/// The list of a conference with thousands of legs runs to many megabytes.
const MAX_RESPONSE: u64 = 1 << 30;

pub(super) struct Client {
    agent: ureq::Agent,
    address: SocketAddr,
    token: String,
}

impl Client {
    pub(super) fn new(admin: &Admin) -> Result<Self> {
        let token = admin_token::find(admin)?.with_context(|| {
            let path = admin_token::path(admin);
            format!(
                "no admin token in {}; set TRESTLE_ADMIN_TOKEN, or give the bridge's --state-dir",
                path.display()
            )
        })?;
        Ok(Self::with_token(admin.address, token, TIMEOUT))
    }

    /// Fails unless a bridge answers there, and its workers do. It needs no token.
    pub(super) fn check_health(address: SocketAddr) -> Result<()> {
        let client = Self::with_token(address, String::new(), HEALTH_TIMEOUT);
        client.send(Method::GET, "/healthz", "text/plain", String::new()).map(drop)
    }

    fn with_token(address: SocketAddr, token: String, timeout: Duration) -> Self {
        let agent = ureq::Agent::config_builder().http_status_as_error(false).proxy(None);
        let agent = agent
            .timeout_connect(Some(timeout))
            .timeout_recv_response(Some(timeout))
            .build()
            .into();
        Self { agent, address: addresses::local(address), token }
    }

    pub(super) fn address(&self) -> SocketAddr {
        self.address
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

    /// The body of a response, of any size.
    pub(super) fn download(&self, path: &str) -> Result<impl Read + use<>> {
        let response = self.open(Method::GET, path, "application/json", String::new())?;
        Ok(response.into_body().into_reader())
    }

    /// Hands the data of each server-sent event to `each`, until the stream ends.
    pub(super) fn follow(&self, path: &str, each: impl Fn(&str) -> Result<()>) -> Result<()> {
        let body = self.open(Method::GET, path, "application/json", String::new())?.into_body();
        for line in BufReader::new(body.into_reader()).lines() {
            line?.strip_prefix("data: ").map_or(Ok(()), &each)?;
        }
        bail!("the bridge ended the stream")
    }

    fn send(
        &self,
        method: Method,
        path: &str,
        content_type: &str,
        body: String,
    ) -> Result<Response<String>> {
        let (head, body) = self.open(method, path, content_type, body)?.into_parts();
        Ok(Response::from_parts(
            head,
            body.into_with_config().limit(MAX_RESPONSE).read_to_string()?,
        ))
    }

    fn open(
        &self,
        method: Method,
        path: &str,
        content_type: &str,
        body: String,
    ) -> Result<Response<ureq::Body>> {
        let request = Request::builder()
            .method(method)
            .uri(format!("http://{}{path}", self.address))
            .header(header::AUTHORIZATION, format!("Bearer {}", self.token))
            .header(header::CONTENT_TYPE, content_type)
            .body(body)?;
        let mut response = self.agent.run(request).with_context(|| {
            format!(
                "no bridge answers at {}; start one with `trestle serve`, or give --admin",
                self.address
            )
        })?;
        if !response.status().is_success() {
            let problem: Value =
                serde_json::from_str(&response.body_mut().read_to_string()?).unwrap_or_default();
            bail!(
                "{} ({})",
                problem["detail"].as_str().unwrap_or("the request failed"),
                response.status()
            );
        }
        Ok(response)
    }
}
