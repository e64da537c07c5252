//! The path of a batch in a cluster.

use futures_util::future::BoxFuture;
use wirehub_protocols::{Channel, ConnectionId, Message, Pattern, Position, Refusal};

use super::Cluster;
use crate::broker::{Attach, Peers, Receipt, join_receipts};

impl Peers for Cluster {
    fn admit(&self, message: &Message) -> Result<(), Refusal> {
        self.keeping().admit(message)?;
        self.queues.admit(message)
    }

    fn pace(&self, messages: &[Message]) -> Option<BoxFuture<'static, ()>> {
        self.relay.pace.after(messages)
    }

    fn publish(&self, messages: &mut Vec<Message>) -> Vec<Receipt> {
        let _in_order = self.upstreams.note(messages);
        let mut receipts = self.keeping().take(messages);
        receipts.extend(self.pass_on(messages));
        receipts
    }

    fn resume(
        &self,
        channel: &Channel,
        connection: ConnectionId,
        since: Position,
        attach: Attach<'_>,
    ) -> Result<(), Refusal> {
        self.check()?;
        if let Some(history) = self.history.channel(channel) {
            history.resume(connection, since, attach);
        }
        Ok(())
    }

    fn deliver_state(&self, messages: &mut Vec<Message>, passed_over: &[ConnectionId]) {
        self.upstreams.deliver_stored(messages, passed_over);
    }

    fn forget(&self, channel: &Channel) {
        self.upstreams.forget(self, channel);
    }

    fn listen(&self, pattern: &Pattern) {
        self.history.listen(pattern);
        if self.relay.interests.add(pattern) {
            self.upstreams.note_interest(pattern, true);
        }
    }

    fn unlisten(&self, pattern: &Pattern) {
        self.history.unlisten(pattern);
        if self.relay.interests.remove(pattern) {
            self.upstreams.note_interest(pattern, false);
        }
    }

    fn listening(&self) -> Option<Receipt> {
        join_receipts(self.relay.interests.confirmed().into_iter().chain(self.history.listening()))
    }
}
