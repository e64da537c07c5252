//! Every bridge's buffer, as publishers meet them.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use arc_swap::ArcSwap;
use wirehub_protocols::{Channel, Message, Refusal};

use super::Buffer;

#[derive(Default)]
pub struct Buffers {
    all: ArcSwap<Vec<Arc<Buffer>>>,
    /// Spares a hub without bridges the look at the list.
    is_used: AtomicBool,
}

impl Buffers {
    /// Refuses what is published on `BRIDGE.out.…` while that bridge cannot take it.
    pub fn admit(&self, message: &Message) -> Result<(), Refusal> {
        if !self.is_used.load(Relaxed) {
            return Ok(());
        }
        self.all.load().iter().try_for_each(|buffer| buffer.admit(&message.channel))
    }

    pub fn add(&self, buffer: &Arc<Buffer>) {
        self.all.rcu(|all| others(all, buffer).chain([buffer.clone()]).collect::<Vec<_>>());
        self.is_used.store(true, Relaxed);
    }

    pub fn remove(&self, buffer: &Arc<Buffer>) {
        self.all.rcu(|all| others(all, buffer).collect::<Vec<_>>());
    }

    pub(in crate::bridges) fn find(&self, bridge: &str) -> Option<Arc<Buffer>> {
        self.all.load().iter().find(|buffer| buffer.bridge == bridge).cloned()
    }

    /// Whether any bridge sends `channel` on.
    pub(in crate::bridges) fn carry(&self, channel: &Channel) -> bool {
        self.all.load().iter().any(|buffer| buffer.carries(channel))
    }
}

fn others(all: &[Arc<Buffer>], buffer: &Arc<Buffer>) -> impl Iterator<Item = Arc<Buffer>> {
    all.iter().filter(move |other| !Arc::ptr_eq(other, buffer)).cloned()
}
