//! The path of a batch in a cluster.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use wirehub_protocols::{Channel, ConnectionId, Message, Pattern, Position, Refusal};

use super::{Cluster, Keeping};
use crate::broker::{Attach, Peers, Receipt};

pub struct Publishing {
    cluster: Arc<Cluster>,
    keeping: Arc<Keeping>,
}

impl Publishing {
    pub fn new(cluster: &Arc<Cluster>, keeping: Arc<Keeping>) -> Self {
        Self { cluster: cluster.clone(), keeping }
    }
}

impl Peers for Publishing {
    fn admit(&self, message: &Message) -> Result<(), Refusal> {
        self.keeping.admit(message)?;
        self.cluster.queues.admit(message)
    }

    fn pace(&self, messages: &[Message]) -> Option<BoxFuture<'static, ()>> {
        self.cluster.relay.pace.after(messages)
    }

    fn publish(&self, messages: &mut Vec<Message>) -> Vec<Receipt> {
        let _in_order = self.cluster.upstreams.note(messages);
        let mut receipts = self.keeping.take(messages);
        receipts.extend(self.cluster.pass_on(messages));
        receipts
    }

    fn resume(
        &self,
        channel: &Channel,
        connection: ConnectionId,
        since: Position,
        attach: Attach<'_>,
    ) -> Result<(), Refusal> {
        self.cluster.check()?;
        if let Some(history) = self.cluster.history.channel(channel) {
            history.resume(connection, since, attach);
        }
        Ok(())
    }

    fn deliver_state(&self, messages: &mut Vec<Message>, passed_over: &[ConnectionId]) {
        self.cluster.upstreams.deliver_stored(messages, passed_over);
    }

    fn forget(&self, channel: &Channel) {
        self.cluster.upstreams.forget(&self.cluster, channel);
    }

    fn listen(&self, pattern: &Pattern) {
        self.cluster.history.listen(pattern);
        if self.cluster.relay.interests.add(pattern) {
            self.cluster.upstreams.note_interest(pattern, true);
        }
    }

    fn unlisten(&self, pattern: &Pattern) {
        self.cluster.history.unlisten(pattern);
        if self.cluster.relay.interests.remove(pattern) {
            self.cluster.upstreams.note_interest(pattern, false);
        }
    }

    fn listening(&self) -> Option<Receipt> {
        match (self.cluster.relay.interests.confirmed(), self.cluster.history.listening()) {
            (Some(relay), Some(history)) => {
                Some(Box::pin(async { relay.await.and(history.await) }))
            }
            (relay, history) => relay.or(history),
        }
    }
}
