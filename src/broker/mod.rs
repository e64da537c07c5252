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
mod retained;
mod run;
#[cfg(test)]
mod tests;
mod trie;

pub mod presence;
pub mod rpc;

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

pub use audience::{Interest, Voice};
pub use congestion::Congestion;
pub use demand::{Source, Want};
pub use outbox::{Item, Outbox, Replay, Shared};
pub use retained::RetainedLimits;
use wirehub_protocols::{Channel, Message, Pattern, Refusal};

use self::{congestion::Waiters, demand::Demand, index::Index, lanes::Lanes, retained::Retained};
use crate::{clock, telemetry::Counter};

/// How many leading segments of a channel a grant must spell out for a wildcard to hear it.
pub type GuardDepth = Box<dyn Fn(&Channel) -> usize + Send + Sync>;

pub struct Broker {
    pub presence: presence::Presence,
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
    pub fn new(retained: RetainedLimits, guard_depth: GuardDepth) -> Self {
        Self {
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
        }
    }

    /// Whether there is room for what `message` asks the hub to keep.
    pub fn admit(&self, message: &Message) -> Result<(), Refusal> {
        if message.retain { self.retained.admit(message) } else { Ok(()) }
    }

    /// Queues every message for its subscribers, in order, and empties `messages`. It never waits
    /// for a subscriber; a publisher that can be slowed awaits the result before it goes on.
    pub fn publish(&self, messages: &mut Vec<Message>) -> Congestion {
        let first_id = self.next_message_id.fetch_add(messages.len() as u64, Relaxed);
        for (message, id) in messages.iter_mut().zip(first_id..) {
            message.id = id;
        }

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
        Congestion::after(tally, &self.waiters)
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
                    outbox.push(Replay::item(key, interest.voice.clone(), values));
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
