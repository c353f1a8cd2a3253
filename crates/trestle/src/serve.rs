//! `trestle serve`: starts the workers and the listeners, and runs until it is told to stop.

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use tokio::signal::unix::{SignalKind, signal};
use trestle_engine::socket;
use trestle_record::Recordings;
use trestle_service::Bridge;
use trestle_service::cluster::CallServer;
use trestle_sip::Sip;

use crate::config::Config;
use crate::demo::Demo;
use crate::http::Site;
use crate::{addresses, admin_token, http, logging, tls};

/// The HTTP plane does little, and must leave the cores to the media workers.
const HTTP_THREADS: usize = 2;

/// For threads that wait for a disk or for DNS. One that hangs must not keep the process from ending.
const LAST_WAIT: std::time::Duration = std::time::Duration::from_secs(2);

pub(crate) fn serve(config: Config) -> Result<()> {
    logging::start(&config)?;
    socket::raise_descriptor_limit();
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    let runtime = builder.worker_threads(HTTP_THREADS).thread_name("http").enable_all().build()?;
    let result = runtime.block_on(run(config));
    runtime.shutdown_timeout(LAST_WAIT);
    result
}

async fn run(config: Config) -> Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    // Without a certificate too, since the signal would otherwise end the process.
    let hangups = signal(SignalKind::hangup())?;
    let admin = listen("admin", config.admin.address)?;
    let participants = listen("http", config.http)?;
    let url = addresses::participants_url(&config, participants.local_addr()?);
    let mut keeper = tls::Keeper::load(&config, &url)?;
    let fingerprint = keeper.as_mut().map(tls::Keeper::self_sign).transpose()?.flatten();
    let tls = keeper.as_ref().map(tls::Keeper::server_config).transpose()?;
    let token = admin_token::find_or_make(&config.admin)?;
    let bridge = Bridge::start(&config.bridge, url.clone()).await?;
    let mut sip_config = config.sip.clone();
    sip_config.certificate = tls.clone().map(|tls| Arc::new(move || tls.clone()) as _);
    let sip = Sip::start(sip_config, bridge.clone()).await?;
    let recordings = Recordings::open(&config.recording, bridge.clone()).await?;
    let site = Site::new(url.clone(), sip.clone(), recordings.clone(), &config);
    let admin_routes = http::admin(bridge.clone(), site.clone());
    let routes = http::participants(bridge.clone(), site.clone());
    bridge.join_cluster(CallServer::new(admin_routes.clone(), routes.clone())).await?;
    let max_connections = http::max_connections(config.bridge.limits.max_legs);
    tls::watch(keeper, hangups, bridge.registry());
    tracing::info!(
        admin = %admin.local_addr()?,
        http = %participants.local_addr()?,
        %url,
        media = %bridge.media_address(),
        sip = sip.address().map(tracing::field::display),
        sip_tls = sip.tls_address().map(tracing::field::display),
        rtp_ports = %config.bridge.rtp_ports,
        workers = config.bridge.workers,
        max_connections,
        "trestle {} is ready",
        env!("CARGO_PKG_VERSION"),
    );
    if config.demo {
        let sip = sip.address().map(|address| addresses::reachable(address, &config));
        Demo { admin: admin.local_addr()?, sip, fingerprint }.open(&bridge, &site).await?;
    }
    let admin_routes = http::guarded(admin_routes, token, site);
    let timeout = config.http_limits.http_timeout;
    let terminated = async {
        terminate.recv().await;
        tokio::select! {
            () = bridge.drain_to_stop() => {}
            _ = terminate.recv() => {}
        }
    };
    tokio::select! {
        result = http::serve(admin, admin_routes, None, http::ADMIN_CONNECTIONS, config.proxies.clone(), timeout) => result?,
        result = http::serve(participants, routes, tls, max_connections, config.proxies.clone(), timeout) => result?,
        () = bridge.worker_failed() => bail!("a media worker has failed"),
        () = terminated => {}
        _ = interrupt.recv() => {}
    }
    tracing::info!("stopping");
    recordings.close().await;
    bridge.close().await;
    sip.close().await;
    Ok(())
}

fn listen(option: &str, address: SocketAddr) -> Result<TcpListener> {
    let listener = TcpListener::bind(address)
        .with_context(|| format!("{option}: cannot listen on {address}"))?;
    listener.set_nonblocking(true)?;
    Ok(listener)
}
