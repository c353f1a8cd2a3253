//! Tries what a start would do to this machine, and leaves nothing behind.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use socket2::{Domain, Socket, Type};
use trestle_service::random;

use super::client::Client;
use crate::admin_token;
use crate::config::{Config, Tls};

/// Fails where a start would. What depends on who starts the bridge is added to `warnings`.
pub(super) fn run(config: &Config, warnings: &mut Vec<String>) -> Result<()> {
    let trunk = config.bridge.trunk.filter(|_| config.bridge.redis.is_some());
    let mut listeners = vec![
        ("admin", config.admin.address),
        ("http", config.http),
        ("media", config.bridge.media),
    ];
    let optional =
        [("trunk", trunk), ("sip", config.sip.address), ("sip_tls", config.sip.tls_address)];
    listeners.extend(optional.into_iter().filter_map(|(key, address)| Some((key, address?))));
    for (at, (key, address)) in listeners.iter().enumerate() {
        if let Some((other, _)) = listeners[..at].iter().find(|it| overlap(it.1, *address)) {
            bail!("{other} and {key} both have TCP port {}; give each its own", address.port());
        }
    }

    let streams = listeners.into_iter().map(|(key, address)| (key, address, Type::STREAM));
    let datagrams = [("media", config.bridge.media)]
        .into_iter()
        .chain(config.sip.address.map(|it| ("sip", it)));
    for (key, address, kind) in
        streams.chain(datagrams.map(|(key, address)| (key, address, Type::DGRAM)))
    {
        let Err(error) = try_bind(address, kind) else { continue };
        match error.kind() {
            // This is the check before a restart.
            ErrorKind::AddrInUse if Client::check_health(config.admin.address).is_ok() => {}
            ErrorKind::AddrInUse => bail!("{key} is {address}, which another program holds"),
            ErrorKind::AddrNotAvailable => bail!(
                "{key} is {address}, which is no address of this machine; give 0.0.0.0:{}, and behind NAT set public_ip",
                address.port()
            ),
            ErrorKind::PermissionDenied => {
                warnings.push(format!("{key} is {address}, which needs CAP_NET_BIND_SERVICE"));
            }
            _ => bail!("{key}: cannot listen on {address}: {error}"),
        }
    }

    let keeps_store = config.bridge.store && config.bridge.store_required;
    let keeps_certificate = matches!(config.tls, Some(Tls::SelfSigned | Tls::Acme(_)));
    if keeps_store || keeps_certificate || admin_token::find(&config.admin)?.is_none() {
        let directory = &config.admin.state_dir;
        try_write(directory).with_context(|| {
            format!("state_dir is {}, where this user cannot write", directory.display())
        })?;
    }
    if let Some(directory) = &config.recording.dir {
        try_write(directory).with_context(|| {
            format!("recording_dir is {}, where this user cannot write", directory.display())
        })?;
    }
    Ok(())
}

fn overlap(a: SocketAddr, b: SocketAddr) -> bool {
    let covers =
        |a: SocketAddr, b: SocketAddr| a.ip().is_unspecified() && (a.is_ipv6() || b.is_ipv4());
    a.port() == b.port() && a.port() != 0 && (a.ip() == b.ip() || covers(a, b) || covers(b, a))
}

/// It does not listen, so it takes nothing from a bridge that runs or from another check.
fn try_bind(address: SocketAddr, kind: Type) -> io::Result<()> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())
}

/// Writes in the directory, or in the nearest that exists above it.
fn try_write(directory: &Path) -> Result<()> {
    let nearest = directory.ancestors().find(|path| path.exists()).unwrap_or(Path::new("."));
    ensure!(nearest.is_dir(), "{} is no directory", nearest.display());
    let probe = nearest.join(format!(".trestle-check-{}", random::hex::<8>()));
    std::fs::File::create_new(&probe)?;
    Ok(std::fs::remove_file(probe)?)
}
