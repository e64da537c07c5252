//! `[queues]`: the limits of queues and sessions.

use std::num::{NonZeroU32, NonZeroU64, NonZeroUsize};

use serde::Deserialize;
use wirehub_protocols::{Pattern, Refusal};

const GIB: u64 = 1 << 30;
const DAY: u32 = 24 * 60 * 60;

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct QueuesConfig {
    /// The channels whose work queues and groups stop publishers when they are full.
    pub lossless: Vec<Pattern>,
    /// Queues of every kind, lasting sessions among them.
    pub count: NonZeroUsize,
    /// For each queue.
    pub messages: NonZeroUsize,
    /// For each queue.
    pub bytes: NonZeroU64,
    pub total_bytes: NonZeroU64,
    /// For the names, subscriptions and delayed wills of all queues, which stay in memory.
    pub memory_bytes: NonZeroU64,
    /// How long a message may wait.
    pub message_seconds: NonZeroU32,
    /// How long a queue or a session is kept with nobody using it.
    pub unused_seconds: NonZeroU32,
}

impl Default for QueuesConfig {
    fn default() -> Self {
        const NOT_ZERO: &str = "no default is zero";
        Self {
            lossless: Vec::new(),
            count: NonZeroUsize::new(100_000).expect(NOT_ZERO),
            messages: NonZeroUsize::new(2_000_000).expect(NOT_ZERO),
            bytes: NonZeroU64::new(GIB).expect(NOT_ZERO),
            total_bytes: NonZeroU64::new(4 * GIB).expect(NOT_ZERO),
            memory_bytes: NonZeroU64::new(GIB).expect(NOT_ZERO),
            message_seconds: NonZeroU32::new(30 * DAY).expect(NOT_ZERO),
            unused_seconds: NonZeroU32::new(30 * DAY).expect(NOT_ZERO),
        }
    }
}

impl QueuesConfig {
    pub fn is_lossless(&self, pattern: &Pattern) -> bool {
        self.lossless.iter().any(|wide| wide.intersect(pattern).as_ref() == Some(pattern))
    }

    /// Whether there is room for a queue after `count` others.
    pub fn check_count(&self, count: usize) -> Result<(), Refusal> {
        let limit = self.count.get();
        if count < limit {
            return Ok(());
        }
        Err(Refusal::OverLimit(format!("the hub has its limit of {limit} queues and sessions")))
    }

    /// Whether there is room for a further name, binding or will, after those that take `bytes`.
    pub fn check_memory(&self, bytes: usize) -> Result<(), Refusal> {
        let limit = self.memory_bytes.get();
        if (bytes as u64) < limit {
            return Ok(());
        }
        Err(Refusal::OverLimit(format!(
            "queues and sessions already take their limit of {limit} bytes of memory"
        )))
    }

    /// How long a session that asks for `seconds` may be kept.
    pub fn allowed_expiry(&self, seconds: u32) -> u32 {
        seconds.min(self.unused_seconds.get())
    }
}
