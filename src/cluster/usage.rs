//! The cluster's metrics, as this node sees it.

use std::sync::Arc;

use super::Cluster;
use crate::telemetry::Metric;

impl Cluster {
    pub fn observe(self: &Arc<Self>) {
        Metric::new("cluster_connected", "1 while there is a connection to NATS.")
            .read(self, |it| it.nats.is_connected());
        Metric::new("cluster_ready", "1 while shared state can be read and changed.")
            .read(self, |it| it.check().is_ok());
        Metric::new("cluster_nodes", "Live nodes, this one among them.")
            .read(self, |it| it.claims.nodes().len());
        Metric::new("cluster_link_losses_total", "Times that NATS may have dropped messages.")
            .read(self, |it| it.nats.losses());
    }
}
