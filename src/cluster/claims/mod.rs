//! What is true only while a node lives: its members, its providers, its demand, its leases.
//!
//! A node says what it claims, and that is made true in a mirror whenever NATS is there. So a claim
//! that another node deleted, or that JetStream lost, comes back by itself.

mod leases;
mod membership;
mod own;

use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use futures_util::FutureExt;
pub use leases::Lease;
use leases::Leases;
use membership::Membership;
use own::Own;
use parking_lot::Mutex;
use wirehub_protocols::Refusal;

use super::{
    Calls, Nats, NodeId,
    calls::PROMPTLY,
    log::WRITE_PATIENCE,
    mirror::{Change, Mirror, Mirrors, Replica},
    unavailable,
};
use crate::{
    broker::Receipt,
    config::cluster::ClusterConfig,
    store::record::{Fields, Reader, RecordError},
};

/// The sequence of a claim that JetStream has lost, until its node makes it again.
const LOST: u64 = 0;

pub struct Claims {
    id: NodeId,
    nats: Arc<Nats>,
    calls: Arc<Calls>,
    mirror: Arc<Mirror>,
    /// Locked before `own`, and held while observers are told.
    view: Mutex<View>,
    own: Own,
    membership: Membership,
    leases: Arc<Leases>,
}

/// Hears the claims of one kind come and go, this node's too, in the same order on every node.
pub trait Observer: Send + Sync {
    /// It may set and clear claims, but must not block or add an observer.
    fn observe(&self, claim: &Claim<'_>);
}

pub struct Claim<'a> {
    pub node: NodeId,
    pub key: &'a [u8],
    /// `None` when the claim has ended.
    pub value: Option<&'a [u8]>,
    pub sequence: u64,
    /// The one node that should act on the change for all: its owner, or whoever found that dead.
    pub by: Option<NodeId>,
}

#[derive(Default)]
struct View {
    /// For each node that has any, by [`full_key`]: a claim's value and its sequence, or [`LOST`].
    claims: HashMap<NodeId, HashMap<Bytes, (Bytes, u64)>>,
    observers: HashMap<&'static str, Vec<Arc<dyn Observer>>>,
}

impl Claims {
    pub(super) fn start(
        nats: &Arc<Nats>,
        calls: &Arc<Calls>,
        mirrors: &Mirrors,
        id: NodeId,
        config: &ClusterConfig,
    ) -> Arc<Self> {
        let claims = Arc::new(Self {
            id,
            nats: nats.clone(),
            calls: calls.clone(),
            mirror: mirrors.open("claims", true),
            view: Mutex::default(),
            own: Own::default(),
            membership: Membership::new(id, config),
            leases: Arc::new(Leases::new(id)),
        });
        claims.observe(leases::KIND, claims.leases.clone());
        claims.mirror.follow(nats, claims.clone());
        nats.spawn(claims.clone().write_own());
        nats.spawn(claims.clone().beat(nats.clone()));
        nats.spawn(claims.clone().stay_with_majority(nats.clone()));
        nats.spawn(claims.clone().fence_leases());
        claims
    }

    /// Claims `key` for this node, or changes the claim's value.
    pub fn set(&self, kind: &str, key: &[u8], value: &[u8]) {
        self.own.want(full_key(self.id, kind, key), Some(Bytes::copy_from_slice(value)));
    }

    pub fn clear(&self, kind: &str, key: &[u8]) {
        self.own.want(full_key(self.id, kind, key), None);
    }

    /// Resolves when every node that answers has seen what has been set and cleared so far.
    pub fn settled(self: &Arc<Self>) -> Receipt {
        let (claims, written) = (self.clone(), self.own.written());
        let settling = async move {
            (tokio::time::timeout(WRITE_PATIENCE, written).await)
                .map_err(|_| unavailable("JetStream does not take this node's claims"))?;
            claims.mirror.everywhere(claims.mirror.sequence()).await
        };
        settling.boxed()
    }

    /// Like [`Self::settled`], for what goes on without the cluster: it is brief, and never fails.
    pub fn settled_if_possible(self: &Arc<Self>) -> Option<Receipt> {
        self.check().and_then(|()| self.nats.check()).ok()?;
        Some(tokio::time::timeout(PROMPTLY, self.settled()).map(|_| Ok(())).boxed())
    }

    /// Tells `observer` of the present claims of `kind`, oldest first, and then of each change.
    pub fn observe(&self, kind: &'static str, observer: Arc<dyn Observer>) {
        let mut view = self.view.lock();
        let mut present = Vec::new();
        for (full_key, (value, sequence)) in view.claims.values().flatten() {
            let parts = split_key(full_key).ok().filter(|parts| parts.1 == kind);
            present.extend(parts.map(|(node, _, key)| Claim {
                node,
                key,
                value: Some(value),
                sequence: *sequence,
                by: Some(node),
            }));
        }
        present.sort_unstable_by_key(|claim| claim.sequence);
        present.iter().for_each(|claim| observer.observe(claim));
        view.observers.entry(kind).or_default().push(observer);
    }

    pub(super) fn check(&self) -> Result<(), Refusal> {
        self.membership.check()
    }

    /// Ends every claim of this node, for good.
    pub(super) async fn leave(&self) {
        self.membership.stop();
        self.leases.review(false);
        self.own.want_nothing();
        self.own.written().await;
        _ = self.mirror.put(&membership::key(self.id), None).await;
    }
}

impl Replica for Claims {
    fn awaits(&self, full_key: &[u8]) -> bool {
        let Ok((node, kind, key)) = split_key(full_key) else { return false };
        let mut view = self.view.lock();
        let claim = view.claims.get_mut(&node).and_then(|claims| claims.get_mut(full_key));
        claim.into_iter().for_each(|(_, sequence)| *sequence = LOST);
        if kind == leases::KIND {
            self.leases.observe(&Claim { node, key, value: Some(b""), sequence: LOST, by: None });
        }
        if node == self.id && kind != membership::KIND {
            self.own.review(full_key);
        }
        true
    }

    fn apply(&self, Change { key: full_key, value, sequence, by, .. }: Change<'_>) {
        let Ok((node, kind, key)) = split_key(full_key) else { return };
        let view = &mut *self.view.lock();
        let claims = view.claims.entry(node).or_default();
        match value {
            Some(value) => {
                let copy = Bytes::copy_from_slice;
                claims.insert(copy(full_key), (copy(value), sequence));
                self.membership.hear(node);
                self.calls.note_heard(node);
            }
            None => drop(claims.remove(full_key)),
        }
        if claims.is_empty() {
            view.claims.remove(&node);
            self.membership.forget(node);
        }
        if node == self.id && kind != membership::KIND {
            self.own.compare(full_key, value);
        }
        let claim = Claim { node, key, value, sequence, by };
        view.observers.get(kind).into_iter().flatten().for_each(|it| it.observe(&claim));
    }
}

fn full_key(node: NodeId, kind: &str, key: &[u8]) -> Bytes {
    Fields::value().number(node.0).bytes(kind).bytes(key).done().into()
}

pub(super) fn split_key(full_key: &[u8]) -> Result<(NodeId, &str, &[u8]), RecordError> {
    let mut fields = Reader::value(full_key)?;
    Ok((NodeId(fields.number()?), fields.text()?, fields.bytes()?))
}
