//! The operator's server, and signatures as Standard Webhooks has them.

use anyhow::{Context, Result};
use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ureq::http::Uri;

/// The types that can be asked for. The last comes with every change of layout on every leg.
const USUAL_EVENTS: &[&str] = &[
    "created",
    "ended",
    "joined",
    "changed",
    "muted",
    "unmuted",
    "left",
    "speaker",
    "reoffer",
    "call",
    "lock",
    "waiting",
    "recording",
];

/// These are posted only if they are asked for: the first for its volume, and the second for privacy.
const OTHER_EVENTS: &[&str] = &["slot", "chat"];

/// Where events are posted, and which.
#[derive(Clone)]
#[non_exhaustive]
pub struct WebhookEndpoint {
    url: Uri,
    key: hmac::Key,
    events: Vec<String>,
}

impl WebhookEndpoint {
    /// Checks the options. Without `events`, all types but `slot` and `chat` are posted.
    pub fn new(url: &str, secret: Option<String>, events: Option<Vec<String>>) -> Result<Self> {
        let is_web =
            |url: &Uri| matches!(url.scheme_str(), Some("http" | "https")) && url.host().is_some();
        // The URL is not repeated, since it may hold a password.
        let url = url
            .parse()
            .ok()
            .filter(is_web)
            .context("webhook_url: give one such as https://app.example.com/hook")?;
        let secret =
            secret.context("webhook_url needs webhook_secret, with which events are signed")?;
        let key = match secret.strip_prefix("whsec_") {
            Some(encoded) => {
                STANDARD.decode(encoded).context("webhook_secret: expected base64 after whsec_")?
            }
            None => secret.into_bytes(),
        };
        let events =
            events.unwrap_or_else(|| USUAL_EVENTS.iter().map(|name| name.to_string()).collect());
        let known = [USUAL_EVENTS, OTHER_EVENTS].concat();
        if let Some(unknown) = events.iter().find(|name| !known.contains(&name.as_str())) {
            anyhow::bail!("webhook_events: {unknown:?} is not one of {}", known.join(", "));
        }
        Ok(Self { url, key: hmac::Key::new(hmac::HMAC_SHA256, &key), events })
    }

    /// The URL that is posted to.
    pub fn url(&self) -> &Uri {
        &self.url
    }

    pub(super) fn wants(&self, kind: &str) -> bool {
        self.events.iter().any(|wanted| wanted == kind)
    }

    pub(super) fn signature(&self, id: &str, timestamp: u64, body: &str) -> String {
        format!(
            "v1,{}",
            STANDARD.encode(hmac::sign(&self.key, format!("{id}.{timestamp}.{body}").as_bytes()))
        )
    }
}
