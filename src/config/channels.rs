//! `[[channels]]`: which channels have history, how much, and where.

use std::num::{NonZeroU32, NonZeroU64};

use serde::Deserialize;
use wirehub_protocols::Pattern;

use super::Problem;

const DAY: u32 = 24 * 60 * 60;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ChannelRule {
    #[serde(rename = "match")]
    pub pattern: Pattern,
    history: Option<u64>,
    history_bytes: Option<NonZeroU64>,
    history_seconds: Option<NonZeroU32>,
    disk_bytes: Option<NonZeroU64>,
    #[serde(default)]
    durable: bool,
}

/// What one channel keeps.
#[derive(Debug, Clone, Copy)]
pub struct Policy {
    pub count: u64,
    pub bytes: u64,
    pub seconds: u32,
    pub is_durable: bool,
    /// The place of its rule, whose durable channels share `disk_bytes`.
    pub rule: usize,
    pub disk_bytes: u64,
}

impl Policy {
    pub const DURABLE: Self = Self {
        count: 1_000_000,
        bytes: 4 << 30,
        seconds: 30 * DAY,
        is_durable: true,
        rule: 0,
        disk_bytes: 16 << 30,
    };
    /// For what is kept of a channel that no rule makes durable any more.
    pub const AGEING_ONLY: Self =
        Self { count: u64::MAX, bytes: u64::MAX, rule: usize::MAX, ..Self::DURABLE };
    const IN_MEMORY: Self = Self {
        count: 1_000_000,
        bytes: 256 << 20,
        seconds: DAY,
        is_durable: false,
        ..Self::DURABLE
    };
}

impl ChannelRule {
    /// `None` for a rule that gives no history.
    pub fn policy(&self, place: usize) -> Option<Policy> {
        let default = if self.durable { Policy::DURABLE } else { Policy::IN_MEMORY };
        let count = self.history.or(self.asks_for_more().then_some(default.count));
        let bytes = self.history_bytes.map_or(default.bytes, NonZeroU64::get);
        let roomy = default.disk_bytes.max(bytes.saturating_mul(4));
        Some(Policy {
            count: count.filter(|count| *count > 0)?,
            bytes,
            seconds: self.history_seconds.map_or(default.seconds, NonZeroU32::get),
            rule: place,
            disk_bytes: self.disk_bytes.map_or(roomy, NonZeroU64::get),
            ..default
        })
    }

    /// Whether any key but `history` implies some.
    fn asks_for_more(&self) -> bool {
        self.durable || self.history_bytes.is_some() || self.history_seconds.is_some()
    }
}

pub(super) fn check(rules: &[ChannelRule]) -> Result<(), Problem> {
    for (index, rule) in rules.iter().enumerate() {
        if rule.history == Some(0) && rule.asks_for_more() {
            let cause = "0 keeps nothing, which contradicts the rule's other keys";
            return Err(Problem::new(format!("channels[{index}].history"), cause));
        }
        if rule.disk_bytes.is_some() && !rule.durable {
            let cause = "only a rule with `durable = true` uses the disk";
            return Err(Problem::new(format!("channels[{index}].disk_bytes"), cause));
        }
        let covers = |earlier: &ChannelRule| {
            earlier.pattern.intersect(&rule.pattern).as_ref() == Some(&rule.pattern)
        };
        if let Some(earlier) = rules[..index].iter().position(covers) {
            let cause = format!(
                "channels[{earlier}] matches all of this, and the first match decides: put the narrower rule first"
            );
            return Err(Problem::new(format!("channels[{index}].match"), cause));
        }
    }
    Ok(())
}
