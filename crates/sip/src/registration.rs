//! Keeps a conference's extension registered with a PBX.

use std::sync::Arc;
use std::time::Duration;

use rsipstack::dialog::registration::Registration as Binding;
use rsipstack::sip::typed::Contact;
use rsipstack::sip::{StatusCode, Uri};
use tokio::time::sleep;

use crate::config::Registration;
use crate::context::{Context, LOG};
use crate::link::Link;
use crate::message::headers::values;
use crate::metrics::Counted;
use crate::transport::Hop;

/// The seconds that are asked for. A PBX that has restarted is without the extension for up to this long.
const EXPIRES: u32 = 300;

const FIRST_RETRY: Duration = Duration::from_secs(2);
const LONGEST_RETRY: Duration = Duration::from_secs(120);

/// Runs until the bridge stops, and then gives the extension up.
pub(crate) async fn keep(context: Arc<Context>, registration: Registration) {
    let (conference, extension) = (&registration.conference, registration.uri.to_string());
    let mut pause = FIRST_RETRY;
    loop {
        let mut why = String::new();
        let hops = context.account.hops(&context.config, &registration.uri).await;
        for hop in hops.map_err(|error| why = error).unwrap_or_default() {
            match hold(&context, &registration, &hop, &mut pause).await {
                Ok(()) => return,
                Err(error) => why = error,
            }
        }
        tracing::warn!(target: LOG, conference, extension, seconds = pause.as_secs(), "not registered, and trying again: {why}");
        tokio::select! {
            () = sleep(pause) => pause = LONGEST_RETRY.min(2 * pause),
            () = context.stopping() => return,
        }
    }
}

/// Registers at one hop for as long as that works. `Ok` when the bridge stops.
async fn hold(
    context: &Context,
    registration: &Registration,
    hop: &Hop,
    pause: &mut Duration,
) -> Result<(), String> {
    let identity = context.account.of_registration(&context.config, registration);
    let (link, call_id) = context.reach(hop, identity.challenges).await?;
    let mut binding = Binding::new(link.endpoint(), identity.credential);
    binding.call_id = call_id.into();
    binding.contact =
        Some(Contact::from(link.contact(&registration.conference, registration.uri.is_secure())));
    let (registrar, flow) = (registration.uri.with_user(None), link.route().target());
    // It may call before its 200 has been read.
    let _pass = context.transports.gate().pass(flow.peer().ip(), true);
    let (mut counted, mut expires) = (None, EXPIRES);
    loop {
        let granted = tokio::select! {
            granted = register(&mut binding, &link, &registrar, &mut expires) => granted?,
            () = context.stopping() => return Ok(()),
        };
        context.account.learn_realms(link.route().realms());
        if counted.replace(Counted::new(&context.metrics.registered)).is_none() {
            let (conference, extension) = (&registration.conference, registration.uri.to_string());
            tracing::info!(target: LOG, conference, extension, "registered");
        }
        *pause = FIRST_RETRY;
        tokio::select! {
            () = sleep(FIRST_RETRY.max(granted / 2)) => {}
            () = flow.closed() => return Err("the connection has closed".into()),
            () = context.stopping() => return register(&mut binding, &link, &registrar, &mut 0).await.map(drop).or(Ok(())),
        }
    }
}

/// Returns for how long it was granted.
async fn register(
    binding: &mut Binding,
    link: &Link,
    registrar: &Uri,
    expires: &mut u32,
) -> Result<Duration, String> {
    loop {
        let response = binding.register(registrar.clone(), Some(*expires)).await.map_err(|_| {
            match link.route().doubted_realm() {
                Some(realm) => format!("the registrar's realm is {realm:.60?}, and not sip_realm"),
                None => "the registrar's response cannot be used".to_owned(),
            }
        })?;
        let least = values(&response, &["Min-Expires"]).find_map(|seconds| seconds.parse().ok());
        match (response.status_code, least) {
            (StatusCode::OK, _) => return Ok(Duration::from_secs(binding.expires().into())),
            (StatusCode::IntervalTooBrief, Some(least))
                if *expires == EXPIRES && least > EXPIRES =>
            {
                *expires = least
            }
            (status, _) => {
                return Err(format!("the registrar says {} {:.60?}", status.code(), status.text()));
            }
        }
    }
}
