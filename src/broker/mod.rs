//! The one broker behind every protocol. It knows no venue, socket or wire format.
//!
//! Locks are taken in this order: retained shards, a fan-out lane, the index, an outbox.

mod audience;
mod congestion;
mod demand;
mod fanout;
mod index;
mod lanes;
mod outbox;
mod published;
mod retained;
mod run;
#[cfg(test)]
mod tests;
mod trie;

pub mod presence;
pub mod queues;
pub mod rpc;

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

pub use audience::{Interest, Voice};

pub use demand::{Source, Want};
pub use outbox::{Item, Lag, Outbox, Replay, Shared};
pub use published::Published;
use retained::RetainedLimits;
use wirehub_protocols::{Channel, Message, Pattern, Refusal};

use self::{
    congestion::{Congestion, Waiters},
    demand::Demand,
    index::Index,
    lanes::Lanes,
    queues::Queues,
    retained::Retained,
};
use crate::{
    clock,
    config::Config,
    store::{Store, Writes},
    telemetry::Counter,
};

/// How many leading segments of a channel a grant must spell out for a wildcard to hear it.
pub type GuardDepth = Box<dyn Fn(&Channel) -> usize + Send + Sync>;

pub struct Broker {
    pub presence: presence::Presence,
    pub queues: Queues,
    pub store: Arc<Store>,
    pub rpc: rpc::Registry,
    pub traffic: Traffic,
    index: Index,
    lanes: Lanes,
    retained: Retained,
    demand: Demand,
    waiters: Waiters,
    guard_depth: GuardDepth,
    next_message_id: AtomicU64,
}

/// Totals since the start, added to once a batch.
#[derive(Default)]
pub struct Traffic {
    pub published: Counter,
    pub delivered: Counter,
    pub delivered_bytes: Counter,
}

impl Broker {
    pub fn open(config: &Config, store: Store, guard_depth: GuardDepth) -> anyhow::Result<Self> {
        let (store, limits) = (Arc::new(store), &config.limits);
        let retained = RetainedLimits {
            count: limits.retained_values.get(),
            bytes: limits.retained_bytes.get(),
        };
        Ok(Self {
            queues: Queues::open(&config.queues, &store)?,
            store,
            presence: Default::default(),
            rpc: Default::default(),
            traffic: Traffic::default(),
            index: Index::default(),
            lanes: Lanes::default(),
            retained: Retained::new(retained),
            demand: Demand::default(),
            waiters: Waiters::default(),
            guard_depth,
            // A million ids for each millisecond keeps them unique across restarts.
            next_message_id: AtomicU64::new(clock::unix_millis() * 1_000_000),
        })
    }

    /// Whether there is room for what `message` asks the hub to keep.
    pub fn admit(&self, message: &Message) -> Result<(), Refusal> {
        if message.retain {
            self.retained.admit(message)?;
        }
        self.queues.admit(message, self)
    }

    /// Queues every message for its subscribers, in order, and empties `messages`. It never waits
    /// for a subscriber; a publisher that can be slowed awaits the result before it goes on.
    pub fn publish(&self, messages: &mut Vec<Message>) -> Published {
        self.publish_with(messages, self.store.writes())
    }

    /// Like [`Self::publish`], with changes that are stored together with the messages or not at all.
    pub fn publish_with(&self, messages: &mut Vec<Message>, mut writes: Writes<'_>) -> Published {
        let first_id = self.next_message_id.fetch_add(messages.len() as u64, Relaxed);
        for (message, id) in messages.iter_mut().zip(first_id..) {
            message.id = id;
        }

        self.queues.route(messages, self, &mut writes);

        let mut tally = fanout::Tally::default();
        {
            // Held through the fan-out, so that a new subscriber gets each of these messages either
            // as the retained value or live, and everyone sees the retained one last.
            let _retained = self.retained.keep(messages);
            let _lane = self.lanes.enter();
            for batch in messages.chunk_by(|a, b| a.extras().except == b.extras().except) {
                fanout::deliver(batch, &self.index, &self.guard_depth, &mut tally);
            }
        }

        self.traffic.published.add(messages.len());
        self.traffic.delivered.add(tally.messages);
        self.traffic.delivered_bytes.add(tally.bytes);
        messages.clear();
        Published::new(Congestion::after(tally, &self.waiters), &self.store, writes.ticket())
    }

    /// Moves `outbox` from the `old` interests to the `new`, with no gap where both match.
    ///
    /// With a `replay` key, the retained values that `new` matches are queued ahead of any live
    /// message, and their number is returned.
    pub fn subscribe(
        &self,
        outbox: &Arc<Outbox>,
        old: &[Interest],
        new: &[Interest],
        replay: Option<&str>,
    ) -> usize {
        let replayed = match replay {
            Some(key) => {
                let retained = self.retained.lock_for(new);
                let values = retained.matching(new, &self.guard_depth);
                let count = values.len();
                // Queued first: a plain message that is published meanwhile must not overtake them.
                if let Some(interest) = new.first().filter(|_| count > 0) {
                    outbox.push(retained::replay(key, interest.voice.clone(), values));
                }
                self.index.replace(outbox, old, new);
                count
            }
            None => {
                self.index.replace(outbox, old, new);
                0
            }
        };
        self.retire(outbox, old);
        replayed
    }

    /// When this returns, nothing more will be queued for these interests.
    pub fn unsubscribe(&self, outbox: &Arc<Outbox>, interests: &[Interest]) {
        self.index.replace(outbox, interests, &[]);
        self.retire(outbox, interests);
    }

    /// Ends the conflation of a channel's state: puts the present state at the head of `outbox`,
    /// as the subscription `key`'s if there still is one, and lets changes follow it again.
    pub fn catch_up(&self, outbox: &Outbox, lag: &Lag, key: Option<&str>) {
        let mut retained = self.retained.lock_channel(&lag.channel);
        outbox.end_lag(lag);
        if let Some((key, value)) = key.zip(retained.only_shard().get(&lag.channel)) {
            outbox.put_back(retained::replay(key, lag.voice.clone(), vec![value.clone()]));
        }
    }

    /// Drops the state of a channel that its source no longer keeps up to date.
    pub fn forget(&self, channel: &Channel) {
        self.retained.forget(channel);
    }

    /// The live retained value of `channel`.
    pub fn retained(&self, channel: &Channel) -> Option<Arc<Message>> {
        self.retained.value(channel).filter(|value| !value.is_expired(clock::unix_millis()))
    }

    /// Lets `source` answer for the channels whose first segment is `name`.
    pub fn add_source(&self, name: &str, source: Arc<dyn Source>) {
        self.demand.add_source(name, source);
    }

    /// The spelling under which `channel` is published, or its source's reason that it never will be.
    pub fn resolve(&self, channel: &Channel) -> Result<Channel, Refusal> {
        self.demand.resolve(channel)
    }

    /// Tells the source of a resolved `pattern`, if it has one, that someone is listening.
    pub fn want(&self, pattern: &Pattern) -> Result<Option<Want>, Refusal> {
        self.demand.want(pattern)
    }

    /// How many bytes a publisher should read for one batch.
    pub fn batch_bytes(&self) -> usize {
        self.waiters.fair_batch_bytes()
    }

    /// Frees the retained values that have expired.
    pub fn sweep(&self) {
        self.retained.remove_expired(clock::unix_millis());
    }

    fn retire(&self, outbox: &Outbox, interests: &[Interest]) {
        // A closed outbox takes nothing from a fan-out that is under way, so need not wait for it.
        if !interests.is_empty() && !outbox.is_closed() {
            self.lanes.wait_for_current();
        }
        interests.iter().for_each(|interest| outbox.uncount(&interest.pattern));
    }
}
