//! Queues.

use std::sync::Arc;

use wirehub_protocols::{Message, Refusal};

use super::Broker;
use crate::{
    config::queues::QueuesConfig,
    store::{Store, Writes},
};

pub struct Queues {}

impl Queues {
    /// Loads what the store holds.
    pub fn open(_config: &QueuesConfig, _store: &Arc<Store>) -> anyhow::Result<Self> {
        Ok(Self {})
    }

    /// Whether every queue that would take `message` has room. On the path of every publication.
    pub(super) fn admit(&self, _message: &Message, _broker: &Broker) -> Result<(), Refusal> {
        Ok(())
    }

    /// Gives a batch, whose ids are set, to the queues that want it. On the path of every publication.
    pub(super) fn route(&self, _messages: &[Message], _broker: &Broker, _writes: &mut Writes<'_>) {}
}

/// Starts the timers. Called once, inside the runtime, before any client connects.
pub fn start(_broker: &Arc<Broker>) {}
