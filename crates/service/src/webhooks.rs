//! Posts events to an operator's server, one at a time and in order, signed as Standard Webhooks has it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, SyncSender};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use prometheus::IntCounter;
use trestle_engine::Registry;
use ureq::http::Uri;
use ureq::tls::{RootCerts, TlsConfig};

use crate::clock::unix_time;
use crate::events::Published;
use crate::{log, random};

/// Events that may wait. Newer ones are dropped.
const QUEUE: usize = 10_000;

const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(10);

/// The pause before a retry doubles from the first to the longest.
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const MAX_PAUSE: Duration = Duration::from_secs(30);

/// Long enough for a deployment of the receiver. Later events wait meanwhile.
const GIVE_UP_AFTER: Duration = Duration::from_secs(600);

/// How long a bridge that stops waits for its last events.
const FINISH_WITHIN: Duration = Duration::from_secs(2);

/// The types that can be asked for. The last comes with every change of layout on every leg.
const EVENTS: [&str; 9] =
    ["created", "ended", "joined", "changed", "muted", "unmuted", "left", "speaker", "slot"];

trestle_conference::labels! {
    /// What became of an event, or of one attempt.
    Delivery {
        Delivered = "delivered",
        Retried = "retried",
        Failed = "failed",
        Dropped = "dropped",
    }
}

/// Where events are posted, and which.
#[derive(Clone)]
#[non_exhaustive]
pub struct WebhookEndpoint {
    url: Uri,
    key: hmac::Key,
    events: Vec<String>,
}

impl WebhookEndpoint {
    /// Checks the options. Without `events`, all types but `slot` are posted.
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
        let events = events.unwrap_or_else(|| {
            EVENTS[..EVENTS.len() - 1].iter().map(|name| name.to_string()).collect()
        });
        if let Some(unknown) = events.iter().find(|name| !EVENTS.contains(&name.as_str())) {
            anyhow::bail!("webhook_events: {unknown:?} is not one of {}", EVENTS.join(", "));
        }
        Ok(Self { url, key: hmac::Key::new(hmac::HMAC_SHA256, &key), events })
    }

    /// The URL that is posted to.
    pub fn url(&self) -> &Uri {
        &self.url
    }

    fn signature(&self, id: &str, timestamp: u64, body: &str) -> String {
        format!(
            "v1,{}",
            STANDARD.encode(hmac::sign(&self.key, format!("{id}.{timestamp}.{body}").as_bytes()))
        )
    }
}

struct Queued {
    event: Arc<Published>,
    happened: Instant,
}

struct Running {
    queue: SyncSender<Queued>,
    poster: Arc<Poster>,
}

/// The queue of the thread that posts, if there is an endpoint.
pub(crate) struct Webhooks(Option<Running>);

struct Poster {
    endpoint: WebhookEndpoint,
    /// Indexed by [`Delivery`].
    counters: Vec<IntCounter>,
    /// The events that are queued or being posted.
    unfinished: AtomicUsize,
}

impl Webhooks {
    pub(crate) fn start(
        endpoint: Option<WebhookEndpoint>,
        registry: &Registry,
    ) -> std::io::Result<Self> {
        let counters = registry.counters(
            "webhook_deliveries_total",
            "result",
            Delivery::LABELS,
            "Events posted, tried again or given up.",
        );
        let Some(endpoint) = endpoint else { return Ok(Self(None)) };
        let (queue, queued) = mpsc::sync_channel(QUEUE);
        let poster = Arc::new(Poster { endpoint, counters, unfinished: AtomicUsize::new(0) });
        let own = poster.clone();
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let tls = TlsConfig::builder()
            .root_certs(RootCerts::PlatformVerifier)
            .unversioned_rustls_crypto_provider(provider);
        let agent = ureq::Agent::config_builder()
            .tls_config(tls.build())
            .http_status_as_error(false)
            .max_redirects(0);
        let agent = agent
            .proxy(None)
            .user_agent("trestle")
            .timeout_global(Some(ATTEMPT_TIMEOUT))
            .build()
            .into();
        std::thread::Builder::new().name("webhooks".into()).spawn(move || {
            for Queued { event, happened } in queued {
                own.count(own.deliver(&agent, &event, happened));
                own.unfinished.fetch_sub(1, Ordering::Relaxed);
            }
        })?;
        Ok(Self(Some(Running { queue, poster })))
    }

    /// `event` is called only if there is an endpoint.
    pub(crate) fn send(&self, event: impl FnOnce() -> Arc<Published>) {
        let Some(Running { queue, poster }) = &self.0 else { return };
        let event = event();
        if poster.endpoint.events.contains(&event.kind) {
            poster.unfinished.fetch_add(1, Ordering::Relaxed);
            if queue.try_send(Queued { event, happened: Instant::now() }).is_err() {
                poster.unfinished.fetch_sub(1, Ordering::Relaxed);
                poster.count(Delivery::Dropped);
            }
        }
    }

    pub(crate) async fn finish(&self) {
        let (Some(Running { poster, .. }), began) = (&self.0, Instant::now()) else { return };
        while poster.unfinished.load(Ordering::Relaxed) > 0 && began.elapsed() < FINISH_WITHIN {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
}

impl Poster {
    fn count(&self, delivery: Delivery) {
        self.counters[delivery as usize].inc();
    }

    fn deliver(&self, agent: &ureq::Agent, event: &Published, happened: Instant) -> Delivery {
        let (id, mut pause) = (format!("msg_{}", random::hex::<12>()), FIRST_PAUSE);
        while happened.elapsed() < GIVE_UP_AFTER {
            let now = unix_time();
            let answer = agent
                .post(&self.endpoint.url)
                .content_type("application/json")
                .header("webhook-id", &id)
                .header("webhook-timestamp", now)
                .header("webhook-signature", self.endpoint.signature(&id, now, &event.json))
                .send(&event.json);
            let status = answer.map(|mut answer| {
                // A connection is used again only if its answer was read.
                _ = answer.body_mut().with_config().limit(1 << 16).read_to_vec();
                answer.status().as_u16()
            });
            let why = match status {
                Ok(200..300) => return Delivery::Delivered,
                Ok(status @ (408 | 429 | 500..)) => status.to_string(),
                Ok(status) => {
                    tracing::warn!(
                        target: log::WEBHOOKS,
                        event = event.kind,
                        status,
                        "the webhook refused an event"
                    );
                    return Delivery::Failed;
                }
                Err(error) => error.to_string(),
            };
            tracing::warn!(
                target: log::WEBHOOKS,
                event = event.kind,
                why,
                "the webhook failed; trying again in {pause:?}"
            );
            self.count(Delivery::Retried);
            std::thread::sleep(pause);
            pause = (pause * 2).min(MAX_PAUSE);
        }
        Delivery::Failed
    }
}
