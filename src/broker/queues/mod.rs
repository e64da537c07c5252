//! Queues: the one mechanism behind work queues, groups, durable subscriptions, reply queues and
//! sessions. Each collects the messages of its bindings, and leases them to consumers in turn.
//!
//! Locks are taken in this order: the registry, the routes, a queue, a doorbell, an outbox. Nothing
//! is published under any of them.

mod backlog;
mod doorbell;
mod name;
mod queue;
pub mod records;
mod registry;
mod routes;
mod routing;
mod sessions;
mod small_map;
mod subscribing;
mod switchboard;
#[cfg(test)]
mod tests;

use std::{sync::Arc, time::Duration};

pub use backlog::Entry;
use dashmap::DashMap;
pub use doorbell::Doorbell;
use foldhash::fast::RandomState;
pub use name::{Kind, Name, QueueName};
use parking_lot::Mutex;
pub use queue::{Loss, Queue, WINDOW_BYTES};
pub use registry::Life;
pub use switchboard::Switchboard;

pub use routes::Binding;
pub use small_map::SmallMap;
use wirehub_protocols::{Channel, Message, Pattern, Refusal};

use self::{queue::Common, registry::Registry, sessions::Seat};
use super::{Broker, GuardDepth};
use crate::{
    clock,
    config::queues::QueuesConfig,
    store::{Store, Ticket, Writes},
};

/// How often expired messages are looked for. One that is due to a consumer is checked then.
const SWEEP_EVERY: Duration = Duration::from_secs(30);
/// The key of the one binding of a queue that is not a session.
pub const ONLY: &str = "";

pub struct Queues {
    common: Arc<Common>,
    switchboard: Arc<Switchboard<Queue>>,
    registry: Mutex<Registry>,
    seats: DashMap<Name, Seat, RandomState>,
}

/// One consumer of a queue. It must be given back, to [`Queues::leave`] or
/// [`Broker::close_session`].
pub struct Member {
    pub id: u64,
    pub queue: Arc<Queue>,
}

impl Queues {
    /// Loads what the store holds.
    pub fn open(config: &QueuesConfig, store: &Arc<Store>) -> anyhow::Result<Self> {
        let common = Arc::new(Common {
            store: store.clone(),
            limits: config.clone(),
            total_bytes: Default::default(),
            rescheduled: Default::default(),
        });
        let switchboard = Arc::default();
        let registry = Mutex::new(Registry::load(&common, &switchboard, clock::unix_millis())?);
        Ok(Self { common, switchboard, registry, seats: DashMap::default() })
    }

    /// Makes sure of a lasting queue, which then collects messages with no consumer.
    pub fn declare(
        &self,
        name: &Name,
        binding: Binding,
        writes: &mut Writes<'_>,
    ) -> Result<Arc<Queue>, Refusal> {
        let mut registry = self.registry.lock();
        if let Some(listing) = registry.get(name) {
            return Ok(listing.queue.clone());
        }
        let listing = registry.find_or_create(name)?;
        listing.life.left_at = Some(clock::unix_millis());
        let queue = listing.queue.clone();
        registry.save(name, writes);
        registry.bind(name, ONLY, Some(binding), writes);
        Ok(queue)
    }

    /// Adds a consumer to a queue, which is made if need be, and bound as `binding` says.
    pub fn join(
        &self,
        name: &Name,
        binding: Option<Binding>,
        doorbell: &Arc<Doorbell>,
        prefetch: usize,
        writes: &mut Writes<'_>,
    ) -> Result<Member, Refusal> {
        let mut registry = self.registry.lock();
        let member = Member::join(&mut registry, name, doorbell, prefetch, writes)?;
        registry.bind(name, ONLY, binding, writes);
        Ok(member)
    }

    pub fn leave(&self, member: Member, writes: &mut Writes<'_>) {
        member.leave(&mut self.registry.lock(), clock::unix_millis(), writes);
    }

    /// Deleting one that is not there is no error.
    pub fn delete(&self, name: &Name, writes: &mut Writes<'_>) -> Result<(), Refusal> {
        let mut registry = self.registry.lock();
        if registry.get(name).is_some_and(|listing| listing.consumers > 0) {
            return Err(Refusal::Invalid(format!("{name} is in use")));
        }
        registry.delete(name, writes);
        Ok(())
    }

    pub fn find(&self, name: &Name) -> Option<Arc<Queue>> {
        self.registry.lock().get(name).map(|listing| listing.queue.clone())
    }

    pub(super) fn usage(&self) -> (u64, u64) {
        self.registry.lock().usage()
    }

    fn sweep(&self, now: u64) {
        let queues = self.registry.lock().queues();
        for queue in queues {
            while queue.expire(now) {}
        }
    }
}

impl Member {
    fn join(
        registry: &mut Registry,
        name: &Name,
        doorbell: &Arc<Doorbell>,
        prefetch: usize,
        writes: &mut Writes<'_>,
    ) -> Result<Self, Refusal> {
        let id = registry.next_id();
        let listing = registry.find_or_create(name)?;
        listing.consumers += 1;
        listing.life.left_at = None;
        listing.queue.add_consumer(id, doorbell, prefetch);
        let member = Self { id, queue: listing.queue.clone() };
        if listing.consumers == 1 {
            registry.save(name, writes);
        }
        Ok(member)
    }

    fn leave(self, registry: &mut Registry, now: u64, writes: &mut Writes<'_>) {
        let name = &self.queue.name;
        self.queue.remove_consumer(self.id, writes);
        let Some(listing) = registry.get(name) else { return };
        listing.consumers -= 1;
        if listing.consumers == 0 {
            listing.life.left_at = Some(now);
            registry.save(name, writes);
        }
    }
}

impl Broker {
    /// Puts the parts of a wildcard that a grant allows into one spelling, so that equal rights are
    /// equal lists: in order, and without a part that another covers.
    pub fn simplest_reaches(&self, mut reaches: Vec<Pattern>) -> Box<[Pattern]> {
        reaches.sort_by_cached_key(Pattern::to_string);
        reaches.dedup();
        let is_covered = |narrow: &Pattern| {
            let spelled = Channel::literal(&narrow.spelled_segments().join("."));
            let depth = spelled.map_or(0, |spelled| (self.guard_depth)(&spelled));
            reaches.iter().any(|wide| {
                wide != narrow
                    && depth <= wide.spelled_length()
                    && wide.intersect(narrow).as_ref() == Some(narrow)
            })
        };
        reaches.iter().filter(|reach| !is_covered(reach)).cloned().collect()
    }

    /// Changes the registry, and publishes the wills that fall due in the same commit.
    fn with_registry<T>(
        &self,
        change: impl FnOnce(&mut Registry, &mut Writes<'_>) -> T,
    ) -> (T, Ticket) {
        let mut writes = self.store.writes();
        let mut registry = self.queues.registry.lock();
        let outcome = change(&mut registry, &mut writes);
        let wills = std::mem::take(&mut registry.wills);
        drop(registry);
        let ticket = writes.ticket();
        self.publish_wills(wills, writes);
        (outcome, ticket)
    }

    pub fn publish_wills(&self, mut wills: Vec<Message>, writes: Writes<'_>) {
        wills.retain(|will| {
            let warn = |refusal: &Refusal| {
                tracing::warn!(cause = ?refusal.to_string(), "refused a delayed will");
            };
            self.admit(will).inspect_err(warn).is_ok()
        });
        if !wills.is_empty() {
            self.publish_with(&mut wills, writes);
        }
    }

    /// For those who route to queues of their own.
    pub fn guard(&self) -> &GuardDepth {
        &self.guard_depth
    }
}

/// Starts the timers. Called once, inside the runtime, before any client connects.
pub fn start(broker: &Arc<Broker>) {
    tokio::spawn(keep_schedule(broker.clone()));
    let broker = broker.clone();
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(SWEEP_EVERY).await;
            let broker = broker.clone();
            _ = tokio::task::spawn_blocking(move || broker.queues.sweep(clock::unix_millis()))
                .await;
        }
    });
}

async fn keep_schedule(broker: Arc<Broker>) {
    loop {
        let now = clock::unix_millis();
        if broker.with_registry(|registry, writes| registry.run_next(now, writes)).0 {
            tokio::task::yield_now().await;
            continue;
        }
        let next_due = broker.queues.registry.lock().next_due().unwrap_or(u64::MAX);
        // The wall clock can be set, so no wait is long.
        let wait = Duration::from_millis(next_due.saturating_sub(now)).min(SWEEP_EVERY);
        _ = tokio::time::timeout(wait, broker.queues.common.rescheduled.notified()).await;
    }
}
