//! The options of `trestle serve`. A flag wins over its variable, and that over the file.

mod file;
mod limits;
mod options;
mod recording;
mod sip;
mod tls;
pub(crate) mod values;

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use trestle_service::{WebhookEndpoint, cluster};

pub(crate) use file::did_you_mean;
pub(crate) use limits::HttpLimits;
pub(crate) use options::{Location, LogFormat, Options};
pub(crate) use tls::{AcmeConfig, Tls, TlsFiles};

use crate::ice_servers::{IceServers, Login};
use crate::proxies::TrustedProxies;
use file::File;
use limits::Given;

/// The variables that have no flag.
pub(crate) fn secret_variables() -> impl Iterator<Item = String> {
    file::SECRETS.into_iter().map(variable_of)
}

fn variable_of(key: &str) -> String {
    format!("TRESTLE_{}", key.to_uppercase())
}

/// Has a command overlook empty variables, which is what Compose and Helm make of unset ones.
pub(crate) fn without_empty_variables(command: clap::Command) -> clap::Command {
    let unless_empty = |flag: clap::Arg| match flag.get_env().and_then(variable_is_empty) {
        Some(true) => flag.env(None),
        _ => flag,
    };
    command.mut_args(unless_empty).mut_subcommands(without_empty_variables)
}

fn variable_is_empty(name: &std::ffi::OsStr) -> Option<bool> {
    Some(values::bare(&std::env::var(name).ok()?).is_empty())
}

/// More workers than any machine has cores is a typing mistake.
const MAX_WORKERS: usize = 1024;

/// How the admin API is reached, which is all that a client needs. It has no `Debug`, since it holds the token.
pub(crate) struct Admin {
    pub(crate) address: SocketAddr,
    /// If none is given, it is in `state_dir`.
    pub(crate) token: Option<String>,
    pub(crate) state_dir: PathBuf,
}

impl Admin {
    pub(crate) fn load(location: &Location) -> Result<Self> {
        let wanted = |key: &str| ["admin", "admin_token", "state_dir"].contains(&key);
        Ok(Self::merge(location, &File::read(location.config.as_deref(), wanted)?))
    }

    fn merge(flags: &Location, file: &File) -> Self {
        let state_dir = flags.state_dir.as_ref().or(file.location.state_dir.as_ref());
        Self {
            address: flags.admin.or(file.location.admin).unwrap_or(([127, 0, 0, 1], 8081).into()),
            token: secret("admin_token", file),
            state_dir: state_dir.cloned().unwrap_or_else(default_state_dir),
        }
    }
}

/// The options, merged and checked. It has no `Debug`, since it holds the token.
pub(crate) struct Config {
    pub(crate) bridge: trestle_service::Config,
    pub(crate) sip: trestle_sip::Config,
    pub(crate) recording: trestle_record::Config,
    pub(crate) admin: Admin,
    pub(crate) http: SocketAddr,
    pub(crate) http_limits: HttpLimits,
    pub(crate) public_url: Option<String>,
    pub(crate) proxies: TrustedProxies,
    pub(crate) tls: Option<Tls>,
    pub(crate) ice_servers: IceServers,
    pub(crate) demo: bool,
    pub(crate) file_with_secrets: Option<PathBuf>,
    pub(crate) log_format: LogFormat,
    pub(crate) log_level: String,
}

impl Config {
    pub(crate) fn load(location: Location, flags: Options) -> Result<Self> {
        let whole = File::read(location.config.as_deref(), |_| true)?;
        let (admin, file) = (Admin::merge(&location, &whole), whole.options.clone());
        let given = Given { flags: &flags, file: &file };
        let (limits, http_limits) = (given.limits()?, given.http_limits()?);
        let settings = given.settings()?;
        let file_with_secrets = location.config.filter(|_| !whole.secrets.is_empty());
        let tls = flags.tls.merge(file.tls)?;
        let http = flags.http.or(file.http).unwrap_or(Tls::default_address(tls.as_ref()));
        let webhook = flags.webhook_url.or(file.webhook_url).map(|url| {
            let events = flags.webhook_events.or(file.webhook_events).map(|lists| lists.concat());
            WebhookEndpoint::new(&url, secret("webhook_secret", &whole), events)
        });

        let mut bridge = trestle_service::Config::new(admin.state_dir.clone());
        // A bridge that was given no `state_dir` runs even where it cannot have the usual one.
        bridge.store_required = location.state_dir.is_some() || whole.location.state_dir.is_some();
        bridge.store = flags.store.or(file.store).unwrap_or(bridge.store);
        bridge.redis = flags.redis.or(file.redis).filter(|url| !url.is_empty());
        bridge.trunk = flags.trunk.or(file.trunk);
        bridge.webhook = webhook.transpose()?;
        bridge.media = flags.media.or(file.media).unwrap_or(bridge.media);
        bridge.rtp_ports = flags.rtp_ports.or(file.rtp_ports).unwrap_or(bridge.rtp_ports);
        bridge.public_ips = flags.public_ip.or(file.public_ip).unwrap_or_default().concat();
        bridge.workers = flags.workers.or(file.workers).unwrap_or(bridge.workers);
        bridge.gso = flags.gso.or(file.gso).unwrap_or(bridge.gso);
        (bridge.limits, bridge.settings) = (limits, settings);

        let fixed_login =
            flags.turn_username.or(file.turn_username).zip(secret("turn_password", &whole));
        let fixed_login =
            fixed_login.map(|(username, password)| Login::Fixed { username, password });
        let demo = flags.demo.or(file.demo).unwrap_or(false);
        let config = Self {
            sip: flags.sip.merge(file.sip, secret("sip_password", &whole), &bridge, demo)?,
            recording: flags.recording.merge(file.recording)?,
            admin,
            bridge,
            file_with_secrets,
            public_url: flags.public_url.or(file.public_url),
            proxies: TrustedProxies::new(
                flags.trusted_proxy.or(file.trusted_proxy).unwrap_or_default().concat(),
            ),
            tls,
            ice_servers: IceServers {
                urls: flags.turn_url.or(file.turn_url).unwrap_or_default().concat(),
                login: secret("turn_secret", &whole).map(Login::Secret).or(fixed_login),
            },
            demo,
            http_limits,
            http,
            log_format: flags.log_format.or(file.log_format).unwrap_or_default(),
            log_level: [flags.log_level, file.log_level]
                .into_iter()
                .flatten()
                .find(|level| !level.is_empty())
                .unwrap_or_else(|| "info".into()),
        };
        config.check()?;
        Ok(config)
    }

    fn check(&self) -> Result<()> {
        self.bridge.redis.as_deref().map_or(Ok(()), cluster::check_redis_url)?;
        let workers = self.bridge.workers;
        ensure!(
            (1..=MAX_WORKERS).contains(&workers),
            "workers is {workers}; give 1 to {MAX_WORKERS}"
        );
        ensure!(
            self.ice_servers.urls.is_empty() || self.ice_servers.login.is_some(),
            "turn_url needs turn_secret, or turn_username and turn_password"
        );
        ensure!(
            self.sip.tls_address.is_none() || self.tls.is_some(),
            "sip_tls needs tls_cert and tls_key, or https, or acme"
        );
        ensure!(
            matches!(self.tls, None | Some(Tls::Files(_)))
                || !self.public_url.as_ref().is_some_and(|url| url.starts_with("http://")),
            "public_url starts with http://, but with https or acme the port speaks only HTTPS"
        );
        for ip in &self.bridge.public_ips {
            ensure!(
                !ip.is_unspecified() && !ip.is_multicast(),
                "public_ip is {ip}; give the address at which peers reach this machine"
            );
        }
        Ok(())
    }
}

/// Quotes are kept, since they may be part of it.
fn secret(key: &str, file: &File) -> Option<String> {
    let given = [std::env::var(variable_of(key)).ok(), file.secrets.get(key).cloned()];
    let mut given = given.iter().flatten().map(|secret| secret.trim());
    given.find(|secret| !values::bare(secret).is_empty()).map(str::to_owned)
}

fn default_state_dir() -> PathBuf {
    let variable =
        |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let home = variable("HOME").map(|home| home.join(".local/state"));
    variable("XDG_STATE_HOME").or(home).unwrap_or_else(|| "/var/lib".into()).join("trestle")
}
