//! Work that one node does at a time. All who could do it claim it, and the oldest claim holds it.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::{Claim, Claims, LOST, Observer};
use crate::cluster::NodeId;

pub const KIND: &str = "lease";
const REVIEW_EVERY: Duration = Duration::from_millis(50);

/// This node's place in the line for some work, until it is dropped. A node has one for a name.
pub struct Lease {
    claims: Arc<Claims>,
    name: Box<str>,
    is_held: watch::Receiver<bool>,
}

pub struct Leases {
    id: NodeId,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The sequence of each node's claim.
    lines: HashMap<Box<[u8]>, BTreeMap<NodeId, u64>>,
    own: HashMap<Box<str>, watch::Sender<bool>>,
    /// Whether the others still think this node alive.
    is_alive: bool,
}

impl Claims {
    pub fn lease(self: &Arc<Self>, name: &str) -> Lease {
        let is_held = self.leases.state.lock().own.entry(name.into()).or_default().subscribe();
        self.set(KIND, name.as_bytes(), b"");
        Lease { claims: self.clone(), name: name.into(), is_held }
    }

    /// The node that holds a lease, or that did until its death, which is not yet known.
    pub fn holder(&self, name: &str) -> Option<NodeId> {
        self.leases.state.lock().holder(name)
    }

    /// A node that is cut off lets go by its own clock, before the others take it for dead.
    pub(super) async fn fence_leases(self: Arc<Self>) {
        loop {
            self.leases.review(self.membership.check().is_ok());
            tokio::time::sleep(REVIEW_EVERY).await;
        }
    }
}

impl Lease {
    /// Whether this node holds it.
    pub fn watch(&self) -> watch::Receiver<bool> {
        self.is_held.clone()
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let held = self.claims.leases.state.lock().own.remove(&self.name);
        held.inspect(|held| _ = held.send_replace(false));
        self.claims.clear(KIND, self.name.as_bytes());
    }
}

impl Leases {
    pub fn new(id: NodeId) -> Self {
        Self { id, state: Mutex::default() }
    }

    pub fn review(&self, is_alive: bool) {
        let mut state = self.state.lock();
        state.is_alive = is_alive;
        state.tell(self.id);
    }
}

impl Observer for Leases {
    fn observe(&self, claim: &Claim<'_>) {
        let mut state = self.state.lock();
        let line = state.lines.entry(claim.key.into()).or_default();
        match claim.value {
            Some(_) => line.insert(claim.node, claim.sequence),
            None => line.remove(&claim.node),
        };
        if line.is_empty() {
            state.lines.remove(claim.key);
        }
        state.tell(self.id);
    }
}

impl State {
    fn holder(&self, name: &str) -> Option<NodeId> {
        let line = self.lines.get(name.as_bytes())?;
        // A node whose claim was lost may not know it yet, and still be at work.
        let (node, sequence) = line.iter().min_by_key(|(_, sequence)| **sequence)?;
        (*sequence != LOST).then_some(*node)
    }

    fn tell(&self, own: NodeId) {
        for (name, held) in &self.own {
            let is_held = self.is_alive && self.holder(name) == Some(own);
            held.send_if_modified(|was_held| std::mem::replace(was_held, is_held) != is_held);
        }
    }
}
