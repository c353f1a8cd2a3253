//! The flags, their variables and their keys in the file.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use clap::Args;
use ipnet::IpNet;
use trestle_engine::PortRange;

use super::recording::RecordingOptions;
use super::sip::SipOptions;
use super::tls::TlsOptions;
use super::values::{self, Choice, List};

const LOG_FORMATS: Choice<LogFormat> =
    Choice(&[(LogFormat::Text, &["text"]), (LogFormat::Json, &["json"])]);

/// What the server and the commands that talk to it both need.
#[derive(Debug, Clone, Default, Args)]
pub(crate) struct Location {
    /// A TOML file whose keys are the flags of `trestle serve`
    #[arg(long, global = true, env = "TRESTLE_CONFIG", value_name = "FILE", value_parser = values::path)]
    pub(super) config: Option<PathBuf>,
    /// The address of the REST API, /metrics and the health checks [default: 127.0.0.1:8081]
    #[arg(long, global = true, env = "TRESTLE_ADMIN", value_name = "ADDRESS", value_parser = values::address)]
    pub(super) admin: Option<SocketAddr>,
    /// Where the bridge keeps its files [default: ~/.local/state/trestle]
    #[arg(long, global = true, env = "TRESTLE_STATE_DIR", value_name = "DIR", value_parser = values::path)]
    pub(super) state_dir: Option<PathBuf>,
}

/// Each of these is a flag, a `TRESTLE_*` variable and a key of the file.
#[derive(Clone, Default, Args)]
pub(crate) struct Options {
    /// The address that participants use [default: 127.0.0.1:8080; :8443 with --https; :443 with --acme]
    #[arg(long, env = "TRESTLE_HTTP", value_name = "ADDRESS", value_parser = values::address)]
    pub(super) http: Option<SocketAddr>,
    /// Where participants reach that, for join links [default: from --acme, or --public-ip and --http]
    #[arg(long, env = "TRESTLE_PUBLIC_URL", value_name = "URL", value_parser = values::public_url)]
    pub(super) public_url: Option<String>,
    /// The reverse proxies whose X-Forwarded-For is believed [default: none]
    #[arg(long, env = "TRESTLE_TRUSTED_PROXY", value_name = "ADDRESS[/BITS]", num_args = 1.., value_parser = values::networks)]
    pub(super) trusted_proxy: Option<Vec<List<IpNet>>>,
    /// TURN servers to hand to clients, with TRESTLE_TURN_SECRET or a user name and password
    #[arg(long, env = "TRESTLE_TURN_URL", value_name = "URL", num_args = 1.., value_parser = values::turn_urls)]
    pub(super) turn_url: Option<Vec<List<String>>>,
    /// The user name that goes with TRESTLE_TURN_PASSWORD
    #[arg(long, env = "TRESTLE_TURN_USERNAME", value_name = "NAME", value_parser = values::text)]
    pub(super) turn_username: Option<String>,
    /// Make the conference `demo` at the start, and print a link and a SIP address for it, and a link to the console
    #[arg(long, env = "TRESTLE_DEMO", value_name = "BOOL", num_args = 0..=1, default_missing_value = "true", value_parser = values::SWITCH)]
    pub(super) demo: Option<bool>,
    /// The most legs in all conferences together [default: 20000]
    #[arg(long, env = "TRESTLE_MAX_LEGS", value_name = "N", value_parser = values::count::<u32>)]
    pub(super) max_legs: Option<u32>,
    /// The most legs in one conference [default: 10000]
    #[arg(long, env = "TRESTLE_MAX_CONFERENCE_LEGS", value_name = "N", value_parser = values::count::<u32>)]
    pub(super) max_conference_legs: Option<u32>,
    /// A conference takes one more worker each time that it has grown by this many legs [default: 50]
    #[arg(long, env = "TRESTLE_SPREAD_AFTER", value_name = "N", value_parser = values::count::<u32>)]
    pub(super) spread_after: Option<u32>,
    /// The one port of all WebRTC legs; plain legs bind this address too [default: 0.0.0.0:10000]
    #[arg(long, env = "TRESTLE_MEDIA", value_name = "ADDRESS", value_parser = values::address)]
    pub(super) media: Option<SocketAddr>,
    /// The ports of plain RTP legs, two for each m-line [default: 20000-29999]
    #[arg(long, env = "TRESTLE_RTP_PORTS", value_name = "FIRST-LAST", value_parser = values::parsed::<PortRange>)]
    pub(super) rtp_ports: Option<PortRange>,
    /// The address to put in answers, if the bridge is behind NAT; one for each IP version
    #[arg(long, env = "TRESTLE_PUBLIC_IP", value_name = "IP", num_args = 1.., value_parser = values::ips)]
    pub(super) public_ip: Option<Vec<List<IpAddr>>>,
    /// Media threads [default: one for each core]
    #[arg(long, env = "TRESTLE_WORKERS", value_name = "N", value_parser = values::count::<usize>)]
    pub(super) workers: Option<usize>,
    /// Whether to send trains of packets by UDP segmentation offload [default: true]
    #[arg(long, env = "TRESTLE_GSO", value_name = "BOOL", value_parser = values::SWITCH)]
    pub(super) gso: Option<bool>,
    /// The largest IP packet that the network carries whole [default: 1500]
    #[arg(long, env = "TRESTLE_MTU", value_name = "BYTES", value_parser = values::bytes::<u16>)]
    pub(super) mtu: Option<u16>,
    /// Seconds of silence after which a leg that was heard from ends [default: 120]
    #[arg(long, env = "TRESTLE_LEG_TIMEOUT", value_name = "SECONDS", value_parser = values::seconds)]
    pub(super) leg_timeout: Option<u32>,
    /// The same for a leg that is on hold [default: 3600]
    #[arg(long, env = "TRESTLE_HOLD_TIMEOUT", value_name = "SECONDS", value_parser = values::seconds)]
    pub(super) hold_timeout: Option<u32>,
    /// Seconds that a leg has to be first heard from, where it must be [default: 300]
    #[arg(long, env = "TRESTLE_CONNECT_TIMEOUT", value_name = "SECONDS", value_parser = values::seconds)]
    pub(super) connect_timeout: Option<u32>,
    /// Whether conferences, tokens and plain legs are kept in the state directory [default: true]
    #[arg(long, env = "TRESTLE_STORE", value_name = "BOOL", value_parser = values::SWITCH)]
    pub(super) store: Option<bool>,
    /// Seconds that calls run on after SIGTERM [default: 30]
    #[arg(long, env = "TRESTLE_DRAIN_TIMEOUT", value_name = "SECONDS", value_parser = values::seconds)]
    pub(super) drain_timeout: Option<u32>,
    /// Seconds without legs after which a new conference ends [default: never]
    #[arg(long, env = "TRESTLE_EMPTY_TIMEOUT", value_name = "SECONDS", value_parser = values::seconds)]
    pub(super) empty_timeout: Option<u32>,
    /// The most conferences [default: 100000]
    #[arg(long, env = "TRESTLE_MAX_CONFERENCES", value_name = "N", value_parser = values::count::<u32>)]
    pub(super) max_conferences: Option<u32>,
    /// The most WebRTC legs that have yet to connect [default: 4096]
    #[arg(long, env = "TRESTLE_MAX_HANDSHAKES", value_name = "N", value_parser = values::count::<u32>)]
    pub(super) max_handshakes: Option<u32>,
    /// The most memory that legs may take [default: half of the machine's, or of its cgroup's limit]
    #[arg(long, env = "TRESTLE_MAX_MEMORY", value_name = "BYTES", value_parser = values::bytes::<u64>)]
    pub(super) max_memory: Option<u64>,
    /// The largest request body [default: 1048576]
    #[arg(long, env = "TRESTLE_MAX_BODY_BYTES", value_name = "BYTES", value_parser = values::bytes::<u32>)]
    pub(super) max_body_bytes: Option<u32>,
    /// The most m-lines in an offer, up to 128 [default: 128]
    #[arg(long, env = "TRESTLE_MAX_MEDIA_LINES", value_name = "N", value_parser = values::count::<u32>)]
    pub(super) max_media_lines: Option<u32>,
    /// The most SSRCs that a leg may use under one SRTP key [default: 512]
    #[arg(long, env = "TRESTLE_MAX_LEG_SSRCS", value_name = "N", value_parser = values::count::<u32>)]
    pub(super) max_leg_ssrcs: Option<u32>,
    /// The RTP packets a second that a leg may send [default: 10000]
    #[arg(long, env = "TRESTLE_MAX_PACKET_RATE", value_name = "N", value_parser = values::count::<u32>)]
    pub(super) max_packet_rate: Option<u32>,
    /// The bytes of RTCP a second that a leg may send [default: 64000]
    #[arg(long, env = "TRESTLE_MAX_FEEDBACK_RATE", value_name = "BYTES", value_parser = values::bytes::<u32>)]
    pub(super) max_feedback_rate: Option<u32>,
    /// Seconds that an HTTP client has for its headers, and for its body [default: 30]
    #[arg(long, env = "TRESTLE_HTTP_TIMEOUT", value_name = "SECONDS", value_parser = values::seconds)]
    pub(super) http_timeout: Option<u32>,
    /// The events that a listener may fall behind before it is cut off [default: 4096]
    #[arg(long, env = "TRESTLE_EVENT_BACKLOG", value_name = "N", value_parser = values::count::<u32>)]
    pub(super) event_backlog: Option<u32>,
    /// Where events are posted, signed with TRESTLE_WEBHOOK_SECRET
    #[arg(long, env = "TRESTLE_WEBHOOK_URL", value_name = "URL", value_parser = values::text)]
    pub(super) webhook_url: Option<String>,
    /// The types of event that are posted [default: all but slot and chat]
    #[arg(long, env = "TRESTLE_WEBHOOK_EVENTS", value_name = "TYPES", num_args = 1.., value_parser = values::words)]
    pub(super) webhook_events: Option<Vec<List<String>>>,
    /// The Redis that makes this bridge a node of a cluster: redis://HOST, or redis+sentinel://HOST,HOST/PRIMARY
    #[arg(long, env = "TRESTLE_REDIS", value_name = "URL", hide_env_values = true, value_parser = values::text)]
    pub(super) redis: Option<String>,
    /// Where the other nodes reach this one, over TCP [default: any port of its address towards Redis]
    #[arg(long, env = "TRESTLE_TRUNK", value_name = "ADDRESS", value_parser = values::address)]
    pub(super) trunk: Option<SocketAddr>,
    /// How log lines are written [default: text]
    #[arg(long, env = "TRESTLE_LOG_FORMAT", value_parser = LOG_FORMATS)]
    pub(super) log_format: Option<LogFormat>,
    /// What is logged: a level, or directives such as `info,trestle=debug` [default: info]
    #[arg(long, env = "TRESTLE_LOG_LEVEL", value_name = "FILTER", value_parser = values::log_filter)]
    pub(super) log_level: Option<String>,
    #[command(flatten)]
    pub(super) tls: TlsOptions,
    #[command(flatten)]
    pub(super) sip: SipOptions,
    #[command(flatten)]
    pub(super) recording: RecordingOptions,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum LogFormat {
    #[default]
    Text,
    Json,
}
