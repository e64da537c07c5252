//! The settings of one feed or bridge.

use std::{fmt, sync::Arc};

use anyhow::Context;

use crate::{
    bridges::{self, Buffer},
    config::{
        Config,
        bridges::BridgeConfig,
        feeds::{FeedConfig, Origin},
    },
    core::Core,
    feeds,
    upstream::plan::Plan,
};

#[derive(PartialEq)]
pub enum Spec {
    Feed(FeedConfig),
    Bridge(Box<BridgeConfig>),
}

impl Spec {
    /// Feeds first, since a bridge may send their channels on.
    pub fn all(config: &Config) -> impl Iterator<Item = Self> {
        let bridges = config.bridges.iter().map(|bridge| Self::Bridge(Box::new(bridge.clone())));
        config.feeds.iter().cloned().map(Self::Feed).chain(bridges)
    }

    pub fn name(&self) -> &str {
        match self {
            Self::Feed(feed) => &feed.name,
            Self::Bridge(bridge) => &bridge.name,
        }
    }

    pub fn role(&self) -> &'static str {
        match self {
            Self::Feed(_) => "feed",
            Self::Bridge(_) => "bridge",
        }
    }

    pub fn kind(&self) -> &str {
        match self {
            Self::Feed(feed) => match &feed.origin {
                Origin::Demo => "demo",
                Origin::Live(venue, _) | Origin::Replay(venue, _) => venue.name(),
            },
            Self::Bridge(bridge) => &bridge.kind,
        }
    }

    /// Feeds that share a rate budget share a lease, and so run on one node.
    pub fn lease_name(&self) -> String {
        match self {
            Self::Feed(feed) if let Some(venue) = feeds::budget_name(feed) => {
                format!("venue {venue}")
            }
            _ => format!("{} {}", self.role(), self.name()),
        }
    }

    /// With a bridge's buffer.
    pub fn plan(&self, core: &Arc<Core>) -> anyhow::Result<(Plan, Option<Arc<Buffer>>)> {
        let plan = match self {
            Self::Feed(feed) => feeds::plan(core, feed).map(|plan| (plan, None)),
            Self::Bridge(bridge) => {
                bridges::plan(core, bridge).map(|(plan, buffer)| (plan, Some(buffer)))
            }
        };
        plan.with_context(|| self.to_string())
    }
}

impl fmt::Display for Spec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} `{}`", self.role(), self.name())
    }
}
