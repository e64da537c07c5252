//! The recent messages of the channels that `[[channels]]` rules name, in memory or on the disk.

mod backlog;
mod log;
mod room;
mod rules;
mod stored;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use backlog::Backlog;
use foldhash::HashMap;
use log::Log;
pub use log::new_epoch;
use parking_lot::Mutex;
use room::Room;
pub use room::{too_many_bytes, too_many_channels};
use rules::Rules;
pub use stored::{StoredChannel, stored_channels};
use wirehub_protocols::{Channel, Gap, Message, Pattern, Position, Refusal, State};

use super::shards::{Locked, Shards};
use super::{Holding, survey::Surveyor};
use crate::{
    clock,
    config::{Config, Limits, channels::Policy},
    store::{Store, Writes},
};

type Shard = HashMap<Channel, Log>;

pub struct History {
    rules: Rules,
    shards: Shards<Shard>,
    pub(super) room: Room,
    /// The last message to retain that each channel holds back. Changed under its log's lock.
    held_values: Mutex<HashMap<Channel, Message>>,
    store: Arc<Store>,
}

/// The logs of some channels, locked.
pub struct Logs<'a> {
    history: &'a Arc<History>,
    shards: Locked<'a, Shard>,
}

impl History {
    /// Loads what the store holds.
    pub(super) fn open(config: &Config, store: &Arc<Store>) -> anyhow::Result<Self> {
        let history = Self {
            rules: Rules::new(config),
            shards: Shards::default(),
            room: Room::new(config),
            held_values: Mutex::default(),
            store: store.clone(),
        };
        for log in stored::load(store, &history.rules)? {
            history.room.count_channel(&log);
            let channel = log.channel.clone();
            history.shards.lock([&channel]).of_mut(&channel).insert(channel.clone(), log);
        }
        Ok(history)
    }

    /// What is kept after `since`, or all of it. `None` if no rule gives `channel` history.
    pub fn backlog(
        self: &Arc<Self>,
        channel: &Channel,
        since: Option<Position>,
    ) -> Option<Result<Backlog, Refusal>> {
        self.rules.find(channel).map(|_| self.lock([channel]).backlog(channel, since))
    }

    pub(super) fn survey(&self, found: &mut Surveyor<'_>) {
        for shard in self.shards.each() {
            for log in shard.values().filter(|log| !log.is_empty()) {
                found(log.channel.as_str(), Holding::History(log.readable().count()));
            }
        }
    }

    pub fn policy(&self, channel: &Channel) -> Option<Policy> {
        self.rules.find(channel)
    }

    pub fn max_channels(&self) -> u64 {
        self.room.max_channels()
    }

    /// Whether `message` is given a position.
    pub fn records(&self, message: &Message) -> bool {
        self.rules.find(&message.channel).is_some() && belongs_in_history(message)
    }

    /// Those of the rules that keep history on the disk, or of those that keep it in memory.
    pub fn patterns(&self, is_durable: bool) -> Vec<Pattern> {
        self.rules.patterns(is_durable)
    }

    pub fn is_durable(&self, channel: &Channel) -> bool {
        self.rules.find(channel).is_some_and(|policy| policy.is_durable)
    }

    /// The durable channels that have had a message.
    pub fn durable_channels(&self) -> Vec<Channel> {
        let mut channels = Vec::new();
        for shard in self.shards.each() {
            channels.extend(shard.keys().filter(|channel| self.is_durable(channel)).cloned());
        }
        channels
    }

    pub(super) fn admit(&self, message: &Message) -> Result<(), Refusal> {
        let channel = &message.channel;
        let Some(policy) = self.rules.find(channel).filter(|policy| policy.is_durable) else {
            return Ok(());
        };
        self.store.check()?;
        let has_log = || self.shards.lock([channel]).of(channel).contains_key(channel);
        self.room.admit_durable(&policy, has_log)
    }

    pub(super) fn lock<'c>(
        self: &Arc<Self>,
        channels: impl IntoIterator<Item = &'c Channel>,
    ) -> Logs<'_> {
        Logs { history: self, shards: self.shards.lock(channels) }
    }

    /// Locks the logs that these patterns name, and for a wildcard all that can hold messages back.
    pub(super) fn lock_matching(self: &Arc<Self>, patterns: &[Pattern]) -> Logs<'_> {
        let channels = patterns.iter().map(|pattern| match pattern {
            Pattern::Exact(channel) => Some(channel),
            Pattern::Wild(_) => None,
        });
        if self.rules.has_durable() && channels.clone().any(|channel| channel.is_none()) {
            return Logs { history: self, shards: self.shards.lock_all() };
        }
        self.lock(channels.flatten().filter(|channel| self.rules.find(channel).is_some()))
    }

    /// For plain traffic, this locks nothing.
    pub(super) fn lock_changed_by(self: &Arc<Self>, messages: &[Message]) -> Logs<'_> {
        let messages = if self.rules.is_empty() { &[] } else { messages };
        let channels = messages.chunk_by(|a, b| a.channel == b.channel).map(|run| &run[0].channel);
        self.lock(channels.filter(|channel| self.rules.find(channel).is_some()))
    }

    /// Brings the history that is in memory back within its totals. No log may be locked.
    pub(super) fn make_room(&self) {
        self.room.make(&self.shards, &self.store);
    }

    pub(super) fn set_limits(&self, limits: &Limits) {
        self.room.set_limits(limits);
    }

    /// Drops what is too old.
    pub(super) fn sweep(&self) {
        let now = now();
        for mut shard in self.shards.each() {
            let mut writes = self.store.writes();
            shard.retain(|_, log| {
                self.room.track(log, |log| log.trim(now, &mut writes));
                // An empty log can still tell a client that it has missed nothing.
                let stays = !log.is_empty() || !self.room.is_crowded(log);
                if !stays {
                    self.room.uncount_channel(log);
                    log.erase(&mut writes);
                }
                stays
            });
        }
    }
}

impl Logs<'_> {
    /// Gives those of `messages` whose channels have history their positions, and keeps them.
    pub fn append(&mut self, messages: &mut [Message], writes: &mut Writes<'_>) {
        if self.shards.is_empty() {
            return;
        }
        let (History { rules, room, store, .. }, now) = (&**self.history, now());
        for run in messages.chunk_by_mut(|a, b| a.channel == b.channel) {
            let channel = run[0].channel.clone();
            let Some(policy) = rules.find(&channel).filter(|_| run.iter().any(belongs_in_history))
            else {
                continue;
            };
            let log = self.shards.of_mut(&channel).entry(channel.clone()).or_insert_with(|| {
                let log = Log::new(channel, policy, store.incarnation);
                log.store_head(writes);
                room.count_channel(&log);
                log
            });
            room.track(log, |log| {
                for message in run.iter_mut().filter(|message| belongs_in_history(message)) {
                    log.append(message, now, writes);
                }
                log.trim(now, writes);
            });
        }
    }

    /// Takes out those of `messages` that must wait for the disk, and any that would overtake them.
    pub fn hold(&mut self, messages: &mut Vec<Message>) -> Vec<Message> {
        if self.shards.is_empty() {
            return Vec::new();
        }
        let must_wait = |message: &mut Message| {
            let channel = &message.channel;
            self.history.rules.find(channel).is_some_and(|policy| policy.is_durable)
                && self.shards.of_mut(channel).get_mut(channel).is_some_and(|log| log.hold(message))
        };
        let held: Vec<_> = messages.extract_if(.., must_wait).collect();
        for value in held.iter().filter(|message| message.retain) {
            self.history.held_values.lock().insert(value.channel.clone(), value.detached());
        }
        held
    }

    /// The values that these patterns' channels will retain once they are synced.
    pub fn held_values(&self, patterns: &[Pattern]) -> Vec<Message> {
        let is_matched = |value: &&Message| patterns.iter().any(|it| it.matches(&value.channel));
        self.history.held_values.lock().values().filter(is_matched).cloned().collect()
    }

    /// The offset of the next message on `channel`, if it has history.
    pub fn next_offset(&self, channel: &Channel) -> Option<u64> {
        let log = self.history.rules.find(channel).map(|_| self.shards.of(channel).get(channel))?;
        Some(log.map_or(1, Log::next))
    }

    pub fn is_holding(&self, channel: &Channel) -> bool {
        self.shards.of(channel).get(channel).is_some_and(Log::is_holding)
    }

    /// Ends the wait of messages that [`Self::hold`] took.
    pub fn release(&mut self, messages: &[Message], is_synced: bool) {
        for message in messages {
            if let Some(log) = self.shards.of_mut(&message.channel).get_mut(&message.channel) {
                log.release(message.extras().position.filter(|_| is_synced));
            }
            if message.retain {
                let mut values = self.history.held_values.lock();
                if values.get(&message.channel).is_some_and(|last| last.id == message.id) {
                    values.remove(&message.channel);
                }
            }
        }
    }

    /// What subscribers have been given after `since`, or all that is kept of it.
    pub fn backlog(
        &mut self,
        channel: &Channel,
        since: Option<Position>,
    ) -> Result<Backlog, Refusal> {
        let history = self.history;
        let Some(log) = self.shards.of_mut(channel).get_mut(channel) else {
            let gap =
                if history.rules.find(channel).is_some() { Gap::Unknown } else { Gap::NoHistory };
            return Ok(Backlog::empty(history, channel, since.map(|_| gap)));
        };
        history.room.track(log, |log| log.trim(now(), &mut history.store.writes()));
        let backlog = Backlog::new(history, log, since);
        if log.policy.is_durable && backlog.has_more() {
            history.store.check()?;
        }
        Ok(backlog)
    }
}

/// A notice is about who is there now, and a snapshot is its own way back after an absence.
fn belongs_in_history(message: &Message) -> bool {
    !message.extras().notice && !matches!(message.extras().state, Some(State::Snapshot(_)))
}

/// Unix seconds.
fn now() -> u32 {
    (clock::unix_millis() / 1000) as u32
}
