//! The one broker behind every protocol. It knows no venue, socket or wire format.
//!
//! Locks are taken in this order: history shards, retained shards, queues, a fan-out lane, the index, an outbox.

mod audience;
mod congestion;
mod demand;
mod fanout;
pub mod history;
mod index;
mod lanes;
mod outbox;
mod peers;
mod publish;
mod published;
mod receipt;
mod replica;
mod resume;
mod retained;
mod run;
mod shards;
mod survey;
#[cfg(test)]
mod tests;
mod trie;
mod usage;

pub mod presence;
pub mod queues;
pub mod rpc;

use std::sync::{
    Arc, OnceLock, Weak,
    atomic::{AtomicBool, AtomicU64},
};

use anyhow::Context;
pub use audience::{Interest, Voice};
pub use congestion::Standing;
pub use demand::{Source, Want, whole_messages};
pub use outbox::{Item, Lag, Outbox, Replay, Shared, Spout};
pub use peers::Peers;
pub use published::Published;
pub use receipt::{Receipt, join_receipts};
pub use resume::{Attach, Pages, Resumption, Stretch, Turned};
pub use retained::spelled_out;
pub use retained::stored_values;
pub use survey::Holding;

use wirehub_protocols::{Channel, Message, Pattern, Refusal};

use self::{
    congestion::Waiters, demand::Demand, history::History, index::Index, lanes::Lanes,
    queues::Queues, retained::Retained,
};
use crate::{
    clock,
    config::{Config, Limits},
    store::Store,
    telemetry::Counter,
};

/// How many leading segments of a channel a grant must spell out for a wildcard to hear it.
pub type GuardDepth = Box<dyn Fn(&Channel) -> usize + Send + Sync>;

pub struct Broker {
    pub history: Arc<History>,
    pub presence: presence::Presence,
    pub queues: Queues,
    pub store: Arc<Store>,
    pub rpc: rpc::Registry,
    pub traffic: Traffic,
    index: Index,
    lanes: Lanes,
    /// Where couriers run, whichever thread publishes.
    workers: Option<tokio::runtime::Handle>,
    retained: Retained,
    demand: Demand,
    waiters: Waiters,
    guard_depth: GuardDepth,
    next_message_id: AtomicU64,
    peers: OnceLock<Arc<dyn Peers>>,
    /// Whether the last durable batch left subscribers behind.
    is_release_congested: AtomicBool,
    this: Weak<Self>,
}

/// Totals since the start, added to once a batch.
#[derive(Default)]
pub struct Traffic {
    pub published: Counter,
    pub delivered: Counter,
    pub delivered_bytes: Counter,
}

impl Broker {
    pub fn open(
        config: &Config,
        store: Store,
        guard_depth: GuardDepth,
    ) -> anyhow::Result<Arc<Self>> {
        let store = Arc::new(store);
        let retained =
            Retained::open(&config.limits, &store).context("cannot load the retained values")?;
        let history = History::open(config, &store).context("cannot load the channels' history")?;
        let queues = Queues::open(&config.queues, &store)?;
        Ok(Arc::new_cyclic(|this| Self {
            history: Arc::new(history),
            queues,
            store,
            presence: Default::default(),
            rpc: Default::default(),
            traffic: Traffic::default(),
            index: Index::default(),
            lanes: Lanes::default(),
            workers: tokio::runtime::Handle::try_current().ok(),
            retained,
            demand: Demand::default(),
            waiters: Waiters::default(),
            guard_depth,
            // A million ids for each millisecond keeps them unique across restarts.
            next_message_id: AtomicU64::new(clock::unix_millis() * 1_000_000),
            is_release_congested: AtomicBool::new(false),
            peers: OnceLock::new(),
            this: this.clone(),
        }))
    }

    pub fn set_limits(&self, limits: &Limits) {
        self.retained.set_limits(limits);
        self.history.set_limits(limits);
    }

    /// Whether there is room for what `message` asks the hub to keep.
    pub fn admit(&self, message: &Message) -> Result<(), Refusal> {
        if let Some(peers) = self.peers.get() {
            return peers.admit(message);
        }
        self.retained.admit(message)?;
        self.history.admit(message)?;
        self.queues.admit(message, self)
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
        // A search is costly, and a closed outbox would take nothing from it.
        let replayed = match replay.filter(|_| !outbox.is_closed()) {
            Some(key) => {
                let (_locked, values) = self.retained.search(new, &self.guard_depth);
                let count = values.len();
                // Queued first: a plain message that is published meanwhile must not overtake them.
                if let Some(interest) = new.first().filter(|_| count > 0) {
                    outbox.push(retained::replay(key, interest.voice.clone(), values));
                }
                self.reindex(outbox, old, new);
                count
            }
            None => {
                self.reindex(outbox, old, new);
                0
            }
        };
        self.retire(outbox, old);
        replayed
    }

    /// When this returns, nothing more will be queued for these interests.
    pub fn unsubscribe(&self, outbox: &Arc<Outbox>, interests: &[Interest]) {
        self.reindex(outbox, interests, &[]);
        self.retire(outbox, interests);
    }

    /// Ends the conflation of a channel's state: puts the present state at the head of `outbox`,
    /// as the subscription `key`'s if there still is one, and lets changes follow it again.
    pub fn catch_up(&self, outbox: &Outbox, lag: &Lag, key: Option<&str>) {
        let retained = self.retained.lock_channel(&lag.channel);
        outbox.end_lag(lag);
        if let Some((key, value)) = key.zip(retained.last(&lag.channel)) {
            outbox.put_back(retained::replay(key, lag.voice.clone(), vec![value.clone()]));
        }
    }

    /// See [`GuardDepth`].
    pub fn guard_depth(&self, channel: &Channel) -> usize {
        (self.guard_depth)(channel)
    }

    /// The live retained value of `channel`.
    pub fn retained(&self, channel: &Channel) -> Option<Arc<Message>> {
        self.retained.lock_channel(channel).last(channel).cloned()
    }

    /// Up to `limit` of the channels that match `pattern` and are subscribed by name.
    pub fn active_channels(&self, pattern: &Pattern, limit: usize) -> Vec<Channel> {
        self.index.channels(pattern, limit)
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
    pub fn batch_bytes(&self, outbox_bytes: usize) -> usize {
        self.waiters.fair_batch_bytes(outbox_bytes)
    }

    /// Frees the retained values and the history that have expired.
    pub fn sweep(&self) {
        self.retained.remove_expired(clock::unix_millis());
        self.history.sweep();
    }

    fn retire(&self, outbox: &Outbox, interests: &[Interest]) {
        // A closed outbox takes nothing from a fan-out that is under way, so need not wait for it.
        if !interests.is_empty() && !outbox.is_closed() {
            self.lanes.wait_for_current();
        }
        interests.iter().for_each(|interest| outbox.uncount(&interest.pattern));
    }
}
