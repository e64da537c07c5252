//! The cluster's metrics, as this node sees it.

use std::sync::Arc;

use super::Metric;
use crate::cluster::Cluster;

pub fn observe(cluster: &Arc<Cluster>) {
    Metric::new("cluster_connected", "1 while there is a connection to NATS.")
        .read(cluster, |it| it.nats.is_connected());
    Metric::new("cluster_ready", "1 while shared state can be read and changed.")
        .read(cluster, |it| it.check().is_ok());
    Metric::new("cluster_nodes", "Live nodes, this one among them.")
        .read(cluster, |it| it.claims.nodes().len());
    Metric::new("cluster_link_losses_total", "Times that NATS may have dropped messages.")
        .read(cluster, |it| it.nats.losses());
}
