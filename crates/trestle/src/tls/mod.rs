//! HTTPS for the participants' port. Browsers give no camera to a page without it, except on localhost.

mod acme;
mod acme_client;
mod certificate;
mod keeper;
mod key_file;
mod resolver;
mod schedule;
mod self_signed;

use std::time::UNIX_EPOCH;

use anyhow::anyhow;
use humantime::format_duration;
use tokio::signal::unix::Signal;
use trestle_engine::Registry;

pub(crate) use keeper::Keeper;

use schedule::{Backoff, DAY};

/// Renews the certificate when that is due, and keeps its end in a metric and daily in the log. Each of the
/// `hangups` has files read again, and cuts short the wait after a renewal that failed.
pub(crate) fn watch(keeper: Option<Keeper>, mut hangups: Signal, registry: &Registry) {
    let expiry = registry.gauge(
        "tls_certificate_expiry_timestamp_seconds",
        "When the certificate that is served expires, in Unix time, or 0 without one.",
    );
    let failures = registry.counter(
        "tls_renewal_failures_total",
        "Attempts to get a certificate, or to read one again, that failed.",
    );
    let Some(mut keeper) = keeper else { return };
    let report = move |keeper: &Keeper| {
        let end = keeper.not_after().and_then(|end| end.duration_since(UNIX_EPOCH).ok());
        expiry.set(end.unwrap_or_default().as_secs() as i64);
        keeper.log();
    };
    report(&keeper);
    tokio::spawn(async move {
        let (mut backoff, mut retry) = (Backoff::default(), None);
        loop {
            let wait = retry.take().or(keeper.time_to_renewal()).map_or(DAY, |it| it.min(DAY));
            let is_hangup = match tokio::time::timeout(wait, hangups.recv()).await {
                Ok(None) => return,
                signal => signal.is_ok(),
            };
            let renews_itself = keeper.time_to_renewal().is_some();
            if keeper.is_due() || (is_hangup && !renews_itself) {
                let mut renewed = keeper.renew().await;
                // It would otherwise order one after another.
                if renewed.is_ok() && keeper.is_due() {
                    renewed = Err(anyhow!("the new certificate is already due; check the clock"));
                }
                failures.inc_by(renewed.is_err().into());
                match renewed {
                    Ok(()) => backoff = Backoff::default(),
                    Err(error) if renews_itself => {
                        let delay = format_duration(*retry.insert(backoff.fail()));
                        tracing::error!("{error:#}; trying again in {delay}, or on SIGHUP");
                    }
                    Err(error) => tracing::error!("{error:#}; keeping the old ones"),
                }
            }
            report(&keeper);
        }
    });
}
