//! Which node has each of AppRTC's rooms, so that a request at another can be told.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use wirehub_protocols::{Channel, Refusal, apprtc::Directory};

use super::{
    Cluster, NodeId,
    claims::{Claim, Observer},
};

const KIND: &str = "room";

pub struct RoomDirectory {
    cluster: Arc<Cluster>,
    /// Oldest first. There are several only if two nodes opened the room at once.
    nodes: Mutex<HashMap<Box<[u8]>, Vec<NodeId>>>,
}

impl RoomDirectory {
    pub fn start(cluster: &Arc<Cluster>) -> Arc<Self> {
        let directory = Arc::new(Self { cluster: cluster.clone(), nodes: Mutex::default() });
        cluster.claims.observe(KIND, directory.clone());
        directory
    }
}

impl Directory for RoomDirectory {
    fn check(&self, room: &Channel) -> Result<(), Refusal> {
        match self.nodes.lock().get(room.as_str().as_bytes()).map(Vec::as_slice) {
            Some([node, ..]) if *node != self.cluster.id => Err(Refusal::Unavailable(format!(
                "this room is on node {node} of the cluster: all its requests and sockets must be routed there"
            ))),
            _ => Ok(()),
        }
    }

    fn note(&self, room: &Channel, is_here: bool) {
        let (claims, key) = (&self.cluster.claims, room.as_str().as_bytes());
        if is_here { claims.set(KIND, key, b"") } else { claims.clear(KIND, key) }
    }
}

impl Observer for RoomDirectory {
    fn observe(&self, claim: &Claim<'_>) {
        let mut rooms = self.nodes.lock();
        let nodes = rooms.entry(claim.key.into()).or_default();
        if claim.value.is_none() {
            nodes.retain(|node| *node != claim.node);
        } else if !nodes.contains(&claim.node) {
            nodes.push(claim.node);
        }
        if nodes.is_empty() {
            rooms.remove(claim.key);
        }
    }
}
