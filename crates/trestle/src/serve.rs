//! `trestle serve`: starts the workers and the listeners, and runs until it is told to stop.

use std::io::IsTerminal;
use std::net::SocketAddr;

use anyhow::{Context, Result, bail};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::LevelFilter;

use crate::bridge::Bridge;
use crate::config::{Config, LogFormat};
use crate::{admin_token, http, socket};

/// The HTTP plane does little, and must leave the cores to the media workers.
const HTTP_THREADS: usize = 2;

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
    let admin = listen("admin", config.admin).await?;
    let participants = listen("http", config.http).await?;
    let token = admin_token::find_or_make(&config)?;
    let bridge = Bridge::start(&config)?;
    tracing::info!(
        admin = %admin.local_addr()?,
        http = %participants.local_addr()?,
        media = %config.media,
        rtp_ports = %config.rtp_ports,
        workers = config.workers,
        "trestle {} is ready",
        env!("CARGO_PKG_VERSION"),
    );
    tokio::select! {
        result = axum::serve(admin, http::admin(bridge.clone(), token)) => result?,
        result = axum::serve(participants, http::participants(bridge.clone())) => result?,
        () = bridge.worker_failed() => bail!("a media worker has failed"),
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    tracing::info!("stopping");
    bridge.close().await;
    Ok(())
}

async fn listen(option: &str, address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address)
        .await
        .with_context(|| format!("{option}: cannot listen on {address}"))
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
