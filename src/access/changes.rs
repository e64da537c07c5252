//! How live connections learn that access has changed.

use std::sync::{
    Arc,
    atomic::{AtomicU32, Ordering::SeqCst},
};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Identity;

/// Counts the changes that could take a right away.
#[derive(Default)]
pub struct Changes {
    count: AtomicU32,
    bell: Notify,
}

/// How far one connection has followed them.
#[derive(Default)]
pub struct Standing {
    /// The [`Changes::edition`] that it was last checked against. Zero calls for a check.
    checked: AtomicU32,
    /// A fresh identity that has come by another request.
    successor: Mutex<Option<Arc<Identity>>>,
}

impl Changes {
    /// Never zero.
    pub fn edition(&self) -> u32 {
        self.count.load(SeqCst).saturating_add(1)
    }

    /// Waits for an announcement, or returns at once for those since the last call. For one listener.
    pub async fn next(&self) {
        self.bell.notified().await;
    }

    pub fn announce(&self) {
        self.count.fetch_add(1, SeqCst);
        self.bell.notify_one();
    }
}

impl Standing {
    pub fn is_behind(&self, edition: u32) -> bool {
        self.checked.load(SeqCst) < edition
    }

    pub fn offer(&self, identity: Arc<Identity>) {
        let mut successor = self.successor.lock();
        *successor = Some(identity);
        self.checked.store(0, SeqCst);
    }

    pub fn take_successor(&self) -> Option<Arc<Identity>> {
        self.successor.lock().take()
    }

    /// Notes a check that has passed, unless a successor has come meanwhile.
    pub fn catch_up(&self, edition: u32) {
        let successor = self.successor.lock();
        if successor.is_none() {
            self.checked.store(edition, SeqCst);
        }
    }
}
