//! Back-pressure: when a publisher should wait before its next batch.
//!
//! It waits while the hub itself is behind, that is, while subscribers whose sockets would take
//! more have not been written to. It does not wait for a slow subscriber. But when every recipient
//! is behind and they are still reading briskly, the publisher is the odd one out: then it keeps
//! the pace of the fastest of them.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use super::{Outbox, fanout::Tally, outbox::Backlog};

/// An outbox with more than this waiting is behind.
pub const CONGESTED_BYTES: usize = 256 * 1024;
/// A socket that has taken nothing for this long has stalled, and nobody waits for it.
const STALLED_AFTER: Duration = Duration::from_millis(250);
/// Recipients that together read less than this are slow, and set nobody's pace.
const BRISK_BYTES_A_SECOND: f64 = 2e6;
/// Other publishers can keep an outbox full, so the wait for the hub has an end too.
const HUB_PATIENCE: Duration = Duration::from_secs(2);
/// A publisher that has no pace of its own waits this long for a socket that takes nothing.
const ABANDONED_AFTER: Duration = Duration::from_secs(2);
const RECHECK_EVERY: Duration = Duration::from_millis(1);

/// Large batches make long runs, and so few writes.
const MAX_BATCH_BYTES: usize = 2 * 1024 * 1024;
const MIN_BATCH_BYTES: usize = 4096;

/// The subscribers that a batch left behind.
pub struct Congestion(Option<Behind>);

struct Behind {
    outboxes: Vec<Arc<Outbox>>,
    /// How long these outboxes may set the pace; zero unless they are all the recipients.
    patience: Duration,
    waiters: Waiters,
}

/// Counts the publishers that are waiting.
#[derive(Clone, Default)]
pub struct Waiters(Arc<AtomicUsize>);

impl Congestion {
    pub(super) const NONE: Self = Self(None);

    pub(super) fn after(tally: Tally, waiters: &Waiters) -> Self {
        if tally.congested.is_empty() {
            return Self(None);
        }
        let waiting = waiters.0.fetch_add(1, Relaxed) + 1;
        let share =
            if tally.congested.len() == tally.recipients { tally.bytes * waiting } else { 0 };
        let patience = Duration::from_secs_f64(share as f64 / BRISK_BYTES_A_SECOND);
        Self(Some(Behind { outboxes: tally.congested, patience, waiters: waiters.clone() }))
    }

    pub fn is_clear(&self) -> bool {
        self.0.is_none()
    }

    /// Returns when every recipient that still reads has caught up, however slowly.
    pub async fn cleared(self) {
        let is_catching_up = |backlog: Backlog| {
            backlog.bytes > CONGESTED_BYTES
                && backlog.blocked_since.is_none_or(|since| since.elapsed() < ABANDONED_AFTER)
        };
        for outbox in self.0.iter().flat_map(|behind| &behind.outboxes) {
            while outbox.backlog().is_some_and(is_catching_up) {
                tokio::time::sleep(RECHECK_EVERY).await;
            }
        }
    }

    /// Returns when the publisher may go on.
    pub async fn eased(self) {
        let Some(behind) = self.0 else { return };
        let started = Instant::now();
        for outbox in &behind.outboxes {
            while outbox.backlog().is_some_and(is_the_hubs_doing)
                && started.elapsed() < HUB_PATIENCE
            {
                tokio::task::yield_now().await;
            }
        }
        while started.elapsed() < behind.patience && behind.all_behind_yet_reading() {
            tokio::time::sleep(RECHECK_EVERY).await;
        }
    }
}

fn is_the_hubs_doing(backlog: Backlog) -> bool {
    backlog.bytes > CONGESTED_BYTES && backlog.blocked_since.is_none()
}

impl Behind {
    fn all_behind_yet_reading(&self) -> bool {
        let now = Instant::now();
        let mut someone_reads = false;
        for backlog in self.outboxes.iter().filter_map(|outbox| outbox.backlog()) {
            if backlog.bytes <= CONGESTED_BYTES {
                return false;
            }
            someone_reads |= backlog.blocked_since.is_none_or(|since| now - since < STALLED_AFTER);
        }
        someone_reads
    }
}

impl Drop for Behind {
    fn drop(&mut self) {
        self.waiters.0.fetch_sub(1, Relaxed);
    }
}

impl Waiters {
    /// Publishers share one batch's worth, so that many of them cannot fill an outbox in one round.
    pub fn fair_batch_bytes(&self, outbox_bytes: usize) -> usize {
        (MAX_BATCH_BYTES.min(outbox_bytes / 8) / (1 + self.0.load(Relaxed))).max(MIN_BATCH_BYTES)
    }
}
