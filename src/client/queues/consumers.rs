//! A connection's consumers, and the messages that it takes from them.

use std::sync::Arc;

use wirehub_protocols::{
    Pattern, Refusal,
    queues::{Lease, Outcome, Queued, Queues, Tag},
};

use crate::{
    broker::{
        Want,
        queues::{Binding, Kind, Member, Name},
    },
    client::Client,
    clock,
    cluster::queues::Tap,
};

/// What one event may bring. The next comes when the socket has room.
const TAKE_BYTES: u64 = 128 * 1024;
const TAKE_ATTEMPTS: usize = 1024;

pub struct Consuming {
    pub hold: Hold,
    /// One, ready to be shared. A session's messages bring their own.
    pub tag: Option<Arc<[Tag]>>,
    pub want: Option<Want>,
    /// What it asked for, as the client spelled it. A session and a reply queue have none.
    pub pattern: Option<Pattern>,
}

/// A consumer of a queue on this node, or of one that a cluster shares.
pub enum Hold {
    Own(Member),
    Shared(Box<Tap>),
}

impl Consuming {
    pub fn new(hold: Hold) -> Self {
        Self { hold, tag: None, want: None, pattern: None }
    }
}

impl Hold {
    pub fn id(&self) -> u64 {
        match self {
            Self::Own(member) => member.id,
            Self::Shared(tap) => tap.consumer_id(),
        }
    }

    pub fn name(&self) -> &Name {
        match self {
            Self::Own(member) => &member.queue.name,
            Self::Shared(tap) => &tap.queue().name,
        }
    }
}

impl Client {
    /// The queues that it consumes, a lasting session's among them.
    pub fn consumed(&self) -> impl Iterator<Item = &Name> {
        let consumers = self.queues.active.iter().flat_map(|active| active.consumers.iter());
        consumers.map(|(_, consumer)| consumer.hold.name())
    }

    pub(super) fn add_consumer(
        &mut self,
        key: &str,
        name: &Name,
        binding: Option<Binding>,
        tag: Tag,
        prefetch: usize,
    ) -> Result<&mut Consuming, Refusal> {
        let limit = self.core.limits().subscriptions.get();
        let active = self.active();
        let old = active.by_key.get(key).copied();
        let is_same = |id: &u64| active.consumers.get(id).is_some_and(|it| it.hold.name() == name);
        let id = match old.filter(is_same) {
            Some(id) => id,
            None if old.is_none() && active.by_key.len() >= limit => {
                let cause = format!("a connection may consume from at most {limit} queues");
                return Err(Refusal::OverLimit(cause));
            }
            None => {
                let doorbell = active.doorbell.clone();
                let hold = match (self.shared_queues(), binding) {
                    (Some(queues), Some(binding)) => {
                        self.flush_batch();
                        let (tap, joined) = queues.join(name, binding, &doorbell, prefetch)?;
                        self.await_receipt(joined);
                        Hold::Shared(Box::new(tap))
                    }
                    (_, binding) => Hold::Own(self.change_queues(|broker, writes| {
                        broker.queues.join(name, binding, &doorbell, prefetch, writes)
                    })?),
                };
                self.remove_consumer(key);
                let (active, id) = (self.active(), hold.id());
                active.by_key.insert(key.into(), id);
                active.consumers.insert(id, Consuming::new(hold));
                id
            }
        };
        let consumer = self.active().consumers.get_mut(&id).expect("each key has its consumer");
        consumer.tag = Some(Arc::new([tag]));
        Ok(consumer)
    }

    pub(super) fn remove_consumer(&mut self, key: &str) -> bool {
        let Some(id) = self.queues.active.as_mut().and_then(|active| active.by_key.remove(key))
        else {
            return false;
        };
        // What it has settled must count before it leaves.
        self.flush_batch();
        match self.active().consumers.remove(&id).map(|consumer| consumer.hold) {
            Some(Hold::Own(member)) => {
                self.change_queues(|broker, writes| broker.queues.leave(member, writes));
            }
            Some(Hold::Shared(tap)) => self.await_receipt(tap.leave()),
            None => {}
        }
        true
    }

    pub(super) fn take_from_consumers(&mut self, limit: usize) -> Vec<Queued> {
        let doorbell = self.active().doorbell.clone();
        let mut taken = Vec::new();
        // What a closing connection took could be lost, with no one to notice.
        if !doorbell.answer() || self.outbox.is_closed() {
            return taken;
        }
        // A consumer can settle faster than the disk takes note, and those notes wait in memory.
        let store = &self.core.broker.store;
        if !store.is_synced(self.stored) && store.is_behind() {
            doorbell.remind_after(store.synced(self.stored));
            return taken;
        }
        let (now, mut bytes) = (clock::unix_millis(), 0);
        for _ in 0..TAKE_ATTEMPTS {
            if taken.len() >= limit || bytes >= TAKE_BYTES {
                break;
            }
            let Some(id) = doorbell.next() else { break };
            let active = self.active();
            let Some(Consuming { hold, tag, .. }) = active.consumers.get(&id) else { continue };
            let (queue, (entry, has_more)) = match hold {
                Hold::Own(member) => (member.queue.id, member.queue.take(id, now)),
                Hold::Shared(tap) => {
                    let taken = tap.take();
                    (tap.queue_id(), taken)
                }
            };
            if has_more {
                doorbell.put_back(id);
            }
            let Some(entry) = entry else { continue };
            let lease = Lease { queue, consumer: id, sequence: entry.sequence };
            let has_expired = matches!(hold, Hold::Shared(tap) if tap.has_expired(&entry, now));
            let tags = tag.clone().or(entry.tags).unwrap_or_default();
            // These were collected under an earlier grant.
            let needs_check = matches!(hold.name().kind, Kind::Session | Kind::Durable);
            let is_of_session = hold.name().kind == Kind::Session;
            self.pending().outcomes.entry(id).or_default();
            let shared = self.queues.shared.as_ref().filter(|_| is_of_session);
            if shared.is_some_and(|shared| shared.is_in_backlog(&entry.message, &tags)) {
                Queues::settle(self, lease, Outcome::Done);
                continue;
            }
            if has_expired || needs_check && !self.may_hear(&entry.message.channel) {
                tracing::debug!(id = %self.outbox.id, has_expired, "dropped a message that is too old or no longer allowed");
                Queues::settle(self, lease, Outcome::Done);
                continue;
            }
            bytes += entry.bytes;
            let (message, is_redelivery) = (entry.message, entry.is_redelivery);
            taken.push(Queued { message, lease, tags, is_redelivery });
        }
        if taken.len() < limit {
            doorbell.remind();
        }
        taken
    }
}
