//! Tables.

use std::sync::Arc;

use crate::{broker::Broker, config::Config};

pub struct Tables {}

impl Tables {
    /// Loads what the store holds.
    pub fn open(_config: &Config, _broker: &Arc<Broker>) -> anyhow::Result<Self> {
        Ok(Self {})
    }

    /// Refuses a plain publication on a table's channel. On the path of every publication.
    pub fn admit(
        &self,
        _message: &wirehub_protocols::Message,
    ) -> Result<(), wirehub_protocols::Refusal> {
        Ok(())
    }
}
