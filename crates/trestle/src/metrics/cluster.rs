//! What a node sees of its cluster. Outside one, it is the only node.

use prometheus::{IntCounter, IntGauge};

use super::Builder;

#[derive(Clone)]
pub(crate) struct ClusterMetrics {
    pub(crate) enabled: IntGauge,
    pub(crate) nodes: IntGauge,
    pub(crate) redis_up: IntGauge,
    pub(crate) trunks: IntGauge,
    pub(crate) bytes_sent: IntCounter,
    pub(crate) bytes_received: IntCounter,
}

impl ClusterMetrics {
    pub(super) fn new(b: &Builder) -> Self {
        let nodes = b.gauge("cluster_nodes", "The nodes that this one knows of, itself included.");
        nodes.set(1);
        Self {
            enabled: b.gauge("cluster_enabled", "1 if the bridge is a node of a cluster."),
            nodes,
            redis_up: b.gauge("cluster_redis_up", "1 while the node is in step with Redis."),
            trunks: b.gauge("cluster_trunks", "The other nodes that it has a trunk to."),
            bytes_sent: b
                .counter("trunk_bytes_sent_total", "Bytes sent to other nodes, before TLS."),
            bytes_received: b.counter(
                "trunk_bytes_received_total",
                "Bytes received from other nodes, after TLS.",
            ),
        }
    }
}
