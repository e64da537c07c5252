//! What this node wants to claim, and the task that brings the mirror into line with it.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use wirehub_protocols::Refusal;

use super::{Claims, LOST, View};
use crate::cluster::NodeId;

/// Few enough that a beat is never far back in the mirror's queue.
pub const WRITES_AT_ONCE: usize = 256;
const RETRY_EVERY: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Own {
    state: Mutex<State>,
    has_work: Notify,
    /// How many of the keys that were ever marked have been looked at.
    done: watch::Sender<u64>,
}

#[derive(Default)]
struct State {
    wanted: HashMap<Bytes, Bytes>,
    /// The keys where the mirror may differ, oldest first and each once.
    marked: VecDeque<Bytes>,
    is_marked: HashSet<Bytes>,
    ever_marked: u64,
    has_left: bool,
}

impl Own {
    pub fn want(&self, key: Bytes, value: Option<Bytes>) {
        let mut state = self.state.lock();
        let value = value.filter(|_| !state.has_left);
        let old = match value.clone() {
            Some(value) => state.wanted.insert(key.clone(), value),
            None => state.wanted.remove(&key),
        };
        if old != value {
            self.mark(&mut state, key);
        }
    }

    pub fn want_nothing(&self) {
        let mut state = self.state.lock();
        state.has_left = true;
        std::mem::take(&mut state.wanted).into_keys().for_each(|key| self.mark(&mut state, key));
    }

    /// The mirror now has `value` for one of this node's keys.
    pub fn compare(&self, key: &[u8], value: Option<&[u8]>) {
        let mut state = self.state.lock();
        if state.wanted.get(key).map(|wanted| &wanted[..]) != value {
            self.mark(&mut state, Bytes::copy_from_slice(key));
        }
    }

    /// The mirror may differ at `key`.
    pub fn review(&self, key: &[u8]) {
        self.mark(&mut self.state.lock(), Bytes::copy_from_slice(key));
    }

    /// Resolves when this node's mirror has all that is wanted so far.
    pub fn written(&self) -> impl Future<Output = ()> + Send + use<> {
        let (goal, mut done) = (self.state.lock().ever_marked, self.done.subscribe());
        async move { drop(done.wait_for(|done| *done >= goal).await) }
    }

    fn mark(&self, state: &mut State, key: Bytes) {
        if state.is_marked.insert(key.clone()) {
            state.marked.push_back(key);
            state.ever_marked += 1;
            self.has_work.notify_one();
        }
    }

    fn take(&self) -> (Vec<Bytes>, u64) {
        let state = &mut *self.state.lock();
        let keys: Vec<_> = state.marked.drain(..state.marked.len().min(WRITES_AT_ONCE)).collect();
        keys.iter().for_each(|key| _ = state.is_marked.remove(key));
        (keys, state.ever_marked - state.marked.len() as u64)
    }
}

impl Claims {
    pub(super) async fn write_own(self: Arc<Self>) {
        loop {
            let (keys, done) = self.own.take();
            while self.write(&keys).await.is_err() {
                self.unmark_what_holds();
                tokio::time::sleep(RETRY_EVERY).await;
            }
            self.own.done.send_replace(done);
            if keys.is_empty() {
                self.own.has_work.notified().await;
            }
        }
    }

    async fn write(&self, keys: &[Bytes]) -> Result<(), Refusal> {
        let writes: Vec<_> = {
            let (view, own) = (self.view.lock(), self.own.state.lock());
            let differing =
                keys.iter().filter(|key| view.differs(self.id, key, own.wanted.get(*key)));
            differing
                .map(|key| self.mirror.put(key, own.wanted.get(key).map(|it| &it[..])))
                .collect()
        };
        let mut last = 0;
        for outcome in join_all(writes).await {
            match outcome {
                Ok(sequence) => last = last.max(sequence),
                Err(away @ Refusal::Unavailable(_)) => return Err(away),
                Err(cause) => {
                    tracing::error!(%cause, "the cluster cannot hold one of this node's claims")
                }
            }
        }
        self.mirror.applied(last).await
    }

    /// Through a long outage, claims that came and went would otherwise pile up.
    fn unmark_what_holds(&self) {
        let (view, mut own) = (self.view.lock(), self.own.state.lock());
        let State { wanted, marked, is_marked, .. } = &mut *own;
        marked.retain(|key| view.differs(self.id, key, wanted.get(key)) || !is_marked.remove(key));
    }
}

impl View {
    fn differs(&self, node: NodeId, key: &Bytes, wanted: Option<&Bytes>) -> bool {
        match self.claims.get(&node).and_then(|claims| claims.get(key)) {
            Some((value, sequence)) => *sequence == LOST || Some(value) != wanted,
            None => wanted.is_some(),
        }
    }
}
