//! The options of `trestle serve`. A flag wins over its variable, and that over the file.

mod file;
mod limits;
mod options;

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use trestle_service::{WebhookEndpoint, cluster};

pub(crate) use file::did_you_mean;
pub(crate) use limits::HttpLimits;
pub(crate) use options::{Location, LogFormat, Options};

use crate::ice_servers::{IceServers, Login};
use limits::Given;

/// The variables that have no flag.
pub(crate) const SECRET_VARIABLES: [&str; 4] = [
    "TRESTLE_ADMIN_TOKEN",
    "TRESTLE_TURN_PASSWORD",
    "TRESTLE_TURN_SECRET",
    "TRESTLE_WEBHOOK_SECRET",
];

/// More workers than any machine has cores is a typing mistake.
const MAX_WORKERS: usize = 1024;

/// The PEM files of the participants' port.
#[derive(Clone)]
pub(crate) struct TlsFiles {
    pub(crate) certificate: PathBuf,
    pub(crate) key: PathBuf,
}

/// The options, merged and checked. It has no `Debug`, since it holds the token.
pub(crate) struct Config {
    pub(crate) bridge: trestle_service::Config,
    pub(crate) admin: SocketAddr,
    pub(crate) admin_token: Option<String>,
    pub(crate) http: SocketAddr,
    pub(crate) http_limits: HttpLimits,
    pub(crate) public_url: Option<String>,
    pub(crate) tls: Option<TlsFiles>,
    pub(crate) ice_servers: IceServers,
    pub(crate) demo: bool,
    pub(crate) file_with_secrets: Option<PathBuf>,
    pub(crate) log_format: LogFormat,
    pub(crate) log_level: String,
}

impl Config {
    pub(crate) fn load(location: Location, flags: Options) -> Result<Self> {
        let file = location.config.as_deref().map(file::read).transpose()?.unwrap_or_default();
        let given = Given { flags: &flags, file: &file };
        let (limits, http_limits) = (given.limits()?, given.http_limits()?);
        let settings = given.settings()?;
        let secrets =
            [&file.admin_token, &file.turn_password, &file.turn_secret, &file.webhook_secret];
        let file_with_secrets =
            location.config.filter(|_| secrets.iter().any(|secret| secret.is_some()));
        let (certificate, key) = (flags.tls_cert.or(file.tls_cert), flags.tls_key.or(file.tls_key));
        ensure!(
            certificate.is_some() == key.is_some(),
            "tls_cert and tls_key go together; give both"
        );
        let webhook = flags.webhook_url.or(file.webhook_url).map(|url| {
            let secret = secret("TRESTLE_WEBHOOK_SECRET", file.webhook_secret);
            WebhookEndpoint::new(&url, secret, flags.webhook_events.or(file.webhook_events))
        });

        let state_dir = location.state_dir.or(file.state_dir);
        let mut bridge =
            trestle_service::Config::new(state_dir.clone().unwrap_or_else(default_state_dir));
        // A bridge that was given no `state_dir` runs even where it cannot have the usual one.
        bridge.store_required = state_dir.is_some();
        bridge.store = flags.store.or(file.store).unwrap_or(bridge.store);
        bridge.redis = flags.redis.or(file.redis).filter(|url| !url.is_empty());
        bridge.trunk = flags.trunk.or(file.trunk);
        bridge.webhook = webhook.transpose()?;
        bridge.media = flags.media.or(file.media).unwrap_or(bridge.media);
        bridge.rtp_ports = flags.rtp_ports.or(file.rtp_ports).unwrap_or(bridge.rtp_ports);
        bridge.public_ips = flags.public_ip.or(file.public_ip).unwrap_or_default();
        bridge.workers = flags.workers.or(file.workers).unwrap_or(bridge.workers);
        bridge.gso = flags.gso.or(file.gso).unwrap_or(bridge.gso);
        (bridge.limits, bridge.settings) = (limits, settings);

        let fixed_login = flags
            .turn_username
            .or(file.turn_username)
            .zip(secret("TRESTLE_TURN_PASSWORD", file.turn_password));
        let fixed_login =
            fixed_login.map(|(username, password)| Login::Fixed { username, password });
        let config = Self {
            admin: location.admin.or(file.admin).unwrap_or(([127, 0, 0, 1], 8081).into()),
            bridge,
            file_with_secrets,
            admin_token: secret("TRESTLE_ADMIN_TOKEN", file.admin_token),
            public_url: flags
                .public_url
                .or(file.public_url)
                .map(|url| url.trim_end_matches('/').to_owned()),
            tls: certificate.zip(key).map(|(certificate, key)| TlsFiles { certificate, key }),
            ice_servers: IceServers {
                urls: flags.turn_url.or(file.turn_url).unwrap_or_default(),
                login: secret("TRESTLE_TURN_SECRET", file.turn_secret)
                    .map(Login::Secret)
                    .or(fixed_login),
            },
            demo: flags.demo.or(file.demo).unwrap_or(false),
            http_limits,
            http: flags.http.or(file.http).unwrap_or(([127, 0, 0, 1], 8080).into()),
            log_format: flags.log_format.or(file.log_format).unwrap_or_default(),
            log_level: flags.log_level.or(file.log_level).unwrap_or_else(|| "info".into()),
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
        let is_url = |url: &str, schemes: &[&str]| {
            schemes.iter().any(|scheme| url.starts_with(scheme))
                && url.bytes().all(|b| b.is_ascii_graphic() && b != b'>')
        };
        if let Some(url) = &self.public_url {
            ensure!(
                is_url(url, &["http://", "https://"]),
                "public_url is {url:?}; give one such as https://call.example.com"
            );
        }
        for url in &self.ice_servers.urls {
            ensure!(
                is_url(url, &["turn:", "turns:"]),
                "turn_url is {url:?}; give one such as turn:turn.example.com:3478"
            );
            ensure!(
                self.ice_servers.login.is_some(),
                "turn_url needs turn_secret, or turn_username and turn_password"
            );
        }
        for ip in &self.bridge.public_ips {
            ensure!(
                !ip.is_unspecified() && !ip.is_multicast(),
                "public_ip is {ip}; give the address at which peers reach this machine"
            );
        }
        Ok(())
    }
}

fn secret(variable: &str, from_file: Option<String>) -> Option<String> {
    let secret = std::env::var(variable).ok().or(from_file)?;
    Some(secret.trim().to_owned()).filter(|secret| !secret.is_empty())
}

fn default_state_dir() -> PathBuf {
    let variable =
        |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let home = variable("HOME").map(|home| home.join(".local/state"));
    variable("XDG_STATE_HOME").or(home).unwrap_or_else(|| "/var/lib".into()).join("trestle")
}
