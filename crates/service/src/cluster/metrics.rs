//! The Prometheus metrics of the cluster. A bridge that is in none counts as its only node.

use prometheus::{IntCounter, IntGauge};
use trestle_engine::Registry;

#[derive(Clone)]
pub(crate) struct ClusterMetrics {
    pub(super) enabled: IntGauge,
    pub(super) nodes: IntGauge,
    pub(super) redis_up: IntGauge,
    pub(super) trunks: IntGauge,
    pub(super) bytes_sent: IntCounter,
    pub(super) bytes_received: IntCounter,
}

impl ClusterMetrics {
    pub(crate) fn new(registry: &Registry) -> Self {
        let gauge = |name, help| registry.gauge(name, help);
        let counter = |name, help| registry.counter(name, help);
        let nodes = gauge("cluster_nodes", "The nodes that this one knows of, itself included.");
        nodes.set(1);
        Self {
            enabled: gauge("cluster_enabled", "1 if the bridge is a node of a cluster."),
            nodes,
            redis_up: gauge("cluster_redis_up", "1 while the node is in step with Redis."),
            trunks: gauge("cluster_trunks", "The other nodes that it has a trunk to."),
            bytes_sent: counter("trunk_bytes_sent_total", "Bytes sent to other nodes, before TLS."),
            bytes_received: counter(
                "trunk_bytes_received_total",
                "Bytes received from other nodes, after TLS.",
            ),
        }
    }
}
