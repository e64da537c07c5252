//! The limits on all history together. History in memory gives way to what is new, and its readers
//! are told of the gap. Durable history never does, so what would pass a limit is refused.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use wirehub_protocols::Refusal;

use super::{Shard, log::Log};
use crate::{
    broker::shards::Shards,
    config::{Config, Limits, channels::Policy},
    store::Store,
};

pub struct Room {
    durable_channels: Total,
    memory_channels: Total,
    memory_bytes: Total,
    /// By rule.
    disk_bytes: Box<[AtomicU64]>,
    making: Mutex<()>,
}

#[derive(Default)]
struct Total {
    used: AtomicU64,
    limit: AtomicU64,
}

impl Room {
    pub fn new(Config { limits, channels, .. }: &Config) -> Self {
        let room = Self {
            durable_channels: Total::default(),
            memory_channels: Total::default(),
            memory_bytes: Total::default(),
            disk_bytes: channels.iter().map(|_| AtomicU64::new(0)).collect(),
            making: Mutex::default(),
        };
        room.set_limits(limits);
        room
    }

    pub fn set_limits(&self, limits: &Limits) {
        for channels in [&self.durable_channels, &self.memory_channels] {
            channels.limit.store(limits.history_channels.get() as u64, Relaxed);
        }
        self.memory_bytes.limit.store(limits.history_bytes.get() as u64, Relaxed);
    }

    /// Messages are admitted before they are kept, so each publisher can overshoot by one batch.
    pub fn admit_durable(
        &self,
        policy: &Policy,
        has_log: impl FnOnce() -> bool,
    ) -> Result<(), Refusal> {
        if self.disk_bytes[policy.rule].load(Relaxed) >= policy.disk_bytes {
            return Err(too_many_bytes(policy));
        }
        let limit = self.durable_channels.limit.load(Relaxed);
        if self.durable_channels.used.load(Relaxed) < limit || has_log() {
            return Ok(());
        }
        Err(too_many_channels(limit))
    }

    pub fn channels(&self) -> u64 {
        self.durable_channels.used.load(Relaxed) + self.memory_channels.used.load(Relaxed)
    }

    pub fn memory_bytes(&self) -> u64 {
        self.memory_bytes.used.load(Relaxed)
    }

    pub fn disk_bytes(&self) -> u64 {
        self.disk_bytes.iter().map(|bytes| bytes.load(Relaxed)).sum()
    }

    pub fn max_channels(&self) -> u64 {
        self.durable_channels.limit.load(Relaxed)
    }

    pub fn count_channel(&self, log: &Log) {
        self.channels_like(log).used.fetch_add(1, Relaxed);
        self.bytes_like(log).fetch_add(log.bytes, Relaxed);
    }

    pub fn uncount_channel(&self, log: &Log) {
        self.channels_like(log).used.fetch_sub(1, Relaxed);
        self.bytes_like(log).fetch_sub(log.bytes, Relaxed);
    }

    /// Whether the place that `log` takes may soon be needed.
    pub fn is_crowded(&self, log: &Log) -> bool {
        let Total { used, limit } = self.channels_like(log);
        used.load(Relaxed) > limit.load(Relaxed) / 2
    }

    /// Counts the bytes that `change` takes or frees.
    pub fn track(&self, log: &mut Log, change: impl FnOnce(&mut Log)) {
        let before = log.bytes;
        change(log);
        if log.bytes != before {
            self.bytes_like(log).fetch_add(log.bytes.wrapping_sub(before), Relaxed);
        }
    }

    /// Drops the quietest channels if there are too many, and the oldest messages of the largest if
    /// there are too many bytes.
    pub fn make(&self, shards: &Shards<Shard>, store: &Store) {
        if !self.memory_channels.is_over() && !self.memory_bytes.is_over() {
            return;
        }
        let Some(_making) = self.making.try_lock() else { return };
        if self.memory_channels.is_over() {
            let freshness = sorted(shards, Log::freshness);
            let mut excess = freshness.len().saturating_sub(self.memory_channels.goal() as usize);
            let stalest_kept = freshness.get(excess).copied().unwrap_or(0);
            for mut shard in shards.each() {
                let is_stale = |log: &Log| log.is_empty() || log.freshness() < stalest_kept;
                let stale = shard.extract_if(|_, log| !log.policy.is_durable && is_stale(log));
                for (_, log) in stale.take(excess) {
                    self.uncount_channel(&log);
                    excess -= 1;
                }
            }
        }
        if self.memory_bytes.is_over() {
            let share = fair_share(&sorted(shards, Log::memory_bytes), self.memory_bytes.goal());
            for mut shard in shards.each() {
                for log in shard.values_mut() {
                    self.track(log, |log| log.shrink_to(share, &mut store.writes()));
                }
            }
        }
    }

    fn bytes_like(&self, log: &Log) -> &AtomicU64 {
        if log.policy.is_durable {
            &self.disk_bytes[log.policy.rule]
        } else {
            &self.memory_bytes.used
        }
    }

    fn channels_like(&self, log: &Log) -> &Total {
        if log.policy.is_durable { &self.durable_channels } else { &self.memory_channels }
    }
}

impl Total {
    fn is_over(&self) -> bool {
        self.used.load(Relaxed) > self.limit.load(Relaxed)
    }

    /// Making room visits every log, so it makes enough for a while.
    fn goal(&self) -> u64 {
        let limit = self.limit.load(Relaxed);
        limit - limit / 8
    }
}

pub fn too_many_bytes(Policy { rule, disk_bytes, .. }: &Policy) -> Refusal {
    Refusal::OverLimit(format!(
        "history is at the limit of channels[{rule}].disk_bytes, {disk_bytes} bytes"
    ))
}

pub fn too_many_channels(limit: u64) -> Refusal {
    Refusal::OverLimit(format!("the hub already has its limit of {limit} durable channels"))
}

/// A measure of each log in memory, smallest first.
fn sorted(shards: &Shards<Shard>, measure: fn(&Log) -> u64) -> Vec<u64> {
    let mut measures = Vec::new();
    for shard in shards.each() {
        measures.extend(shard.values().filter(|log| !log.policy.is_durable).map(measure));
    }
    measures.sort_unstable();
    measures
}

/// The most that any of the sorted `sizes` may keep, for all to fit in `total`.
fn fair_share(sizes: &[u64], mut total: u64) -> u64 {
    for (smaller, &size) in sizes.iter().enumerate() {
        let share = total / (sizes.len() - smaller) as u64;
        if size > share {
            return share;
        }
        total -= size;
    }
    u64::MAX
}
