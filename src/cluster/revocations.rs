//! Revocations on every node. Each has them all in memory, and gives the mirror those that it lacks,
//! so one that was made during an outage, or that JetStream has lost, still spreads.

use std::{sync::Arc, time::Duration};

use foldhash::HashMap;
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use tokio::sync::Notify;
use wirehub_protocols::Refusal;

use super::{
    Cluster,
    mirror::{Change, Mirror, Replica},
};
use crate::{
    access::Revocations,
    store::{
        Store,
        record::{Fields, Reader},
    },
};

const RETRY_AFTER: Duration = Duration::from_millis(500);
const WRITES_AT_ONCE: usize = 256;

pub struct SharedRevocations {
    own: Arc<Revocations>,
    store: Arc<Store>,
    mirror: Arc<Mirror>,
    /// What the mirror holds.
    mirrored: Mutex<HashMap<Box<str>, u64>>,
    may_differ: Notify,
}

impl SharedRevocations {
    pub fn start(cluster: &Cluster, own: &Arc<Revocations>, store: &Arc<Store>) -> Arc<Self> {
        let shared = Arc::new(Self {
            own: own.clone(),
            store: store.clone(),
            mirror: cluster.mirrors.open("revocations", false),
            mirrored: Mutex::default(),
            may_differ: Notify::new(),
        });
        shared.mirror.follow(&cluster.nats, shared.clone());
        cluster.nats.spawn(shared.clone().keep_complete());
        shared
    }

    /// Returns once every node that answers has the revocation. After a refusal, they get it later.
    pub async fn share(&self, subject: &str, before: u64) -> Result<(), Refusal> {
        // However this ends, and that includes being cancelled.
        self.may_differ.notify_one();
        let shared = async { self.mirror.everywhere(self.put(subject, before).await?).await };
        shared.await.map_err(|cause| {
            Refusal::Unavailable(format!(
                "revoked on this node, and on the others when it can reach them: {cause}"
            ))
        })
    }

    async fn put(&self, subject: &str, before: u64) -> Result<u64, Refusal> {
        self.mirror.put(subject.as_bytes(), Some(Fields::value().number(before).as_bytes())).await
    }

    async fn keep_complete(self: Arc<Self>) {
        loop {
            tokio::time::sleep(RETRY_AFTER).await;
            if self.put_missing().await.is_ok() {
                self.may_differ.notified().await;
            }
        }
    }

    async fn put_missing(&self) -> Result<(), Refusal> {
        self.mirror.check()?;
        let mut missing = self.own.list();
        missing.retain(|(subject, before)| self.mirrored.lock().get(subject) < Some(before));
        for some in missing.chunks(WRITES_AT_ONCE) {
            try_join_all(some.iter().map(|(subject, before)| self.put(subject, *before))).await?;
        }
        Ok(())
    }
}

impl Replica for SharedRevocations {
    fn apply(&self, Change { key, value, .. }: Change<'_>) {
        let subject = String::from_utf8_lossy(key);
        let before = value.and_then(|value| Reader::value(value).ok()?.number().ok()).unwrap_or(0);
        // Two nodes' writes can cross, and the stream can be lost.
        if self.mirrored.lock().insert(subject.as_ref().into(), before) > Some(before) {
            self.may_differ.notify_one();
        }
        if before > 0
            && let Err(cause) = self.own.add(&subject, before, &self.store)
        {
            tracing::error!(?subject, %cause, "cannot take up another node's revocation");
        }
    }
}
