//! The options of `trestle serve`. A flag wins over its variable, and that over the file.

mod file;
mod limits;
mod options;
mod port_range;

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use trestle_conference::Settings;

pub(crate) use file::did_you_mean;
pub(crate) use limits::Limits;
pub(crate) use options::{Location, LogFormat, Options};
pub(crate) use port_range::PortRange;

use crate::cluster;
use crate::http::{IceServers, Login};
use crate::webhooks::Endpoint;

/// The variables that have no flag.
pub(crate) const SECRET_VARIABLES: [&str; 4] = [
    "TRESTLE_ADMIN_TOKEN",
    "TRESTLE_TURN_PASSWORD",
    "TRESTLE_TURN_SECRET",
    "TRESTLE_WEBHOOK_SECRET",
];

/// More workers than any machine has cores is a typing mistake.
const MAX_WORKERS: usize = 1024;

/// The options, merged and checked. It has no `Debug`, since it holds the token.
pub(crate) struct Config {
    pub(crate) admin: SocketAddr,
    pub(crate) state_dir: PathBuf,
    /// It is not just the default.
    pub(crate) state_dir_given: bool,
    pub(crate) store: bool,
    pub(crate) redis: Option<String>,
    pub(crate) trunk: Option<SocketAddr>,
    pub(crate) file_with_secrets: Option<PathBuf>,
    pub(crate) webhook: Option<Endpoint>,
    pub(crate) admin_token: Option<String>,
    pub(crate) http: SocketAddr,
    pub(crate) public_url: Option<String>,
    /// The certificate chain and the key.
    pub(crate) tls: Option<(PathBuf, PathBuf)>,
    pub(crate) ice_servers: IceServers,
    pub(crate) demo: bool,
    pub(crate) limits: Limits,
    pub(crate) media: SocketAddr,
    pub(crate) rtp_ports: PortRange,
    pub(crate) public_ips: Vec<IpAddr>,
    pub(crate) workers: usize,
    pub(crate) gso: bool,
    /// What a new conference starts with.
    pub(crate) settings: Settings,
    pub(crate) log_format: LogFormat,
    pub(crate) log_level: String,
}

impl Config {
    pub(crate) fn load(location: Location, flags: Options) -> Result<Self> {
        let file = location.config.as_deref().map(file::read).transpose()?.unwrap_or_default();
        let (limits, settings) = limits::load((&flags, &file))?;
        let secrets =
            [&file.admin_token, &file.turn_password, &file.turn_secret, &file.webhook_secret];
        let file_with_secrets =
            location.config.filter(|_| secrets.iter().any(|secret| secret.is_some()));
        let webhook = flags.webhook_url.or(file.webhook_url).map(|url| {
            let secret = secret("TRESTLE_WEBHOOK_SECRET", file.webhook_secret);
            Endpoint::new(&url, secret, flags.webhook_events.or(file.webhook_events))
        });
        let state_dir = location.state_dir.or(file.state_dir);
        let cores = || std::thread::available_parallelism().map_or(1, usize::from);
        let tls = (flags.tls_cert.or(file.tls_cert), flags.tls_key.or(file.tls_key));
        ensure!(tls.0.is_some() == tls.1.is_some(), "tls_cert and tls_key go together; give both");
        let fixed_login = flags
            .turn_username
            .or(file.turn_username)
            .zip(secret("TRESTLE_TURN_PASSWORD", file.turn_password));
        let fixed_login =
            fixed_login.map(|(username, password)| Login::Fixed { username, password });
        let config = Self {
            admin: location.admin.or(file.admin).unwrap_or(([127, 0, 0, 1], 8081).into()),
            state_dir_given: state_dir.is_some(),
            state_dir: state_dir.unwrap_or_else(default_state_dir),
            store: flags.store.or(file.store).unwrap_or(true),
            redis: flags.redis.or(file.redis).filter(|url| !url.is_empty()),
            trunk: flags.trunk.or(file.trunk),
            file_with_secrets,
            webhook: webhook.transpose()?,
            admin_token: secret("TRESTLE_ADMIN_TOKEN", file.admin_token),
            public_url: flags
                .public_url
                .or(file.public_url)
                .map(|url| url.trim_end_matches('/').to_owned()),
            tls: tls.0.zip(tls.1),
            ice_servers: IceServers {
                urls: flags.turn_url.or(file.turn_url).unwrap_or_default(),
                login: secret("TRESTLE_TURN_SECRET", file.turn_secret)
                    .map(Login::Secret)
                    .or(fixed_login),
            },
            demo: flags.demo.or(file.demo).unwrap_or(false),
            limits,
            http: flags.http.or(file.http).unwrap_or(([127, 0, 0, 1], 8080).into()),
            media: flags.media.or(file.media).unwrap_or(([0, 0, 0, 0], 10000).into()),
            rtp_ports: flags.rtp_ports.or(file.rtp_ports).unwrap_or(PortRange::DEFAULT),
            public_ips: flags.public_ip.or(file.public_ip).unwrap_or_default(),
            workers: flags.workers.or(file.workers).unwrap_or_else(cores),
            gso: flags.gso.or(file.gso).unwrap_or(true),
            settings,
            log_format: flags.log_format.or(file.log_format).unwrap_or_default(),
            log_level: flags.log_level.or(file.log_level).unwrap_or_else(|| "info".into()),
        };
        config.check()?;
        Ok(config)
    }

    /// Where its store is.
    pub(crate) fn store_dir(&self) -> PathBuf {
        if self.redis.is_some() {
            cluster::import::node_directory(&self.state_dir)
        } else {
            self.state_dir.clone()
        }
    }

    fn check(&self) -> Result<()> {
        self.redis.as_deref().map(cluster::client).transpose()?;
        let workers = self.workers;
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
        for ip in &self.public_ips {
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
