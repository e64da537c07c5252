//! Feeds.

use std::sync::Arc;

use crate::{broker::Broker, config::feeds::FeedConfig};

pub fn start(_configs: &[FeedConfig], _broker: &Arc<Broker>) -> anyhow::Result<()> {
    Ok(())
}

pub fn check(_configs: &[FeedConfig]) -> anyhow::Result<()> {
    Ok(())
}
