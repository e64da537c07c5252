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

use serde::{Deserialize, Serialize};
use wirehub_protocols::Channel;

use super::{Broker, Outbox, fanout::Tally, outbox::Backlog};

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
/// Recipients on other nodes set the pace for no longer than this at a time, however many they are.
const FAR_PATIENCE: Duration = Duration::from_secs(10);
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
    _waiter: Waiter,
}

/// Counts the publishers that are waiting.
#[derive(Clone, Default)]
pub struct Waiters(Arc<AtomicUsize>);

/// One of them, until it is dropped.
pub struct Waiter(Waiters);

/// How one node's subscribers of a channel keep up.
#[derive(Default, Clone, Copy, Serialize, Deserialize)]
pub struct Standing {
    recipients: usize,
    is_hub_behind: bool,
    someone_keeps_up: bool,
    someone_reads: bool,
}

impl Broker {
    pub fn standing(&self, channel: &Channel) -> Standing {
        let (matches, depth) = (self.index.find(channel), self.guard_depth(channel));
        let exact = matches.exact.iter().flat_map(|audience| audience.groups(0));
        let wild = matches.wild.iter().flat_map(|audience| audience.groups(depth));
        let members = exact.chain(wild).flat_map(|(_, members)| members.values());
        let (mut standing, now) = (Standing::default(), Instant::now());
        for backlog in members.filter_map(|member| member.outbox.backlog()) {
            standing.recipients += 1;
            standing.is_hub_behind |= is_the_hubs_doing(backlog);
            standing.someone_keeps_up |= backlog.bytes <= CONGESTED_BYTES;
            standing.someone_reads |= is_reading(backlog, now);
        }
        standing
    }

    /// For a publisher that waits for other nodes.
    pub fn count_waiter(&self) -> Waiter {
        self.waiters.0.fetch_add(1, Relaxed);
        Waiter(self.waiters.clone())
    }
}

impl Standing {
    /// Whether the other nodes' subscribers still hold up a publisher that has `waited`.
    pub fn holds_up(others: &[Self], waited: Duration, here: impl FnOnce() -> Self) -> bool {
        if waited < HUB_PATIENCE && others.iter().any(|node| node.is_hub_behind) {
            return true;
        }
        let recipients: f64 = others.iter().map(|node| node.recipients as f64).sum();
        let patience = recipients * MAX_BATCH_BYTES as f64 / BRISK_BYTES_A_SECOND;
        waited.as_secs_f64() < patience.min(FAR_PATIENCE.as_secs_f64())
            && others.iter().any(|node| node.someone_reads)
            && !others.iter().any(|node| node.someone_keeps_up)
            && !here().someone_keeps_up
    }
}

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
        Self(Some(Behind { outboxes: tally.congested, patience, _waiter: Waiter(waiters.clone()) }))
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

fn is_reading(backlog: Backlog, now: Instant) -> bool {
    backlog.blocked_since.is_none_or(|since| now - since < STALLED_AFTER)
}

impl Behind {
    fn all_behind_yet_reading(&self) -> bool {
        let now = Instant::now();
        let mut someone_reads = false;
        for backlog in self.outboxes.iter().filter_map(|outbox| outbox.backlog()) {
            if backlog.bytes <= CONGESTED_BYTES {
                return false;
            }
            someone_reads |= is_reading(backlog, now);
        }
        someone_reads
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Relaxed);
    }
}

impl Waiters {
    /// Publishers share one batch's worth, so that many of them cannot fill an outbox in one round.
    pub fn fair_batch_bytes(&self, outbox_bytes: usize) -> usize {
        (MAX_BATCH_BYTES.min(outbox_bytes / 8) / (1 + self.0.load(Relaxed))).max(MIN_BATCH_BYTES)
    }
}
