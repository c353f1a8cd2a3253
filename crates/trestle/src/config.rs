//! The options of `trestle serve`. A flag wins over its variable, and that over the file.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};
use serde::{Deserialize, Deserializer};
use trestle_conference::Settings;

use crate::http::{IceServers, Login};

/// More workers than any machine has cores is a typing mistake.
const MAX_WORKERS: usize = 1024;

/// What the server and the commands that talk to it both need.
#[derive(Debug, Clone, Default, Args)]
pub(crate) struct Location {
    /// A TOML file whose keys are the flags of `trestle serve`
    #[arg(long, global = true, env = "TRESTLE_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// The address of the REST API, /metrics and the health checks [default: 127.0.0.1:8081]
    #[arg(long, global = true, env = "TRESTLE_ADMIN", value_name = "ADDRESS")]
    admin: Option<SocketAddr>,
    /// Where the bridge keeps its files [default: ~/.local/state/trestle]
    #[arg(long, global = true, env = "TRESTLE_STATE_DIR", value_name = "DIR")]
    state_dir: Option<PathBuf>,
}

/// Each of these is a flag, a `TRESTLE_*` variable and a key of the file.
#[derive(Clone, Default, Args, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Options {
    #[arg(skip)]
    admin: Option<SocketAddr>,
    #[arg(skip)]
    #[serde(alias = "state-dir")]
    state_dir: Option<PathBuf>,
    /// Secrets are not flags, since other users of the machine can read those.
    #[arg(skip)]
    #[serde(alias = "admin-token")]
    admin_token: Option<String>,
    /// The address that participants use [default: 127.0.0.1:8080]
    #[arg(long, env = "TRESTLE_HTTP", value_name = "ADDRESS")]
    http: Option<SocketAddr>,
    /// Where participants reach that, for join links [default: from --public-ip and --http]
    #[arg(long, env = "TRESTLE_PUBLIC_URL", value_name = "URL")]
    #[serde(alias = "public-url")]
    public_url: Option<String>,
    /// A certificate chain in PEM, to serve participants by HTTPS; read again on SIGHUP
    #[arg(long, env = "TRESTLE_TLS_CERT", value_name = "FILE")]
    #[serde(alias = "tls-cert")]
    tls_cert: Option<PathBuf>,
    /// Its private key in PEM
    #[arg(long, env = "TRESTLE_TLS_KEY", value_name = "FILE")]
    #[serde(alias = "tls-key")]
    tls_key: Option<PathBuf>,
    /// TURN servers to hand to clients, with TRESTLE_TURN_SECRET or a user name and password
    #[arg(long, env = "TRESTLE_TURN_URL", value_name = "URL", value_delimiter = ',')]
    #[serde(alias = "turn-url", default, deserialize_with = "one_or_many")]
    turn_url: Option<Vec<String>>,
    /// The user name that goes with TRESTLE_TURN_PASSWORD
    #[arg(long, env = "TRESTLE_TURN_USERNAME", value_name = "NAME")]
    #[serde(alias = "turn-username")]
    turn_username: Option<String>,
    #[arg(skip)]
    #[serde(alias = "turn-password")]
    turn_password: Option<String>,
    #[arg(skip)]
    #[serde(alias = "turn-secret")]
    turn_secret: Option<String>,
    /// Make the conference `demo` at the start, and print a link to it
    #[arg(long, env = "TRESTLE_DEMO", value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    demo: Option<bool>,
    /// The most legs in all conferences together [default: 20000]
    #[arg(long, env = "TRESTLE_MAX_LEGS", value_name = "N")]
    #[serde(alias = "max-legs")]
    max_legs: Option<u32>,
    /// The most legs in one conference [default: 10000]
    #[arg(long, env = "TRESTLE_MAX_CONFERENCE_LEGS", value_name = "N")]
    #[serde(alias = "max-conference-legs")]
    max_conference_legs: Option<u32>,
    /// A conference takes one more worker each time that it has grown by this many legs [default: 50]
    #[arg(long, env = "TRESTLE_SPREAD_AFTER", value_name = "N")]
    #[serde(alias = "spread-after")]
    spread_after: Option<u32>,
    /// The one port of all WebRTC legs; plain legs bind this address too [default: 0.0.0.0:10000]
    #[arg(long, env = "TRESTLE_MEDIA", value_name = "ADDRESS")]
    media: Option<SocketAddr>,
    /// The ports of plain RTP legs, two for each m-line [default: 20000-29999]
    #[arg(long, env = "TRESTLE_RTP_PORTS", value_name = "FIRST-LAST")]
    #[serde(alias = "rtp-ports")]
    rtp_ports: Option<PortRange>,
    /// The address to put in answers, if the bridge is behind NAT; one for each IP version
    #[arg(long, env = "TRESTLE_PUBLIC_IP", value_name = "IP", value_delimiter = ',')]
    #[serde(alias = "public-ip", default, deserialize_with = "one_or_many")]
    public_ip: Option<Vec<IpAddr>>,
    /// Media threads [default: one for each core]
    #[arg(long, env = "TRESTLE_WORKERS", value_name = "N")]
    workers: Option<usize>,
    /// Whether to send trains of packets by UDP segmentation offload [default: true]
    #[arg(long, env = "TRESTLE_GSO", value_name = "BOOL")]
    gso: Option<bool>,
    /// The largest IP packet that the network carries whole [default: 1500]
    #[arg(long, env = "TRESTLE_MTU", value_name = "BYTES")]
    mtu: Option<u16>,
    /// Seconds of silence after which a leg that was heard from ends [default: 120]
    #[arg(long, env = "TRESTLE_LEG_TIMEOUT", value_name = "SECONDS")]
    #[serde(alias = "leg-timeout")]
    leg_timeout: Option<u32>,
    /// Seconds that a leg has to be first heard from, where it must be [default: 300]
    #[arg(long, env = "TRESTLE_CONNECT_TIMEOUT", value_name = "SECONDS")]
    #[serde(alias = "connect-timeout")]
    connect_timeout: Option<u32>,
    /// How log lines are written [default: text]
    #[arg(long, env = "TRESTLE_LOG_FORMAT")]
    #[serde(alias = "log-format")]
    log_format: Option<LogFormat>,
    /// What is logged: a level, or directives such as `info,trestle=debug` [default: info]
    #[arg(long, env = "TRESTLE_LOG_LEVEL", value_name = "FILTER")]
    #[serde(alias = "log-level")]
    log_level: Option<String>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, ValueEnum, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogFormat {
    #[default]
    Text,
    Json,
}

/// How many legs go where.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Capacity {
    pub(crate) max_legs: u32,
    pub(crate) max_conference_legs: u32,
    pub(crate) spread_after: u32,
}

/// The options, merged and checked. It has no `Debug`, since it holds the token.
pub(crate) struct Config {
    pub(crate) admin: SocketAddr,
    pub(crate) state_dir: PathBuf,
    pub(crate) admin_token: Option<String>,
    pub(crate) http: SocketAddr,
    pub(crate) public_url: Option<String>,
    /// The certificate chain and the key.
    pub(crate) tls: Option<(PathBuf, PathBuf)>,
    pub(crate) ice_servers: IceServers,
    pub(crate) demo: bool,
    pub(crate) capacity: Capacity,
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
        let file = location.config.as_deref().map(read_file).transpose()?.unwrap_or_default();
        let defaults = Settings::default();
        let seconds = |value: Option<u32>| value.map(|seconds| Duration::from_secs(seconds.into()));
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
            state_dir: location.state_dir.or(file.state_dir).unwrap_or_else(default_state_dir),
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
            capacity: Capacity {
                max_legs: flags.max_legs.or(file.max_legs).unwrap_or(20_000),
                max_conference_legs: flags
                    .max_conference_legs
                    .or(file.max_conference_legs)
                    .unwrap_or(10_000),
                spread_after: flags.spread_after.or(file.spread_after).unwrap_or(50),
            },
            http: flags.http.or(file.http).unwrap_or(([127, 0, 0, 1], 8080).into()),
            media: flags.media.or(file.media).unwrap_or(([0, 0, 0, 0], 10000).into()),
            rtp_ports: flags
                .rtp_ports
                .or(file.rtp_ports)
                .unwrap_or(PortRange { first: 20000, last: 29999 }),
            public_ips: flags.public_ip.or(file.public_ip).unwrap_or_default(),
            workers: flags.workers.or(file.workers).unwrap_or_else(cores),
            gso: flags.gso.or(file.gso).unwrap_or(true),
            settings: Settings {
                mtu: flags.mtu.or(file.mtu).map_or(defaults.mtu, usize::from),
                leg_timeout: seconds(flags.leg_timeout.or(file.leg_timeout))
                    .unwrap_or(defaults.leg_timeout),
                connect_timeout: seconds(flags.connect_timeout.or(file.connect_timeout))
                    .unwrap_or(defaults.connect_timeout),
                ..defaults
            },
            log_format: flags.log_format.or(file.log_format).unwrap_or_default(),
            log_level: flags.log_level.or(file.log_level).unwrap_or_else(|| "info".into()),
        };
        config.check()?;
        Ok(config)
    }

    fn check(&self) -> Result<()> {
        let Settings { mtu, leg_timeout, connect_timeout, .. } = self.settings;
        let workers = self.workers;
        ensure!(
            (1..=MAX_WORKERS).contains(&workers),
            "workers is {workers}; give 1 to {MAX_WORKERS}"
        );
        ensure!(self.capacity.spread_after > 0, "spread_after is 0; give at least 1 leg");
        ensure!(mtu >= 576, "mtu is {mtu}; every IP network carries at least 576");
        ensure!(!leg_timeout.is_zero(), "leg_timeout is 0; give at least 1 second");
        ensure!(!connect_timeout.is_zero(), "connect_timeout is 0; give at least 1 second");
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

fn read_file(path: &Path) -> Result<Options> {
    let name = path.display();
    let bytes =
        std::fs::read(path).with_context(|| format!("cannot read the config file {name}"))?;
    let text = crate::text::decode(&bytes).with_context(|| format!("the config file {name}"))?;
    // The error's own display quotes the line, which may be the one with the token.
    serde_path_to_error::deserialize(
        toml::Deserializer::parse(&text).map_err(|e| at_line(&text, path, None, &e))?,
    )
    .map_err(|error| at_line(&text, path, Some(error.path().to_string()), error.inner()))
}

fn at_line(text: &str, path: &Path, key: Option<String>, error: &toml::de::Error) -> anyhow::Error {
    let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
    let key = key.map(|key| format!(", {key}")).unwrap_or_default();
    let line = before.matches('\n').count() + 1;
    let message = match error.message().split_once(", expected one of `admin`") {
        Some((unknown, _)) => {
            format!("{unknown}; the keys are the flags of `trestle serve --help`")
        }
        None => error.message().to_owned(),
    };
    anyhow::anyhow!("{}, line {line}{key}: {message}", path.display())
}

fn default_state_dir() -> PathBuf {
    let variable =
        |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let home = variable("HOME").map(|home| home.join(".local/state"));
    variable("XDG_STATE_HOME").or(home).unwrap_or_else(|| "/var/lib".into()).join("trestle")
}

/// Takes `key = "a"` as well as `key = ["a", "b"]`.
fn one_or_many<'de, D, T>(deserializer: D) -> Result<Option<Vec<T>>, D::Error>
where
    D: Deserializer<'de>,
    T: FromStr<Err: fmt::Display>,
{
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected a string or a list of strings")]
    enum Texts {
        One(String),
        Many(Vec<String>),
    }
    let texts = match Texts::deserialize(deserializer)? {
        Texts::One(text) => vec![text],
        Texts::Many(texts) => texts,
    };
    let parse = |text: String| text.trim().parse().map_err(serde::de::Error::custom);
    texts.into_iter().map(parse).collect::<Result<_, _>>().map(Some)
}

/// UDP ports from `first` to `last`, both included.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct PortRange {
    first: u16,
    last: u16,
}

impl PortRange {
    /// The even ports whose odd neighbour is in the range too.
    pub(crate) fn pairs(self) -> impl Iterator<Item = u16> {
        (self.first..self.last).filter(|port| port % 2 == 0)
    }
}

impl FromStr for PortRange {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let port = |text: &str| text.trim().parse().ok().filter(|port| *port > 0);
        let ports = text.split_once('-').and_then(|(first, last)| port(first).zip(port(last)));
        let (first, last) = ports.ok_or("expected two ports from 1 to 65535, as in 20000-29999")?;
        let range = Self { first, last };
        range
            .pairs()
            .next()
            .map(|_| range)
            .ok_or("the range must hold an even port and the one after it")
    }
}

impl TryFrom<String> for PortRange {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl fmt::Display for PortRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.first, self.last)
    }
}
