//! `[breaker]`: when the hub stops calling something that keeps failing.

use std::{num::NonZeroU32, time::Duration};

use serde::Deserialize;

use super::Problem;

const FAULTS: [&str; 3] = ["connect", "timeout", "broken"];

/// The table itself, or one of its `[[breaker.keys]]`. What is not set is inherited.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BreakerConfig {
    #[serde(rename = "match")]
    pattern: Option<String>,
    failures: Option<u32>,
    failure_percent: Option<Percent>,
    slow_millis: Option<NonZeroU32>,
    slow_percent: Option<Percent>,
    min_calls: Option<NonZeroU32>,
    window_seconds: Option<NonZeroU32>,
    cooldown_seconds: Option<NonZeroU32>,
    trial_calls: Option<NonZeroU32>,
    count: Option<Vec<FaultPattern>>,
    ignore: Option<Vec<FaultPattern>>,
    fallback: Option<bool>,
    keys: Vec<BreakerConfig>,
}

/// The settings of one key. A threshold of zero is off.
#[derive(Debug, Clone)]
pub struct Policy {
    pub failures: u32,
    pub failure_percent: u32,
    pub slow: Duration,
    pub slow_percent: u32,
    pub min_calls: u32,
    pub window: Duration,
    pub cooldown: Duration,
    pub trial_calls: u32,
    pub fallback: bool,
    count: Option<Vec<FaultPattern>>,
    ignore: Vec<FaultPattern>,
}

impl BreakerConfig {
    pub fn policy(&self, key: &str) -> Policy {
        let is_for_key = |rule: &&Self| rule.pattern.as_ref().is_some_and(|it| matches(it, key));
        let own = self.keys.iter().find(is_for_key).unwrap_or(self);
        let number = |pick: fn(&Self) -> Option<NonZeroU32>, default| {
            pick(own).or(pick(self)).map_or(default, NonZeroU32::get)
        };
        Policy {
            failures: own.failures.or(self.failures).unwrap_or(5),
            failure_percent: own.failure_percent.or(self.failure_percent).map_or(50, |it| it.0),
            slow: Duration::from_millis(number(|it| it.slow_millis, 3000).into()),
            slow_percent: own.slow_percent.or(self.slow_percent).map_or(0, |it| it.0),
            min_calls: number(|it| it.min_calls, 10),
            window: Duration::from_secs(number(|it| it.window_seconds, 60).into()),
            cooldown: Duration::from_secs(number(|it| it.cooldown_seconds, 30).into()),
            trial_calls: number(|it| it.trial_calls, 1),
            fallback: own.fallback.or(self.fallback).unwrap_or(false),
            count: own.count.as_ref().or(self.count.as_ref()).cloned(),
            ignore: own.ignore.as_ref().or(self.ignore.as_ref()).cloned().unwrap_or_default(),
        }
    }

    pub(super) fn check(&self) -> Result<(), Problem> {
        if self.pattern.is_some() {
            return Err(Problem::new("breaker.match", "`match` belongs in [[breaker.keys]]"));
        }
        match self.keys.iter().position(|rule| rule.pattern.is_none() || !rule.keys.is_empty()) {
            Some(index) => Err(Problem::new(
                format!("breaker.keys[{index}]"),
                "expected a `match`, such as \"webhook.*\", and no `keys` of its own",
            )),
            None => Ok(()),
        }
    }
}

impl Policy {
    /// Whether a fault of this class is a failure. Unless it is set otherwise, a 4xx is not: it
    /// shows that the other side is there, and any client could cause one.
    pub fn counts(&self, class: &str) -> bool {
        let is_in = |list: &[FaultPattern]| list.iter().any(|pattern| matches(&pattern.0, class));
        let by_default = !class.starts_with("http-4") || class == "http-408";
        !is_in(&self.ignore) && self.count.as_deref().map_or(by_default, is_in)
    }
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(try_from = "u32")]
struct Percent(u32);

impl TryFrom<u32> for Percent {
    type Error = &'static str;

    fn try_from(percent: u32) -> Result<Self, Self::Error> {
        (percent <= 100).then_some(Self(percent)).ok_or("expected 1 to 100, or 0 for off")
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
struct FaultPattern(String);

impl TryFrom<String> for FaultPattern {
    type Error = String;

    fn try_from(pattern: String) -> Result<Self, String> {
        let statuses = (300..600).map(|status| format!("http-{status}"));
        if FAULTS.map(String::from).into_iter().chain(statuses).any(|it| matches(&pattern, &it)) {
            Ok(Self(pattern))
        } else {
            Err(format!("{pattern:?} matches none of connect, timeout, broken and http-STATUS"))
        }
    }
}

/// `*` stands for any text, and `?` for one character.
fn matches(pattern: &str, text: &str) -> bool {
    let (mut wanted, mut given) = (pattern.chars(), text.chars());
    match (wanted.next(), given.next()) {
        (None, next) => next.is_none(),
        (Some('*'), next) => {
            matches(wanted.as_str(), text) || next.is_some() && matches(pattern, given.as_str())
        }
        (Some(one), Some(next)) if one == '?' || one == next => {
            matches(wanted.as_str(), given.as_str())
        }
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_matching_rule_overrides_what_it_sets() {
        let config: BreakerConfig = toml::from_str(
            "failures = 9\nmin_calls = 4\nkeys = [
                { match = 'feed.*.res?', failures = 2, count = ['http-*'], ignore = ['http-50?'] },
                { match = 'feed.*', failures = 3 },
            ]",
        )
        .unwrap();
        let [rest, socket, hook] =
            ["feed.b.rest", "feed.b.socket", "webhook.1"].map(|key| config.policy(key));
        assert_eq!([rest.failures, socket.failures, hook.failures, rest.min_calls], [2, 3, 9, 4]);
        let classes = ["timeout", "http-404", "http-408", "http-503"];
        assert_eq!(classes.map(|class| rest.counts(class)), [false, true, true, false]);
        assert_eq!(classes.map(|class| hook.counts(class)), [true, false, true, true]);
    }

    #[test]
    fn mistakes_are_named() {
        let parse = toml::from_str::<BreakerConfig>;
        assert!(parse("slow_percent = 101").unwrap_err().message().contains("1 to 100"));
        assert!(parse("count = ['5xx']").unwrap_err().message().contains("matches none of"));
        assert_eq!(parse("keys = [{}]").unwrap().check().err().unwrap().key, "breaker.keys[0]");
    }
}
