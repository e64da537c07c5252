//! What each channel keeps for its later subscribers: its last value or its state, and the
//! messages that ask for all to be kept. State is in memory only; the rest is also stored.

mod search;

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
};

use wirehub_protocols::{Channel, Message, Pattern, Refusal, State};

use super::{
    GuardDepth, Holding, Interest, Item, Replay, Voice,
    shards::{self, Shards},
    survey::Surveyor,
};
use crate::{
    clock,
    config::Limits,
    store::{
        Space, Store, Writes,
        record::{Fields, Reader},
    },
};

type Shard = BTreeMap<Channel, Slot>;

pub struct Retained {
    shards: Shards<Shard>,
    store: Arc<Store>,
    searches: search::Searches,
    max_count: AtomicUsize,
    max_bytes: AtomicUsize,
    pub(super) max_age_millis: AtomicU64,
    count: AtomicUsize,
    bytes: AtomicUsize,
}

pub struct Locked<'a> {
    retained: &'a Retained,
    shards: shards::Locked<'a, Shard>,
}

/// How a message asks to be kept. The numbers are stored.
#[derive(Clone, Copy, PartialEq)]
enum Keeping {
    Last = 0,
    All = 1,
    State = 2,
}

#[derive(Default)]
struct Slot {
    last: Option<Value>,
    all: Vec<Value>,
}

#[derive(Clone)]
struct Value {
    message: Arc<Message>,
    /// Unix milliseconds.
    expires_at: u64,
}

impl Retained {
    /// Loads what the store holds.
    pub fn open(limits: &Limits, store: &Arc<Store>) -> anyhow::Result<Self> {
        let retained = Self {
            shards: Shards::default(),
            store: store.clone(),
            searches: search::Searches::default(),
            max_count: AtomicUsize::new(0),
            max_bytes: AtomicUsize::new(0),
            max_age_millis: AtomicU64::new(0),
            count: AtomicUsize::new(0),
            bytes: AtomicUsize::new(0),
        };
        retained.set_limits(limits);
        let mut locked = Locked { retained: &retained, shards: retained.shards.lock_all() };
        for value in stored_values(store)? {
            let (message, kept_at) = value?;
            let keeping = if message.extras().keep_all { Keeping::All } else { Keeping::Last };
            locked.insert(message, keeping, kept_at);
        }
        drop(locked);
        Ok(retained)
    }

    /// The values that are already kept stay, each for as long as it was to.
    pub fn set_limits(&self, limits: &Limits) {
        self.max_count.store(limits.retained_values.get(), Relaxed);
        self.max_bytes.store(limits.retained_bytes.get(), Relaxed);
        self.max_age_millis.store(u64::from(limits.retained_seconds.get()) * 1000, Relaxed);
    }

    /// How many values there are, and their bytes.
    pub fn usage(&self) -> (u64, u64) {
        (self.count.load(Relaxed) as u64, self.bytes.load(Relaxed) as u64)
    }

    /// Messages are admitted before they are kept, so each publisher can overshoot by one batch.
    pub fn admit(&self, message: &Message) -> Result<(), Refusal> {
        let Some(keeping) = Keeping::stored(message) else { return Ok(()) };
        self.store.check()?;
        if message.payload.is_empty() {
            return Ok(());
        }
        let channel = &message.channel;
        let replaced = self.lock_channel(channel).last(channel).map(|old| old.size());
        let replaced = replaced.filter(|_| keeping == Keeping::Last);
        let (count, bytes) = (self.max_count.load(Relaxed), self.max_bytes.load(Relaxed));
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

    /// Locks the shards that `messages` change.
    pub fn lock_changed_by(&self, messages: &[Message]) -> Locked<'_> {
        let kept = messages.iter().filter(|message| Keeping::of(message).is_some());
        Locked { retained: self, shards: self.shards.lock(kept.map(|message| &message.channel)) }
    }

    /// Locks every shard that could hold a value for these interests.
    pub fn lock_for(&self, interests: &[Interest]) -> Locked<'_> {
        let channels = interests.iter().map(|interest| match &interest.pattern {
            Pattern::Exact(channel) => Some(channel),
            Pattern::Wild(_) => None,
        });
        let shards = if channels.clone().all(|channel| channel.is_some()) {
            self.shards.lock(channels.flatten())
        } else {
            self.shards.lock_all()
        };
        Locked { retained: self, shards }
    }

    pub fn lock_channel(&self, channel: &Channel) -> Locked<'_> {
        Locked { retained: self, shards: self.shards.lock([channel]) }
    }

    pub fn forget_state(&self, channel: &Channel) {
        self.lock_channel(channel).edit(channel, |slot| {
            slot.last
                .take_if(|value| value.message.extras().state.is_some())
                .inspect(|old| self.uncount(old));
        });
    }

    pub fn survey(&self, found: &mut Surveyor<'_>) {
        for shard in self.shards.each() {
            for (channel, Slot { last, all }) in shard.iter() {
                found(channel.as_str(), Holding::Retained(all.len() + last.iter().len()));
            }
        }
    }

    pub fn drop_listed(&self, channel: &Channel, count: usize) {
        self.lock_channel(channel).edit(channel, |slot| {
            slot.all.drain(..count.min(slot.all.len())).for_each(|old| self.uncount(&old));
        });
    }

    pub fn remove_expired(&self, unix_millis: u64) {
        for mut shard in self.shards.each() {
            let mut writes = self.store.writes();
            shard.retain(|_, Slot { last, all }| {
                let is_expired = |value: &mut Value| value.expires_at <= unix_millis;
                let listed = all.extract_if(.., is_expired).map(|value| (value, Keeping::All));
                for (value, keeping) in
                    listed.chain(last.take_if(is_expired).map(|value| (value, Keeping::Last)))
                {
                    self.uncount(&value);
                    if value.message.extras().state.is_none() {
                        writes
                            .delete(keys(&value.message, keeping).number(value.message.id).done());
                    }
                }
                last.is_some() || !all.is_empty()
            });
        }
    }

    fn uncount(&self, value: &Value) {
        self.searches.note_dropped(value);
        self.count.fetch_sub(1, Relaxed);
        self.bytes.fetch_sub(value.message.size(), Relaxed);
    }
}

impl Locked<'_> {
    /// Stores what `messages` ask to be kept, ahead of [`Self::keep`].
    pub fn store(&self, messages: &[Message], writes: &mut Writes<'_>) {
        for message in messages.iter().take_while(|_| !self.shards.is_empty()) {
            let Some(keeping) = Keeping::stored(message) else { continue };
            if keeping == Keeping::Last || message.payload.is_empty() {
                writes.delete_range(keys(message, keeping).range());
            }
            if !message.payload.is_empty() {
                let value =
                    Fields::value().flag(keeping == Keeping::All).number(clock::unix_millis());
                // With the id in its key, an old value's expiry cannot delete one that is on its way.
                writes.put(
                    keys(message, keeping).number(message.id).done(),
                    value.message(message).done(),
                );
            }
        }
    }

    /// Keeps those of `messages` that ask for it, as of now or of `kept_at`.
    pub fn keep(&mut self, messages: &[Message], kept_at: Option<u64>) {
        if self.shards.is_empty() {
            return;
        }
        let (retained, now) = (self.retained, kept_at.unwrap_or_else(clock::unix_millis));
        for message in messages {
            let is_deletion =
                message.payload.is_empty() && (message.retain || message.extras().keep_all);
            match Keeping::of(message) {
                None => {}
                Some(Keeping::All) if is_deletion => self.edit(&message.channel, |slot| {
                    std::mem::take(&mut slot.all).iter().for_each(|old| retained.uncount(old));
                }),
                Some(_) if is_deletion => self.edit(&message.channel, |slot| {
                    slot.last.take().inspect(|old| retained.uncount(old));
                }),
                Some(keeping) => self.insert(message.detached(), keeping, now),
            }
        }
    }

    /// The live last value, or the state, of `channel`.
    pub fn last(&self, channel: &Channel) -> Option<&Arc<Message>> {
        let value = self.shards.of(channel).get(channel)?.last.as_ref()?;
        (value.expires_at > clock::unix_millis()).then_some(&value.message)
    }

    fn insert(&mut self, mut message: Message, keeping: Keeping, kept_at: u64) {
        let retained = self.retained;
        message.replayed = true;
        retained.count.fetch_add(1, Relaxed);
        retained.bytes.fetch_add(message.size(), Relaxed);
        // State lasts for as long as its source keeps it up to date.
        let too_old_at = if keeping == Keeping::State {
            u64::MAX
        } else {
            kept_at + retained.max_age_millis.load(Relaxed)
        };
        let expires_at = too_old_at.min(message.extras().expires_at.unwrap_or(u64::MAX));
        let slot = self.shards.of_mut(&message.channel).entry(message.channel.clone()).or_default();
        let value = Value { message: Arc::new(message), expires_at };
        retained.searches.note_kept(&value);
        if keeping == Keeping::All {
            slot.all.push(value);
        } else if let Some(old) = slot.last.replace(value) {
            retained.uncount(&old);
        }
    }

    fn edit(&mut self, channel: &Channel, change: impl FnOnce(&mut Slot)) {
        let shard = self.shards.of_mut(channel);
        let Some(slot) = shard.get_mut(channel) else { return };
        change(slot);
        if slot.last.is_none() && slot.all.is_empty() {
            shard.remove(channel);
        }
    }
}

impl Keeping {
    fn of(message: &Message) -> Option<Self> {
        match message.extras() {
            extras if extras.state.is_some() => Some(Self::State),
            extras if extras.keep_all => Some(Self::All),
            _ => message.retain.then_some(Self::Last),
        }
    }

    fn stored(message: &Message) -> Option<Self> {
        Self::of(message).filter(|keeping| *keeping != Self::State)
    }
}

/// The values in `store`, by channel, each with when it was kept.
pub fn stored_values(
    store: &Store,
) -> anyhow::Result<impl Iterator<Item = anyhow::Result<(Message, u64)>> + use<>> {
    Ok(store.scan(Fields::key(Space::Retained).as_bytes(), &[])?.map(|record| {
        let (_, value) = record?;
        let mut fields = Reader::value(&value)?;
        let (keep_all, kept_at, mut message) =
            (fields.flag()?, fields.number()?, fields.message()?);
        if keep_all {
            message.extras_mut().keep_all = true;
        }
        Ok((message, kept_at))
    }))
}

/// Kept values on their way to a subscriber.
pub fn replay(key: &str, voice: Voice, values: Vec<Arc<Message>>) -> Item {
    let bytes = size_of_val(&values[..]);
    let messages = Box::new(values.into_iter().flat_map(spelled_out));
    Item::Replay(Box::new(Replay { key: key.into(), voice, messages, pages: None, bytes }))
}

/// A kept value that is a change stands for its whole snapshot.
pub fn spelled_out(value: Arc<Message>) -> Box<dyn Iterator<Item = Arc<Message>> + Send> {
    match &value.extras().state {
        Some(State::Snapshot(snapshot)) => snapshot.clone().messages(),
        _ => Box::new(std::iter::once(value)),
    }
}

/// What the keys of a channel's values of one kind start with. A message's id follows.
fn keys(message: &Message, keeping: Keeping) -> Fields {
    Fields::key(Space::Retained).bytes(message.channel.as_str()).number(keeping as u64)
}
