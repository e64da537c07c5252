//! What has been published, and how much of it has arrived.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use tokio::sync::Notify;

#[derive(Default)]
pub struct Ledger {
    published: AtomicU64,
    owed: AtomicU64,
    delivered: AtomicU64,
    settled: Notify,
}

impl Ledger {
    /// Call this before sending, so that no delivery comes before it is owed.
    pub fn publish(&self, messages: u64, deliveries: u64) {
        self.published.fetch_add(messages, SeqCst);
        self.owed.fetch_add(deliveries, SeqCst);
    }

    pub fn deliver(&self, count: u64) {
        if self.delivered.fetch_add(count, SeqCst) + count == self.owed.load(SeqCst) {
            self.settled.notify_waiters();
        }
    }

    pub fn published(&self) -> u64 {
        self.published.load(SeqCst)
    }

    pub fn delivered(&self) -> u64 {
        self.delivered.load(SeqCst)
    }

    pub fn outstanding(&self) -> u64 {
        let delivered = self.delivered();
        self.owed.load(SeqCst).saturating_sub(delivered)
    }

    /// Waits for a moment at which nothing is outstanding.
    pub async fn settled(&self) {
        let notified = self.settled.notified();
        if self.outstanding() > 0 {
            notified.await;
        }
    }
}
