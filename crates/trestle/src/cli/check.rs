//! `trestle check`: whether a bridge would start with these options, and what is likely to be a mistake.

use std::os::unix::fs::PermissionsExt;

use anyhow::{Result, ensure};
use trestle_engine::socket;
use trestle_service::cluster::unsafe_redis_settings;
use trestle_service::{StoreSummary, ice_candidates, inspect_store, unimported_warning};

use trestle_transport::scope::Scope;

use super::{block_on, rehearsal};
use crate::config::{AcmeConfig, Config, Tls, did_you_mean, secret_variables};
use crate::output::print;
use crate::{addresses, logging, tls};

/// Shorter than this, a token can be guessed.
const LEAST_TOKEN_LEN: usize = 16;

pub(super) fn run(config: &Config, command: &clap::Command, strict: bool) -> Result<()> {
    logging::filter(config)?;
    let certificate = tls::Keeper::load(config, &addresses::participants_url(config, config.http))?;
    let store = inspect_store(&config.bridge)?;
    let mut warnings: Vec<_> =
        [reach(config), acme(config), exposure(config), machine(config), variables(command)]
            .into_iter()
            .flatten()
            .flatten()
            .chain(certificate.and_then(|certificate| certificate.warning()))
            .chain(redis(config)?)
            .collect();
    let rehearsed = rehearsal::run(config, &mut warnings);
    for warning in &warnings {
        print(format_args!("warning: {warning}"))?;
    }
    rehearsed?;
    if let Some(StoreSummary { path, conferences, legs, .. }) = store {
        print(format_args!(
            "{} is sound. Conferences: {conferences}; plain legs: {legs}",
            path.display()
        ))?;
    }
    ensure!(!strict || warnings.is_empty(), "there are warnings, and --strict was given");
    print("the configuration is valid")
}

/// A node starts without Redis, so one that does not answer is only a warning.
fn redis(config: &Config) -> Result<Vec<String>> {
    let Some(url) = &config.bridge.redis else { return Ok(Vec::new()) };
    let unchecked = |error| vec![format!("Redis's settings cannot be checked: {error:#}")];
    block_on(async { Ok(unsafe_redis_settings(url).await.unwrap_or_else(unchecked)) })
}

fn warn(condition: bool, text: impl Into<String>) -> Option<String> {
    condition.then(|| text.into())
}

/// Whether participants can get to the bridge.
fn reach(config: &Config) -> Vec<Option<String>> {
    let candidates = ice_candidates(config.bridge.media, &config.bridge.public_ips);
    let behind_proxy = config.public_url.as_ref().is_some_and(|url| url.starts_with("https://"));
    let local = config.http.ip().is_loopback();
    vec![
        warn(
            config.bridge.public_ips.is_empty()
                && candidates
                    .iter()
                    .all(|candidate| Scope::of(candidate.address.ip()) < Scope::Public),
            "no public address: peers outside this network cannot send media here; set public_ip",
        ),
        warn(
            config.tls.is_none() && !behind_proxy,
            "no TLS: browsers give no camera to a page on another machine without it; set https, acme, tls_cert and tls_key, or the https:// public_url of a proxy",
        ),
        warn(
            behind_proxy && config.tls.is_none() && config.proxies.is_empty(),
            "all who come through the proxy count as one address; set trusted_proxy",
        ),
        warn(
            local && !behind_proxy,
            format!("http is {}, which no other machine can reach", config.http),
        ),
        warn(
            matches!(config.tls, Some(Tls::Files(_))) && config.public_url.is_none(),
            "join links will name an IP address, which a certificate seldom does; set public_url",
        ),
        warn(
            matches!(config.tls, Some(Tls::SelfSigned)),
            "https has a self-signed certificate, of which browsers warn; with a domain name, use acme",
        ),
        warn(
            config.bridge.rtp_ports.contains(config.bridge.media.port()),
            "the media port is among rtp_ports",
        ),
        warn(
            [config.sip.address, config.sip.tls_address]
                .iter()
                .flatten()
                .any(|it| !it.ip().is_loopback())
                && config.sip.allow.iter().all(|network| network.addr().is_loopback())
                && config.sip.registrations.is_empty(),
            "no other machine may call by SIP; set sip_allow",
        ),
    ]
}

/// Whether an authority would get through, as far as that shows without asking one.
fn acme(config: &Config) -> Vec<Option<String>> {
    let Some(Tls::Acme(acme)) = &config.tls else { return Vec::new() };
    let other_host = config.public_url.as_deref().and_then(addresses::host_of);
    let (port, wanted) = (config.http.port(), AcmeConfig::PORT);
    vec![
        warn(
            port != wanted,
            format!(
                "acme is validated on port {wanted}, and http has {port}; forward the one to the other"
            ),
        ),
        other_host.filter(|host| !acme.domains.contains(host)).map(|host| {
            format!("public_url names {host}, and the certificate will not; add it to acme")
        }),
        warn(
            config.bridge.redis.is_some(),
            "nodes do not share what acme gets; give each a domain that leads to it alone",
        ),
    ]
}

/// What strangers could get at.
fn exposure(config: &Config) -> Vec<Option<String>> {
    let is_open = |path: &std::path::PathBuf| {
        path.metadata().is_ok_and(|file| file.permissions().mode() & 0o004 != 0)
    };
    let clear = |url: &ureq::http::Uri| {
        url.scheme_str() == Some("http")
            && !matches!(url.host(), Some("localhost" | "127.0.0.1" | "[::1]"))
    };
    vec![
        warn(
            Scope::of(config.admin.address.ip()) == Scope::Public
                || config.admin.address.ip().is_unspecified(),
            format!(
                "admin is {}, and speaks plain HTTP; keep it from the internet",
                config.admin.address
            ),
        ),
        warn(
            config.admin.token.as_ref().is_some_and(|token| token.len() < LEAST_TOKEN_LEN),
            format!("the admin token has fewer than {LEAST_TOKEN_LEN} characters"),
        ),
        config.file_with_secrets.as_ref().filter(|path| is_open(path)).map(|path| {
            format!("{} holds secrets, and every user can read it; chmod o-r it", path.display())
        }),
        warn(
            config.bridge.webhook.as_ref().is_some_and(|hook| clear(hook.url())),
            "webhook_url is plain HTTP, and events hold names",
        ),
        warn(
            config.demo,
            "demo is on: each start prints a link that lets anyone in for a week, and one to the console",
        ),
    ]
}

fn machine(config: &Config) -> Vec<Option<String>> {
    let small = |name: &str| {
        let bytes: usize = std::fs::read_to_string(format!("/proc/sys/net/core/{name}"))
            .ok()?
            .trim()
            .parse()
            .ok()?;
        let wanted = socket::BUFFER_BYTES;
        warn(
            bytes < wanted,
            format!(
                "small socket buffers: net.core.{name} is {bytes}, and key frames can overflow it; set it to {wanted}"
            ),
        )
    };
    socket::raise_descriptor_limit();
    let (connections, legs) = (
        crate::http::max_connections(config.bridge.limits.max_legs),
        config.bridge.limits.max_legs as usize,
    );
    let cores = std::thread::available_parallelism().map_or(usize::MAX, usize::from);
    vec![
        small("rmem_max"),
        small("wmem_max"),
        warn(
            connections < legs,
            format!(
                "the limit on open files allows {connections} participants, and max_legs is {legs}; raise it"
            ),
        ),
        warn(
            config.bridge.workers > cores,
            format!("workers is {}, on {cores} cores", config.bridge.workers),
        ),
        unimported_warning(&config.bridge),
        warn(
            legs == 0 || config.bridge.limits.max_conference_legs == 0,
            "max_legs or max_conference_legs is 0, which lets nobody join",
        ),
        warn(
            config.bridge.trunk.is_some() && config.bridge.redis.is_none(),
            "trunk is set and redis is not, so this bridge runs alone",
        ),
        warn(!config.bridge.store, "store is false: a restart loses every conference and token"),
    ]
}

/// A misspelt variable would otherwise be ignored without a word.
fn variables(command: &clap::Command) -> Vec<Option<String>> {
    let arguments = command
        .get_subcommands()
        .flat_map(|sub| sub.get_arguments())
        .chain(command.get_arguments());
    let secrets = Vec::from_iter(secret_variables());
    let known: Vec<_> = arguments
        .filter_map(|argument| argument.get_env()?.to_str())
        .chain(secrets.iter().map(String::as_str))
        .collect();
    let set = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    let unknown = |name: String| {
        let hint = did_you_mean(&name, known.iter().copied()).unwrap_or_default();
        warn(!known.contains(&name.as_str()), format!("{name} is set, and is no option{hint}"))
    };
    set.filter(|name| name.starts_with("TRESTLE_")).map(unknown).collect()
}
