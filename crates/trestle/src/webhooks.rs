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
use ureq::http::Uri;
use ureq::tls::{RootCerts, TlsConfig};

use crate::bridge::{Published, unix_time};
use crate::random;

/// Events that may wait. Newer ones are dropped.
const QUEUE: usize = 10_000;

const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(10);

/// The pause doubles from the first to the last.
const PAUSES: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(30));

/// Long enough for a deployment of the receiver. Later events wait meanwhile.
const GIVE_UP_AFTER: Duration = Duration::from_secs(600);

/// How long a bridge that stops waits for its last events.
const LAST_CHANCE: Duration = Duration::from_secs(2);

/// The types that can be asked for. The last comes with every change of layout on every leg.
pub(crate) const EVENTS: [&str; 9] =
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

/// Where events go.
#[derive(Clone)]
pub(crate) struct Endpoint {
    pub(crate) url: Uri,
    key: hmac::Key,
    events: Vec<String>,
}

impl Endpoint {
    pub(crate) fn new(
        url: &str,
        secret: Option<String>,
        events: Option<Vec<String>>,
    ) -> Result<Self> {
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

    fn signature(&self, id: &str, timestamp: u64, body: &str) -> String {
        format!(
            "v1,{}",
            STANDARD.encode(hmac::sign(&self.key, format!("{id}.{timestamp}.{body}").as_bytes()))
        )
    }
}

type Waiting = (Arc<Published>, Instant);

/// The default sends nothing.
#[derive(Default)]
pub(crate) struct Webhooks(Option<(SyncSender<Waiting>, Arc<Courier>)>);

struct Courier {
    endpoint: Endpoint,
    /// Indexed by [`Delivery`].
    counters: Vec<IntCounter>,
    unfinished: AtomicUsize,
}

impl Webhooks {
    pub(crate) fn start(endpoint: Endpoint, counters: Vec<IntCounter>) -> std::io::Result<Self> {
        let (sender, queue) = mpsc::sync_channel::<Waiting>(QUEUE);
        let courier = Arc::new(Courier { endpoint, counters, unfinished: AtomicUsize::new(0) });
        let own = courier.clone();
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
            for (event, happened) in queue {
                own.count(own.deliver(&agent, &event, happened));
                own.unfinished.fetch_sub(1, Ordering::Relaxed);
            }
        })?;
        Ok(Self(Some((sender, courier))))
    }

    /// `event` is called only if there is an endpoint.
    pub(crate) fn send(&self, event: impl FnOnce() -> Arc<Published>) {
        let Some((queue, courier)) = &self.0 else { return };
        let event = event();
        if courier.endpoint.events.contains(&event.kind) {
            courier.unfinished.fetch_add(1, Ordering::Relaxed);
            if queue.try_send((event, Instant::now())).is_err() {
                courier.unfinished.fetch_sub(1, Ordering::Relaxed);
                courier.count(Delivery::Dropped);
            }
        }
    }

    pub(crate) async fn finish(&self) {
        let (Some((_, courier)), began) = (&self.0, Instant::now()) else { return };
        while courier.unfinished.load(Ordering::Relaxed) > 0 && began.elapsed() < LAST_CHANCE {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
}

impl Courier {
    fn count(&self, delivery: Delivery) {
        self.counters[delivery as usize].inc();
    }

    fn deliver(&self, agent: &ureq::Agent, event: &Published, happened: Instant) -> Delivery {
        let (id, mut pause) = (format!("msg_{}", random::hex::<12>()), PAUSES.0);
        while happened.elapsed() < GIVE_UP_AFTER {
            let now = unix_time();
            let answer = agent
                .post(&self.endpoint.url)
                .content_type("application/json")
                .header("webhook-id", &id)
                .header("webhook-timestamp", now)
                .header("webhook-signature", self.endpoint.signature(&id, now, &event.json))
                .send(&event.json);
            // A connection is used again only if its answer was read.
            let status = answer.map(|mut answer| {
                (
                    answer.status().as_u16(),
                    answer.body_mut().with_config().limit(1 << 16).read_to_vec(),
                )
                    .0
            });
            let why = match status {
                Ok(200..300) => return Delivery::Delivered,
                Ok(status @ (408 | 429 | 500..)) => status.to_string(),
                Ok(status) => {
                    tracing::warn!(event = event.kind, status, "the webhook refused an event");
                    return Delivery::Failed;
                }
                Err(error) => error.to_string(),
            };
            tracing::warn!(
                event = event.kind,
                why,
                "the webhook failed; trying again in {pause:?}"
            );
            self.count(Delivery::Retried);
            std::thread::sleep(pause);
            pause = (pause * 2).min(PAUSES.1);
        }
        Delivery::Failed
    }
}
