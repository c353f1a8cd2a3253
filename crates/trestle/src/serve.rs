//! `trestle serve`: starts the workers and the listeners, and runs until it is told to stop.

use std::io::IsTerminal;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::LevelFilter;
use trestle_conference::negotiate::Rights;

use crate::bridge::{Bridge, Claims};
use crate::config::{Config, LogFormat};
use crate::http::Site;
use crate::{admin_token, http, socket, tls};

/// The HTTP plane does little, and must leave the cores to the media workers.
const HTTP_THREADS: usize = 2;

/// The STUN and DTLS libraries warn about input that anyone can send, on the media threads, and up to
/// hundreds of times for one datagram. They are heard only if `log_level` names them.
const QUIET_TARGETS: [&str; 3] = ["is", "dimpl", "rtc_dtls"];

const DEMO: &str = "demo";
const DEMO_TTL_SECONDS: u32 = 7 * 24 * 3600;

pub(crate) fn serve(config: Config) -> Result<()> {
    start_logging(&config)?;
    socket::raise_descriptor_limit();
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    runtime
        .worker_threads(HTTP_THREADS)
        .thread_name("http")
        .enable_all()
        .build()?
        .block_on(run(config))
}

async fn run(config: Config) -> Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let admin = listen("admin", config.admin)?;
    let participants = listen("http", config.http)?;
    let tls = tls::load(&config).await?;
    let token = admin_token::find_or_make(&config)?;
    let url = config.public_url.clone().map_or_else(|| own_url(&config, &participants), Ok)?;
    let bridge = Bridge::start(&config, url.clone()).await?;
    let site = Arc::new(Site { url, ice_servers: config.ice_servers.clone() });
    let admin_routes = http::admin(bridge.clone(), site.clone());
    let routes = http::participants(bridge.clone(), site.clone());
    if let Some(cluster) = &bridge.cluster {
        cluster.start(bridge.clone(), [admin_routes.clone(), routes.clone()]).await?;
    }
    let max_connections = http::max_connections(config.limits.max_legs);
    tracing::info!(
        admin = %admin.local_addr()?,
        http = %participants.local_addr()?,
        media = %bridge.media,
        rtp_ports = %config.rtp_ports,
        workers = config.workers,
        max_connections,
        "trestle {} is ready",
        env!("CARGO_PKG_VERSION"),
    );
    if config.demo {
        open_demo(&bridge, &site).await?;
    }
    let admin_routes = http::guarded(admin_routes, token);
    let timeout = config.limits.http_timeout;
    let terminated = async {
        terminate.recv().await;
        tokio::select! {
            () = bridge.drain_to_stop() => {}
            _ = terminate.recv() => {}
        }
    };
    tokio::select! {
        result = http::serve(admin, admin_routes, None, (http::ADMIN_CONNECTIONS, timeout)) => result?,
        result = http::serve(participants, routes, tls, (max_connections, timeout)) => result?,
        () = bridge.worker_failed() => bail!("a media worker has failed"),
        () = terminated => {}
        _ = interrupt.recv() => {}
    }
    tracing::info!("stopping");
    bridge.close().await;
    Ok(())
}

fn listen(option: &str, address: SocketAddr) -> Result<TcpListener> {
    let listener = TcpListener::bind(address)
        .with_context(|| format!("{option}: cannot listen on {address}"))?;
    listener.set_nonblocking(true)?;
    Ok(listener)
}

/// Where participants reach `listener`, as far as the bridge can tell.
fn own_url(config: &Config, listener: &TcpListener) -> Result<String> {
    let (address, scheme) =
        (listener.local_addr()?, if config.tls.is_some() { "https" } else { "http" });
    Ok(match config.public_ips.first() {
        Some(ip) if !address.ip().is_loopback() => {
            format!("{scheme}://{}", SocketAddr::new(*ip, address.port()))
        }
        _ if address.ip().is_unspecified() => format!("{scheme}://localhost:{}", address.port()),
        _ => format!("{scheme}://{address}"),
    })
}

/// The link holds a token, so it goes to standard output and not to the log.
async fn open_demo(bridge: &Bridge, site: &Site) -> Result<()> {
    let created =
        bridge.create_conference(DEMO.into(), |settings| settings.empty_timeout = None).await;
    // An earlier run or another node may have made it.
    if bridge.conference(DEMO).is_err() {
        created?;
    }
    let token =
        bridge.issue_token(&Claims::new(DEMO.into(), None, Rights::ALL, DEMO_TTL_SECONDS))?;
    crate::cli::print(format_args!(
        "\nOpen this link in two tabs:\n\n  {}\n",
        site.join_url(DEMO, &token)
    ))
}

pub(crate) fn log_filter(config: &Config) -> Result<EnvFilter> {
    // A lone word that is no level would be read as the name of a module, and silence the log.
    for directive in config.log_level.split(',').filter(|directive| !directive.contains('=')) {
        directive
            .trim()
            .parse::<LevelFilter>()
            .with_context(|| format!("log_level {directive:?}"))?;
    }
    let mut filter = EnvFilter::try_new(&config.log_level).context("log_level")?;
    for target in QUIET_TARGETS {
        let named = format!("{target}=");
        if !config.log_level.split(',').any(|directive| directive.trim().starts_with(&named)) {
            filter = filter.add_directive(format!("{target}=off").parse()?);
        }
    }
    Ok(filter)
}

fn start_logging(config: &Config) -> Result<()> {
    let logger =
        tracing_subscriber::fmt().with_env_filter(log_filter(config)?).with_writer(std::io::stderr);
    match config.log_format {
        LogFormat::Text => {
            logger.with_ansi(std::io::stderr().is_terminal()).with_target(false).init()
        }
        LogFormat::Json => logger.json().flatten_event(true).init(),
    }
    Ok(())
}
