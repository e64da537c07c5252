//! Which nodes live. Each writes a beat every second, and the others clear up after one that stops.
//!
//! Silence is counted in a node's own beats and not by the clock, so that nobody is taken for dead
//! while JetStream itself is away.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use foldhash::HashMap;
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use wirehub_protocols::Refusal;

use super::{Claims, full_key, own::WRITES_AT_ONCE};
use crate::{
    clock,
    cluster::{Nats, NodeId, unavailable},
    config::cluster::ClusterConfig,
};

pub const KIND: &str = "node";
const BEAT_EVERY: Duration = Duration::from_secs(1);
/// A node is dead after this many of another's beats without one of its own, so 7 s at the least.
const DEAD_AFTER_BEATS: u32 = 8;
/// How long after sending a beat that came through a node counts on being thought alive.
const ALIVE_FOR: Duration = Duration::from_secs(6);
/// How often a node without its lease looks for a better server. Two looks outlast an election.
const SEEK_EVERY: Duration = Duration::from_secs(3);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Node {
    pub id: NodeId,
    pub name: String,
    pub version: String,
    /// Unix milliseconds.
    pub started_at: u64,
}

pub struct Membership {
    own: Node,
    silent_beats: Mutex<HashMap<NodeId, u32>>,
    last_beat: Mutex<Option<Instant>>,
    has_stopped: AtomicBool,
    is_clearing_up: AtomicBool,
}

impl Membership {
    pub fn new(id: NodeId, config: &ClusterConfig) -> Self {
        let name = config.node_name.clone().or_else(|| std::env::var("HOSTNAME").ok());
        Self {
            own: Node {
                id,
                name: name.unwrap_or_else(|| id.to_string()),
                version: env!("CARGO_PKG_VERSION").into(),
                started_at: clock::unix_millis(),
            },
            silent_beats: Mutex::default(),
            last_beat: Mutex::default(),
            has_stopped: AtomicBool::new(false),
            is_clearing_up: AtomicBool::new(false),
        }
    }

    pub fn check(&self) -> Result<(), Refusal> {
        let is_alive = self.last_beat.lock().is_some_and(|sent| sent.elapsed() < ALIVE_FOR);
        if is_alive && !self.has_stopped.load(Relaxed) {
            return Ok(());
        }
        Err(unavailable("this node cannot renew its lease in JetStream"))
    }

    pub fn hear(&self, node: NodeId) {
        self.silent_beats.lock().insert(node, 0);
    }

    pub fn forget(&self, node: NodeId) {
        self.silent_beats.lock().remove(&node);
    }

    pub fn stop(&self) {
        self.has_stopped.store(true, Relaxed);
    }

    /// Counts one of this node's beats, and returns the dead nodes that it should clear up after.
    fn count_beat(&self) -> Vec<NodeId> {
        let mut silent_beats = self.silent_beats.lock();
        silent_beats.values_mut().for_each(|count| *count += 1);
        // One node does it for all. Were two to, the second's deletions would change nothing.
        let is_first = !silent_beats.iter().any(|(node, count)| *node < self.own.id && *count < 3);
        let limit = if is_first { DEAD_AFTER_BEATS } else { DEAD_AFTER_BEATS + 3 };
        silent_beats.iter().filter(|(_, count)| **count >= limit).map(|(node, _)| *node).collect()
    }
}

impl Claims {
    /// The living nodes, oldest first. This one is always among them.
    pub fn nodes(&self) -> Vec<Node> {
        let view = self.view.lock();
        let others = view.claims.iter().filter(|(node, _)| **node != self.id);
        let mut nodes: Vec<Node> = others
            .filter_map(|(node, claims)| serde_json::from_slice(&claims.get(&key(*node))?.0).ok())
            .chain([self.membership.own.clone()])
            .collect();
        nodes.sort_by_key(|node| (node.started_at, node.id));
        nodes
    }

    pub(super) async fn beat(self: Arc<Self>, nats: Arc<Nats>) {
        let record = serde_json::to_vec(&self.membership.own).unwrap_or_default();
        while !self.membership.has_stopped.load(Relaxed) {
            let sent = Instant::now();
            let beating = async {
                nats.check()?;
                self.mirror.applied(self.mirror.put(&key(self.id), Some(&record)).await?).await
            };
            if beating.await.is_err() {
                tokio::time::sleep(BEAT_EVERY / 20).await;
                continue;
            }
            *self.membership.last_beat.lock() = Some(sent);
            let dead = self.membership.count_beat();
            if !dead.is_empty() && !self.membership.is_clearing_up.swap(true, Relaxed) {
                tokio::spawn(self.clone().clear_up_after(dead));
            }
            // A beat that was long on its way proves little, so the next follows soon.
            let is_fresh = sent.elapsed() < ALIVE_FOR / 2;
            tokio::time::sleep(if is_fresh { BEAT_EVERY } else { BEAT_EVERY / 4 }).await;
        }
    }

    pub(super) async fn stay_with_majority(self: Arc<Self>, nats: Arc<Nats>) {
        let mut was_alive = true;
        while !self.membership.has_stopped.load(Relaxed) {
            let is_alive = self.membership.check().is_ok();
            if !std::mem::replace(&mut was_alive, is_alive) && !is_alive {
                nats.seek_majority().await;
            }
            tokio::time::sleep(SEEK_EVERY).await;
        }
    }

    async fn clear_up_after(self: Arc<Self>, dead: Vec<NodeId>) {
        for node in dead {
            tracing::warn!(%node, "a node has gone silent: ending its claims");
            // After a failure the next beat finds the node again.
            _ = self.end_claims_of(node).await;
        }
        self.membership.is_clearing_up.store(false, Relaxed);
    }

    async fn end_claims_of(&self, node: NodeId) -> Result<(), Refusal> {
        let mut keys: Vec<(u64, Bytes)> =
            (self.view.lock().claims.get(&node).into_iter().flatten())
                .map(|(key, (_, sequence))| (*sequence, key.clone()))
                .collect();
        keys.sort_unstable();
        for keys in keys.chunks(WRITES_AT_ONCE) {
            if self.membership.silent_beats.lock().get(&node).is_none_or(|n| *n < DEAD_AFTER_BEATS)
            {
                break;
            }
            try_join_all(keys.iter().map(|(_, key)| self.mirror.put(key, None))).await?;
        }
        Ok(())
    }
}

pub fn key(node: NodeId) -> Bytes {
    full_key(node, KIND, b"")
}
