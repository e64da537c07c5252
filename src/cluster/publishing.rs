//! The path of a batch in a cluster.

use std::sync::Arc;

use wirehub_protocols::{Message, Pattern, Refusal};

use super::Cluster;
use crate::broker::{Peers, Receipt};

pub struct Publishing {
    cluster: Arc<Cluster>,
}

impl Publishing {
    pub fn new(cluster: &Arc<Cluster>) -> Self {
        Self { cluster: cluster.clone() }
    }
}

impl Peers for Publishing {
    fn admit(&self, _message: &Message) -> Result<(), Refusal> {
        Ok(())
    }

    fn publish(&self, messages: &mut Vec<Message>) -> Vec<Receipt> {
        let mut receipts = Vec::new();
        receipts.extend(self.cluster.relay.send(messages));
        receipts
    }

    fn listen(&self, pattern: &Pattern) {
        self.cluster.relay.interests.add(pattern);
    }

    fn unlisten(&self, pattern: &Pattern) {
        self.cluster.relay.interests.remove(pattern);
    }

    fn listening(&self) -> Option<Receipt> {
        self.cluster.relay.interests.confirmed()
    }
}
