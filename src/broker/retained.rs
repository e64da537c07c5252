//! The last value, or the state, of each channel that has one.

use std::{
    collections::BTreeMap,
    hash::BuildHasher,
    ops::Bound,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use foldhash::fast::RandomState;
use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;
use wirehub_protocols::{Channel, Message, Pattern, Refusal, State};

use super::{GuardDepth, Interest, Item, Replay, Voice};
use crate::clock;

/// One for each bit of a [`ShardSet`].
const SHARDS: usize = 64;

type Shard = BTreeMap<Channel, Arc<Message>>;
type ShardSet = u64;

#[derive(Debug, Clone, Copy)]
pub struct RetainedLimits {
    pub count: usize,
    pub bytes: usize,
}

pub struct Retained {
    shards: [Mutex<Shard>; SHARDS],
    hasher: RandomState,
    limits: RetainedLimits,
    count: AtomicUsize,
    bytes: AtomicUsize,
}

/// Some shards, locked, in the order of their numbers.
pub struct Locked<'a> {
    set: ShardSet,
    shards: SmallVec<[MutexGuard<'a, Shard>; 2]>,
}

impl Retained {
    pub fn new(limits: RetainedLimits) -> Self {
        Self {
            shards: std::array::from_fn(|_| Mutex::default()),
            hasher: RandomState::default(),
            limits,
            count: AtomicUsize::new(0),
            bytes: AtomicUsize::new(0),
        }
    }

    /// Messages are admitted before they are kept, so each publisher can overshoot by one batch.
    pub fn admit(&self, message: &Message) -> Result<(), Refusal> {
        if message.payload.is_empty() {
            return Ok(());
        }
        let replaced = self.value(&message.channel).map(|old| old.size());
        let RetainedLimits { count, bytes } = self.limits;
        if replaced.is_none() && self.count.load(Relaxed) >= count {
            Err(Refusal::OverLimit(format!("the hub already retains its limit of {count} values")))
        } else if replaced < Some(message.size())
            && self.bytes.load(Relaxed) + message.size() > bytes + replaced.unwrap_or(0)
        {
            Err(Refusal::OverLimit(format!(
                "retained values would pass their limit of {bytes} bytes"
            )))
        } else {
            Ok(())
        }
    }

    pub fn value(&self, channel: &Channel) -> Option<Arc<Message>> {
        self.shards[self.shard_of(channel)].lock().get(channel).cloned()
    }

    /// Stores those of `messages` that ask for it, and returns their shards, still locked.
    pub fn keep(&self, messages: &[Message]) -> Locked<'_> {
        let retained =
            || messages.iter().filter(|message| message.retain || message.extras().state.is_some());
        let mut locked = self
            .lock(retained().fold(0, |set, message| set | 1 << self.shard_of(&message.channel)));
        for message in retained() {
            let shard = locked.shard(self.shard_of(&message.channel));
            let old = if message.retain && message.payload.is_empty() {
                shard.remove(&message.channel)
            } else {
                let mut copy = message.detached();
                copy.replayed = true;
                self.count.fetch_add(1, Relaxed);
                self.bytes.fetch_add(copy.size(), Relaxed);
                shard.insert(message.channel.clone(), Arc::new(copy))
            };
            old.iter().for_each(|old| self.uncount(old));
        }
        locked
    }

    /// Locks every shard that could hold a value for these interests.
    pub fn lock_for(&self, interests: &[Interest]) -> Locked<'_> {
        self.lock(interests.iter().fold(0, |set, interest| match &interest.pattern {
            Pattern::Exact(channel) => set | 1 << self.shard_of(channel),
            Pattern::Wild(_) => ShardSet::MAX,
        }))
    }

    pub fn lock_channel(&self, channel: &Channel) -> Locked<'_> {
        self.lock(1 << self.shard_of(channel))
    }

    pub fn forget(&self, channel: &Channel) {
        let old = self.lock_channel(channel).only_shard().remove(channel);
        old.iter().for_each(|old| self.uncount(old));
    }

    pub fn remove_expired(&self, unix_millis: u64) {
        for shard in &self.shards {
            let mut shard = shard.lock();
            let expired = shard.extract_if(.., |_, value| value.is_expired(unix_millis));
            expired.for_each(|(_, value)| self.uncount(&value));
        }
    }

    fn lock(&self, set: ShardSet) -> Locked<'_> {
        let numbers = (0..(ShardSet::BITS - set.leading_zeros()) as usize)
            .filter(|number| set >> number & 1 == 1);
        Locked { set, shards: numbers.map(|number| self.shards[number].lock()).collect() }
    }

    fn shard_of(&self, channel: &Channel) -> usize {
        self.hasher.hash_one(channel) as usize % SHARDS
    }

    fn uncount(&self, value: &Message) {
        self.count.fetch_sub(1, Relaxed);
        self.bytes.fetch_sub(value.size(), Relaxed);
    }
}

impl Locked<'_> {
    /// The live values that any of `interests` may hear, each once, oldest first.
    pub fn matching(&self, interests: &[Interest], guard_depth: &GuardDepth) -> Vec<Arc<Message>> {
        let mut values = Vec::new();
        for Interest { pattern, clearance, .. } in interests {
            let prefix = pattern.spelled_segments().join(".");
            for shard in &self.shards {
                if let Pattern::Exact(channel) = pattern {
                    values.extend(shard.get(channel).cloned());
                    continue;
                }
                let candidates =
                    shard.range::<str, _>((Bound::Included(&*prefix), Bound::Unbounded));
                let heard = candidates
                    .take_while(|(channel, _)| channel.as_str().starts_with(&prefix))
                    .filter(|(channel, _)| {
                        pattern.matches(channel) && guard_depth(channel) <= usize::from(*clearance)
                    });
                values.extend(heard.map(|(_, value)| value.clone()));
            }
        }
        let now = clock::unix_millis();
        values.retain(|value| !value.is_expired(now));
        values.sort_unstable_by_key(|value| value.id);
        values.dedup_by_key(|value| value.id);
        values
    }

    pub fn only_shard(&mut self) -> &mut Shard {
        &mut self.shards[0]
    }

    fn shard(&mut self, number: usize) -> &mut Shard {
        let lower = self.set & ((1 << number) - 1);
        &mut self.shards[lower.count_ones() as usize]
    }
}

/// Kept values on their way to a subscriber. One that is a change stands for its whole snapshot.
pub fn replay(key: &str, voice: Voice, values: Vec<Arc<Message>>) -> Item {
    let bytes = size_of_val(&values[..]);
    let messages = values.into_iter().flat_map(|value| match &value.extras().state {
        Some(State::Snapshot(snapshot)) => snapshot.clone().messages(),
        _ => Box::new(std::iter::once(value)),
    });
    Item::Replay(Box::new(Replay { key: key.into(), voice, messages: Box::new(messages), bytes }))
}
