//! `trestle serve`: starts the workers and the listeners, and runs until it is told to stop.

use std::io::IsTerminal;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use axum::Router;
use axum_server::accept::NoDelayAcceptor;
use axum_server::tls_rustls::{RustlsAcceptor, RustlsConfig};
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
    let bridge = Bridge::start(&config)?;
    let url = config.public_url.clone().map_or_else(|| own_url(&config, &participants), Ok)?;
    let site = Arc::new(Site { url, ice_servers: config.ice_servers.clone() });
    tracing::info!(
        admin = %admin.local_addr()?,
        http = %participants.local_addr()?,
        media = %bridge.media,
        rtp_ports = %config.rtp_ports,
        workers = config.workers,
        "trestle {} is ready",
        env!("CARGO_PKG_VERSION"),
    );
    if config.demo {
        open_demo(&bridge, &site).await?;
    }
    tokio::select! {
        result = serve_http(admin, http::admin(bridge.clone(), site.clone(), token), None) => result?,
        result = serve_http(participants, http::participants(bridge.clone(), site), tls) => result?,
        () = bridge.worker_failed() => bail!("a media worker has failed"),
        _ = terminate.recv() => {}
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

async fn serve_http(
    listener: TcpListener,
    router: Router,
    tls: Option<RustlsConfig>,
) -> std::io::Result<()> {
    let (server, service) = (axum_server::from_tcp(listener)?, router.into_make_service());
    match tls {
        Some(tls) => {
            server.acceptor(RustlsAcceptor::new(tls).acceptor(NoDelayAcceptor)).serve(service).await
        }
        None => server.acceptor(NoDelayAcceptor).serve(service).await,
    }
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
    bridge.create_conference(DEMO.into(), |_| {}).await?;
    let token =
        bridge.issue_token(&Claims::new(DEMO.into(), None, Rights::ALL, DEMO_TTL_SECONDS))?;
    crate::cli::print(format_args!(
        "\nOpen this link in two tabs:\n\n  {}\n",
        site.join_url(DEMO, &token)
    ))
}

fn start_logging(config: &Config) -> Result<()> {
    // A lone word that is no level would be read as the name of a module, and silence the log.
    for directive in config.log_level.split(',').filter(|directive| !directive.contains('=')) {
        directive
            .trim()
            .parse::<LevelFilter>()
            .with_context(|| format!("log_level {directive:?}"))?;
    }
    let filter = EnvFilter::try_new(&config.log_level).context("log_level")?;
    let logger = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr);
    match config.log_format {
        LogFormat::Text => {
            logger.with_ansi(std::io::stderr().is_terminal()).with_target(false).init()
        }
        LogFormat::Json => logger.json().flatten_event(true).init(),
    }
    Ok(())
}
