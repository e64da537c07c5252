//! `[[pusher.apps]]`.

use super::Problem;

#[derive(Debug, Default, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PusherConfig {
    pub apps: Vec<toml::Table>,
}

impl PusherConfig {
    /// The app of a hub with no configuration.
    pub fn for_trying() -> Self {
        Self::default()
    }

    /// The segments under which further apps have their channels, without the last dot.
    pub fn prefixes(&self) -> Vec<String> {
        Vec::new()
    }

    pub(super) fn check(&self) -> Result<(), Problem> {
        Ok(())
    }
}
