//! The attributes of a channel that a request's `info` asks for.

use serde_json::{Map, Value, json};

use super::Failure;
use crate::{
    Message,
    presence::Occupancy,
    pusher::{
        App,
        names::{self, Kind},
    },
};

/// A choice of attributes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Info {
    user_count: bool,
    subscription_count: bool,
    cache: bool,
}

impl Info {
    /// The chosen counts.
    pub fn counts(self, occupancy: Occupancy) -> Map<String, Value> {
        [
            (self.user_count, "user_count", occupancy.members),
            (self.subscription_count, "subscription_count", occupancy.connections),
        ]
        .into_iter()
        .filter(|(chosen, ..)| *chosen)
        .map(|(_, name, count)| (name.into(), count.into()))
        .collect()
    }

    /// The answer about one channel, whose retained value is `cached`.
    pub fn describe(
        self,
        occupancy: Occupancy,
        cached: Option<&Message>,
        unix_millis: u64,
    ) -> Value {
        let mut attributes = self.counts(occupancy);
        attributes.insert("occupied".into(), (occupancy.connections > 0).into());
        if self.cache {
            let cache = cached.filter(|message| !message.is_expired(unix_millis)).map(|message| {
                let ttl = message.extras().expires_at.map(|at| (at - unix_millis).div_ceil(1000));
                json!({ "data": String::from_utf8_lossy(&message.payload), "ttl": ttl })
            });
            attributes.insert("cache".into(), cache.into());
        }
        attributes.into()
    }

    /// A trigger leaves out what does not apply to a channel.
    pub(super) fn for_trigger(list: &str, name: &str, app: &App) -> Result<Self, Failure> {
        let asked = Self::parse(list)?;
        Ok(Self {
            user_count: asked.user_count && Kind::of(name) == Kind::Presence,
            subscription_count: asked.subscription_count && app.settings().subscription_count,
            cache: false,
        })
    }

    /// A query refuses what does not apply.
    pub(super) fn for_channel(list: Option<&str>, name: &str, app: &App) -> Result<Self, Failure> {
        let asked = Self::parse(list.unwrap_or_default())?;
        let cause = if asked.user_count && Kind::of(name) != Kind::Presence {
            "user_count is only for channels that start with presence-"
        } else if asked.subscription_count && !app.settings().subscription_count {
            "subscription_count needs the app's subscription_count setting"
        } else if asked.cache && !names::is_cache(name) {
            "cache is only for cache channels"
        } else {
            return Ok(asked);
        };
        Err(Failure::new(400, cause))
    }

    pub(super) fn for_list(list: Option<&str>, prefix: &str, app: &App) -> Result<Self, Failure> {
        match Self::for_channel(list, prefix, app)? {
            Self { cache: true, .. } => Err(Failure::new(400, "cache is only for one channel")),
            asked => Ok(asked),
        }
    }

    fn parse(list: &str) -> Result<Self, Failure> {
        let mut info = Self::default();
        for attribute in list.split(',').map(str::trim) {
            match attribute {
                "user_count" => info.user_count = true,
                "subscription_count" => info.subscription_count = true,
                "cache" => info.cache = true,
                "" => {}
                other => return Err(Failure::new(400, format!("info has no attribute {other:?}"))),
            }
        }
        Ok(info)
    }
}
