//! The rules of a configuration that only a venue or a kind of bridge knows.

use std::path::Path;

use crate::{
    bridges,
    config::{Config, ConfigError, Override, Problem, check_each, feeds::FeedConfig},
    feeds,
};

/// [`Config::load`], for a command that runs or checks the feeds and bridges.
pub fn load_config(file: Option<&Path>, flags: Vec<Override>) -> Result<Config, ConfigError> {
    Config::load_with(file, flags, |config| {
        check_each("feeds", &config.feeds, check_pins)?;
        check_each("bridges", &config.bridges, bridges::check)
    })
}

fn check_pins(feed: &FeedConfig) -> Result<(), Problem> {
    feed.pin.iter().try_for_each(|channel| {
        let refused = |cause| Problem::new("", format!("`pin` has {channel:?}: {cause}"));
        feeds::route(&feed.origin, channel).map(drop).map_err(refused)
    })
}
