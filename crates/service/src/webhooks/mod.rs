//! Posts events to an operator's server: those of one conference one at a time and in order.

mod endpoint;
mod queue;

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use prometheus::IntCounter;
use trestle_engine::Registry;
use ureq::tls::{RootCerts, TlsConfig};

pub use endpoint::WebhookEndpoint;

use crate::clock::unix_time;
use crate::events::Published;
use crate::{log, random};
use queue::{Attempt, Queue};

/// Events that may wait.
const QUEUE: usize = 10_000;

/// The requests that may be under way, each on a thread. Half of them may be retries.
const POSTERS: usize = 8;

const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(10);

/// Long enough for a deployment of the receiver. Later events of the conference wait meanwhile.
const GIVE_UP_AFTER: Duration = Duration::from_secs(600);

/// How long a bridge that stops waits for its last events.
const FINISH_WITHIN: Duration = Duration::from_secs(2);

trestle_conference::labels! {
    /// What became of an event, or of one attempt.
    Delivery {
        Delivered = "delivered",
        Retried = "retried",
        Failed = "failed",
        Dropped = "dropped",
    }
}

struct Message {
    id: String,
    kind: String,
    body: String,
    happened: Instant,
}

impl Message {
    fn new(event: &Published) -> Arc<Self> {
        let fields = event.json.strip_suffix('}').unwrap_or(&event.json);
        let timestamp = humantime::format_rfc3339_millis(SystemTime::now());
        Arc::new(Self {
            id: format!("msg_{}", random::hex::<12>()),
            kind: event.kind.clone(),
            body: format!(r#"{fields},"timestamp":"{timestamp}"}}"#),
            happened: Instant::now(),
        })
    }
}

/// The queue of the threads that post, if there is an endpoint.
pub(crate) struct Webhooks(Option<Arc<Posters>>);

struct Posters {
    endpoint: WebhookEndpoint,
    agent: ureq::Agent,
    queue: Mutex<Queue<Arc<Message>>>,
    changed: Condvar,
    /// Indexed by [`Delivery`].
    counters: Vec<IntCounter>,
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
        let (queue, changed) = (Mutex::new(Queue::new(QUEUE, POSTERS / 2)), Condvar::new());
        let posters = Arc::new(Posters { endpoint, agent: agent(), queue, changed, counters });
        for own in vec![posters.clone(); POSTERS] {
            std::thread::Builder::new().name("webhooks".into()).spawn(move || own.run())?;
        }
        Ok(Self(Some(posters)))
    }

    /// `event` is called only if there is an endpoint.
    pub(crate) fn send(&self, conference: &str, event: impl FnOnce() -> Arc<Published>) {
        let Some(posters) = &self.0 else { return };
        let event = event();
        if posters.endpoint.wants(&event.kind) {
            let message = Message::new(&event);
            if posters.queue().push(conference, message) {
                posters.counters[Delivery::Dropped as usize].inc();
            }
            posters.changed.notify_one();
        }
    }

    pub(crate) async fn finish(&self) {
        let (Some(posters), began) = (&self.0, Instant::now()) else { return };
        while !posters.queue().is_empty() && began.elapsed() < FINISH_WITHIN {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
}

fn agent() -> ureq::Agent {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let tls = TlsConfig::builder()
        .root_certs(RootCerts::PlatformVerifier)
        .unversioned_rustls_crypto_provider(provider);
    let config = ureq::Agent::config_builder()
        .tls_config(tls.build())
        .http_status_as_error(false)
        .max_redirects(0)
        .max_idle_connections_per_host(POSTERS)
        .proxy(None)
        .user_agent("trestle")
        .timeout_global(Some(ATTEMPT_TIMEOUT));
    config.build().into()
}

impl Posters {
    fn queue(&self) -> MutexGuard<'_, Queue<Arc<Message>>> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn run(&self) {
        loop {
            let attempt = self.next_attempt();
            let (delivery, was_retry) = (self.post(&attempt), attempt.is_retry());
            let is_refused = matches!(delivery, Delivery::Retried);
            match is_refused {
                true => self.queue().retry(attempt, Instant::now()),
                false => self.queue().finish(attempt),
            }
            self.counters[delivery as usize].inc();
            // Either may bring the next retry forward.
            if is_refused || was_retry {
                self.changed.notify_all();
            }
        }
    }

    fn next_attempt(&self) -> Attempt<Arc<Message>> {
        let mut queue = self.queue();
        loop {
            let now = Instant::now();
            if let Some(attempt) = queue.take(now) {
                // The lane that this poster has just put back may be waiting too.
                self.changed.notify_one();
                return attempt;
            }
            let wait = queue.next_retry().map_or(GIVE_UP_AFTER, |at| at - now);
            queue =
                self.changed.wait_timeout(queue, wait).unwrap_or_else(PoisonError::into_inner).0;
        }
    }

    fn post(&self, attempt: &Attempt<Arc<Message>>) -> Delivery {
        let (Message { id, kind, body, happened }, now) = (&*attempt.event, unix_time());
        if happened.elapsed() >= GIVE_UP_AFTER {
            return Delivery::Failed;
        }
        let answer = (self.agent.post(self.endpoint.url()))
            .content_type("application/json")
            .header("webhook-id", id)
            .header("webhook-timestamp", now)
            .header("webhook-signature", self.endpoint.signature(id, now, body))
            .send(body);
        let status = answer.map(|mut answer| {
            // A connection is used again only if its answer was read.
            _ = answer.body_mut().with_config().limit(1 << 16).read_to_vec();
            answer.status().as_u16()
        });
        let why = match status {
            Ok(200..300) => return Delivery::Delivered,
            Ok(status @ (408 | 429 | 500..)) => status.to_string(),
            Ok(status) => {
                tracing::warn!(target: log::WEBHOOKS, event = kind, status, "the webhook refused an event");
                return Delivery::Failed;
            }
            Err(error) => error.to_string(),
        };
        if !attempt.is_retry() {
            tracing::warn!(target: log::WEBHOOKS, event = kind, why, "the webhook failed; trying again");
        }
        Delivery::Retried
    }
}
