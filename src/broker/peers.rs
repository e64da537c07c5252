//! The broker's seam to the other nodes of a cluster.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use wirehub_protocols::{Channel, ConnectionId, Message, Pattern, Position, Refusal};

use super::{Attach, Broker, Interest, Outbox, Published, Receipt};

/// The rest of the cluster. No call waits.
pub trait Peers: Send + Sync {
    /// Whether the cluster can keep what `message` asks to be kept.
    fn admit(&self, message: &Message) -> Result<(), Refusal>;

    /// Back-pressure from the other nodes, for a batch that is about to be published.
    fn pace(&self, messages: &[Message]) -> Option<BoxFuture<'static, ()>>;

    /// Passes a batch on. It takes out the messages that it will deliver later itself, and the
    /// broker delivers the rest on this node.
    fn publish(&self, messages: &mut Vec<Message>) -> Vec<Receipt>;

    /// Calls `attach` between two live messages of `channel`, which has history, with the backlog of a
    /// subscriber who is added then.
    fn resume(
        &self,
        channel: &Channel,
        connection: ConnectionId,
        since: Position,
        attach: Attach<'_>,
    ) -> Result<(), Refusal>;

    /// Delivers what has come from the history of one channel, and takes it out, if that has state.
    fn deliver_state(&self, messages: &mut Vec<Message>, passed_over: &[ConnectionId]);

    /// This node no longer keeps the state of `channel` up.
    fn forget(&self, channel: &Channel);

    /// This node has one more subscriber of `pattern`.
    fn listen(&self, pattern: &Pattern);

    fn unlisten(&self, pattern: &Pattern);

    /// Resolves when the other nodes send all that this one listens to, unless they do already.
    fn listening(&self) -> Option<Receipt>;
}

impl Broker {
    /// Called once, before any client connects.
    pub fn join(&self, peers: Arc<dyn Peers>) {
        _ = self.peers.set(peers);
    }

    /// Like [`Self::deliver_apart`], for messages of one channel that have come from its history.
    pub fn deliver_stored(
        &self,
        messages: &mut Vec<Message>,
        passed_over: &[ConnectionId],
    ) -> Published {
        self.peers.get().inspect(|peers| peers.deliver_state(messages, passed_over));
        if messages.is_empty() {
            return self.nothing_published();
        }
        self.deliver_apart(messages, passed_over, None)
    }

    /// What the confirmation of a subscription must wait for. See [`Peers::listening`].
    pub fn listening(&self) -> Option<Receipt> {
        self.peers.get()?.listening()
    }

    /// Moves `outbox` from the `old` interests to the `new`, here and for the other nodes.
    pub(super) fn reindex(&self, outbox: &Arc<Outbox>, old: &[Interest], new: &[Interest]) {
        self.index.replace(outbox, old, new);
        if let Some(peers) = self.peers.get() {
            new.iter().for_each(|interest| peers.listen(&interest.pattern));
            old.iter().for_each(|interest| peers.unlisten(&interest.pattern));
        }
    }
}
