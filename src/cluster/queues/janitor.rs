//! What falls due with nobody asking: wills, expiry, and clearing up after a dead node.
//!
//! The holder of a lease does it for all. That only saves work: each change is stored once anyway.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use foldhash::{HashMap, HashSet};
use futures_util::{StreamExt, stream};
use wirehub_protocols::Refusal;

use super::{Queue, Queues, catalog::Ended, queue::News};
use crate::{broker::queues::Kind, clock, cluster::NodeId};

const ROUND: Duration = Duration::from_secs(1);
const CHANGES_AT_ONCE: usize = 64;
/// For how many rounds a node must be missing, so that one that is just coming back keeps its place.
const ROUNDS_MISSING: u32 = 3;
/// Until then, a node that has yet to hear of a queue's end may add to it.
const CLEAR_AFTER: Duration = Duration::from_secs(3);
/// The other nodes remember an ended queue for this long, in case the lease moves.
const FORGET_AFTER: Duration = Duration::from_secs(60);

impl Queues {
    pub(super) async fn tend(self: Arc<Self>) {
        let lease = self.claims.lease("queues");
        let (is_janitor, mut missing) = (lease.watch(), HashMap::default());
        loop {
            let next_round = tokio::time::Instant::now() + ROUND;
            if self.check().is_ok() {
                let is_janitor = *is_janitor.borrow();
                let queues = self.catalog.queues();
                missing = self.count_missing(&queues, &missing);
                let dead = missing.iter().filter(|(_, rounds)| **rounds >= ROUNDS_MISSING);
                let dead = dead.map(|(node, _)| *node).collect();
                if !queues.is_empty() {
                    _ = self.weigh_all().await;
                }
                self.visit(queues, is_janitor, Arc::new(dead)).await;
                self.missed.store(0, Relaxed);
            } else {
                missing.clear();
            }
            tokio::time::sleep_until(next_round).await;
        }
    }

    /// Deletes what ended queues have left in JetStream.
    pub(super) async fn clear_up(self: Arc<Self>) {
        loop {
            tokio::time::sleep(ROUND).await;
            if self.claims.holder("queues") != Some(self.id) {
                self.catalog.take_ended(FORGET_AFTER);
                continue;
            }
            for Ended { id, kind, .. } in self.catalog.take_ended(CLEAR_AFTER) {
                if self.clear(id, kind).await.is_err() {
                    self.catalog.note_ended(id, kind);
                }
            }
        }
    }

    async fn clear(&self, id: u64, kind: Kind) -> Result<(), Refusal> {
        if kind != Kind::Session {
            self.delete_dealer(id).await?;
        }
        self.shelf(kind, id).clear().await
    }

    async fn weigh_all(&self) -> Result<(), Refusal> {
        let (jobs, sessions) = tokio::try_join!(self.jobs.state(), self.sessions.state())?;
        self.total_bytes.store(jobs.bytes + sessions.bytes, Relaxed);
        Ok(())
    }

    /// For how many rounds each node that a listing names has not been among the living.
    fn count_missing(
        &self,
        queues: &[Arc<Queue>],
        before: &HashMap<NodeId, u32>,
    ) -> HashMap<NodeId, u32> {
        let living: HashSet<_> = self.claims.nodes().iter().map(|node| node.id).collect();
        let mut missing = HashMap::default();
        for listing in queues.iter().filter_map(|queue| queue.listing()) {
            for node in listing.nodes.iter().filter(|node| !living.contains(node)) {
                missing
                    .insert(*node, before.get(node).map_or(1, |rounds| rounds.saturating_add(1)));
            }
        }
        missing
    }

    /// Makes the changes that are due before the next round, each at its time.
    async fn visit(
        self: &Arc<Self>,
        queues: Vec<Arc<Queue>>,
        is_janitor: bool,
        dead: Arc<HashSet<NodeId>>,
    ) {
        let horizon = clock::unix_millis() + ROUND.as_millis() as u64;
        let due_at = |queue: &Queue| {
            if self.has_news(queue) {
                return Some(0);
            }
            let view = queue.view.borrow();
            let listing = view.listing.as_ref().filter(|_| is_janitor)?;
            let has_dead = listing.nodes.iter().any(|node| dead.contains(node));
            let ends_at = listing.ends_at(queue.name.kind, view.keepers);
            [has_dead.then_some(0), ends_at, listing.will_at()].into_iter().flatten().min()
        };
        let due = queues.into_iter().filter_map(|queue| Some((due_at(&queue)?, queue)));
        let mut due: Vec<_> = due.filter(|(at, _)| *at < horizon).collect();
        due.sort_unstable_by_key(|(at, _)| *at);
        let change = |(at, queue): (u64, Arc<Queue>)| {
            let (queues, dead) = (self.clone(), dead.clone());
            async move {
                if let Some(millis) = at.checked_sub(clock::unix_millis()) {
                    tokio::time::sleep(Duration::from_millis(millis + 1)).await;
                }
                // After a failure the next round finds it again.
                _ = queues
                    .change_in_turn(&queue, move |draft| {
                        if let Some(listing) = &mut draft.listing {
                            dead.iter().for_each(|node| listing.remove_node(*node, draft.now));
                        }
                        Ok(())
                    })
                    .await;
            }
        };
        stream::iter(due).for_each_concurrent(CHANGES_AT_ONCE, change).await;
    }

    /// Whether the listing is out of step with what has happened on this node.
    fn has_news(&self, queue: &Queue) -> bool {
        let is_listed = queue.listing().is_some_and(|listing| listing.nodes.contains(&self.id));
        let own = queue.own.lock();
        own.news != News::default() || is_listed && own.consumers == 0
    }
}
