//! Finds the Redis primary: at the address in a URL, or by asking Sentinel.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use redis::aio::MultiplexedConnection;
use redis::sentinel::{Sentinel, SentinelNodeConnectionInfo};
use redis::{AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, TlsMode};
use redis::{InfoDict, IntoConnectionInfo};
use tokio::time::timeout;

/// For connecting, and for each answer.
pub(super) const TIMEOUT: Duration = Duration::from_secs(2);

/// For finding the primary, which may take the timeouts of a dead sentinel and of a dead server.
const SEARCH_TIMEOUT: Duration = Duration::from_secs(6);

/// How often Sentinel is asked whether the primary is still the same.
const PRIMARY_CHECK: Duration = Duration::from_secs(1);

const SENTINEL_PORT: u16 = 26379;

/// No error repeats the URL, since it may hold a password.
const EXPECTED: &str = "redis: give a URL such as redis://10.0.0.5:6379, rediss://:PASSWORD@HOST or \
    redis+sentinel://HOST1,HOST2,HOST3/PRIMARY";

#[derive(Clone)]
pub(super) enum Server {
    Fixed(Client),
    Watched { sentinels: Vec<ConnectionInfo>, name: String, primary: SentinelNodeConnectionInfo },
}

pub(super) async fn connect(client: &Client) -> Result<MultiplexedConnection> {
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(Some(TIMEOUT))
        .set_response_timeout(Some(TIMEOUT));
    Ok(client.get_multiplexed_async_connection_with_config(&config).await?)
}

impl Server {
    pub(super) fn new(url: &str) -> Result<Self> {
        _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        let server = match url.split_once("+sentinel://") {
            Some((scheme @ ("redis" | "rediss"), rest)) => Self::watched(scheme, rest),
            _ => Client::open(url).ok().map(Self::Fixed),
        };
        server.context(EXPECTED)
    }

    /// `rest` is `[[USER]:PASSWORD@]HOST[:PORT],…/PRIMARY[/DB][?sentinel_password=PASSWORD]`.
    fn watched(scheme: &str, rest: &str) -> Option<Self> {
        let (rest, sentinel_login) = match rest.split_once('?') {
            Some((rest, query)) => {
                (rest, format!(":{}@", query.strip_prefix("sentinel_password=")?))
            }
            None => (rest, String::new()),
        };
        let (login, rest) = rest.split_at(rest.rfind('@').map_or(0, |at| at + 1));
        let (hosts, path) = rest.split_once('/')?;
        let (name, db) = path.split_once('/').unwrap_or((path, ""));
        let sentinel = |host: &str| {
            let has_port = host.rsplit(']').next()?.contains(':');
            let port = if has_port { String::new() } else { format!(":{SENTINEL_PORT}") };
            format!("{scheme}://{sentinel_login}{}{port}", host.trim()).into_connection_info().ok()
        };
        let sentinels = hosts.split(',').map(sentinel).collect::<Option<_>>()?;
        let settings = format!("{scheme}://{login}primary/{db}").into_connection_info().ok()?;
        let mut primary = SentinelNodeConnectionInfo::default()
            .set_redis_connection_info(settings.redis_settings().clone());
        if scheme == "rediss" {
            primary = primary.set_tls_mode(TlsMode::Secure);
        }
        (!name.is_empty()).then(|| Self::Watched { sentinels, name: name.to_owned(), primary })
    }

    /// The addresses that were configured.
    pub(super) fn addresses(&self) -> Vec<&ConnectionAddr> {
        match self {
            Self::Fixed(client) => vec![client.get_connection_info().addr()],
            Self::Watched { sentinels, .. } => sentinels.iter().map(ConnectionInfo::addr).collect(),
        }
    }

    pub(super) async fn primary(&self) -> Result<Client> {
        match self {
            Self::Fixed(client) => Ok(client.clone()),
            Self::Watched { sentinels, name, primary } => {
                let mut sentinel = Sentinel::build(sentinels.clone())?;
                let found = timeout(SEARCH_TIMEOUT, sentinel.async_master_for(name, Some(primary)));
                found.await.context("Sentinel")?.context("Sentinel")
            }
        }
    }

    /// Fails when Sentinel names another primary. One that was only cut off would go on taking changes.
    pub(super) async fn watch(&self, current: &Client) -> Result<std::convert::Infallible> {
        let Self::Watched { sentinels, name, primary } = self else {
            return std::future::pending().await;
        };
        let mut sentinel = Sentinel::build(sentinels.clone())?;
        loop {
            tokio::time::sleep(PRIMARY_CHECK).await;
            let found = timeout(SEARCH_TIMEOUT, sentinel.async_master_for(name, Some(primary)));
            if let Ok(Ok(found)) = found.await {
                let address = found.get_connection_info().addr();
                ensure!(
                    address == current.get_connection_info().addr(),
                    "{address} is now the primary"
                );
            }
        }
    }
}

/// The settings with which Redis can lose what it has acknowledged, each with its remedy.
pub(super) async fn unsafe_settings(connection: &mut MultiplexedConnection) -> Result<Vec<String>> {
    let Ok(info) = redis::cmd("INFO").query_async::<InfoDict>(connection).await else {
        bail!("it refuses INFO");
    };
    // Hosted services often refuse CONFIG.
    let fsync = redis::cmd("CONFIG").arg("GET").arg("appendfsync").clone();
    let fsync = fsync.query_async::<Vec<String>>(connection).await.unwrap_or_default();
    let value = |key| info.get::<String>(key).unwrap_or_default();
    let (policy, logs) = (value("maxmemory_policy"), value("aof_enabled") != "0");
    let found = [
        (!["", "noeviction"].contains(&&*policy)).then(|| {
            format!("Redis has maxmemory-policy {policy}, and may evict the cluster's keys; set noeviction")
        }),
        (!logs).then(|| {
            "Redis has appendonly no, and after a restart lacks what only the nodes remember; set appendonly yes".into()
        }),
        (logs && fsync.last().is_some_and(|value| value == "no")).then(|| {
            "Redis has appendfsync no, and a crash loses its last changes; set everysec or always".into()
        }),
        (value("role") == "slave")
            .then(|| "Redis is a replica, and takes no changes; name its primary, or Sentinel".into()),
        (value("cluster_enabled") == "1")
            .then(|| "Redis has cluster-enabled yes, which is not supported; use one primary".into()),
    ];
    Ok(found.into_iter().flatten().collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sentinel_url_names_its_hosts_and_a_wrong_one_is_not_repeated() {
        let url = "redis+sentinel://u:p%40ss@a,10.0.0.2:5000,[::1]/main/3?sentinel_password=s";
        let server = Server::new(url).unwrap();
        let addresses = Vec::from_iter(server.addresses().iter().map(ToString::to_string));
        assert_eq!(addresses[..2], ["a:26379", "10.0.0.2:5000"]);
        assert!(addresses[2].contains("::1") && addresses[2].ends_with(":26379"));
        let Server::Watched { sentinels, name, .. } = server else { panic!() };
        assert_eq!((&*name, sentinels[0].redis_settings().password()), ("main", Some("s")));

        for wrong in ["://:hush@a", "://:hush@a/", "://:hush@a/m/x", "://:hush@a/m?x=1", ":///m"] {
            let error = Server::new(&format!("redis+sentinel{wrong}")).err().expect(wrong);
            assert!(!format!("{error:#}").contains("hush"));
        }
    }
}
