//! `trestle serve`: starts the workers and the listeners, and runs until it is told to stop.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use tokio::signal::unix::{SignalKind, signal};
use trestle_conference::negotiate::Rights;
use trestle_engine::socket;
use trestle_service::cluster::CallServer;
use trestle_service::{Bridge, Claims};
use trestle_sip::Sip;

use crate::config::Config;
use crate::http::Site;
use crate::output::print;
use crate::{admin_token, http, logging, tls};

/// The HTTP plane does little, and must leave the cores to the media workers.
const HTTP_THREADS: usize = 2;

const DEMO: &str = "demo";
const DEMO_TTL_SECONDS: u32 = 7 * 24 * 3600;

pub(crate) fn serve(config: Config) -> Result<()> {
    logging::start(&config)?;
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
    // Without a certificate too, since the signal would otherwise end the process.
    let hangups = signal(SignalKind::hangup())?;
    let admin = listen("admin", config.admin.address)?;
    let participants = listen("http", config.http)?;
    let certificate = tls::Certificate::load(&config).await?;
    let tls = certificate.as_ref().map(tls::Certificate::tls);
    let token = admin_token::find_or_make(&config.admin)?;
    let url = config.public_url.clone().map_or_else(|| own_url(&config, &participants), Ok)?;
    let bridge = Bridge::start(&config.bridge, url.clone()).await?;
    tls::watch(certificate, hangups, bridge.registry());
    let mut sip_config = config.sip.clone();
    sip_config.certificate = tls.clone().map(|tls| Arc::new(move || tls.get_inner()) as _);
    let sip = Sip::start(sip_config, bridge.clone()).await?;
    let site = Site::new(url, sip.clone(), &config);
    let admin_routes = http::admin(bridge.clone(), site.clone());
    let routes = http::participants(bridge.clone(), site.clone());
    bridge.join_cluster(CallServer::new(admin_routes.clone(), routes.clone())).await?;
    let max_connections = http::max_connections(config.bridge.limits.max_legs);
    tracing::info!(
        admin = %admin.local_addr()?,
        http = %participants.local_addr()?,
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
        open_demo(&bridge, &site, sip.address().map(|address| reachable(address, &config))).await?;
    }
    let admin_routes = http::guarded(admin_routes, token);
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

/// Where participants reach `listener`, as far as the bridge can tell.
fn own_url(config: &Config, listener: &TcpListener) -> Result<String> {
    let (address, scheme) =
        (listener.local_addr()?, if config.tls.is_some() { "https" } else { "http" });
    Ok(match config.bridge.public_ips.first() {
        Some(ip) if !address.ip().is_loopback() => {
            format!("{scheme}://{}", SocketAddr::new(*ip, address.port()))
        }
        _ if address.ip().is_unspecified() => format!("{scheme}://localhost:{}", address.port()),
        _ => format!("{scheme}://{address}"),
    })
}

/// Where a listener is reached, as far as the bridge can tell.
fn reachable(address: SocketAddr, config: &Config) -> SocketAddr {
    let ip = match config.bridge.public_ips.first() {
        Some(ip) if !address.ip().is_loopback() => *ip,
        _ if address.ip().is_unspecified() => Ipv4Addr::LOCALHOST.into(),
        _ => address.ip(),
    };
    SocketAddr::new(ip, address.port())
}

/// The link holds a token, so it goes to standard output and not to the log.
async fn open_demo(bridge: &Bridge, site: &Site, sip: Option<SocketAddr>) -> Result<()> {
    let created =
        bridge.create_conference(DEMO.into(), |settings| settings.empty_timeout = None).await;
    // An earlier run or another node may have made it.
    if bridge.conference(DEMO).is_err() {
        created?;
    }
    let token =
        bridge.issue_token(&Claims::new(DEMO.into(), None, Rights::ALL, DEMO_TTL_SECONDS))?;
    // A cluster with nodes of an earlier release refuses it.
    let is_open = bridge.conference(DEMO)?.dial_in().open
        || bridge.configure(DEMO, |settings| settings.dial_in.open = true).await.is_ok();
    let call = sip
        .filter(|_| is_open)
        .map(|sip| format!("\nOr call it from a SIP phone:\n\n  sip:{DEMO}@{sip}\n"));
    let link = site.join_url(DEMO, &token);
    print(format_args!("\nOpen this link in two tabs:\n\n  {link}\n{}", call.unwrap_or_default()))
}
