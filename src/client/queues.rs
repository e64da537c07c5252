//! A connection's queues and session.

use wirehub_protocols::queues::Queues;

use super::Client;
use crate::store::Writes;

#[derive(Default)]
pub struct State {}

impl State {
    /// Adds what must be stored together with the batch that is being published.
    pub(super) fn store_with_batch(&mut self, _writes: &mut Writes<'_>) {}
}

impl Client {
    pub(super) fn leave_queues(&mut self) {}
}

impl Queues for Client {}
