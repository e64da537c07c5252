//! A reply queue ends with its connection, so it stays on that node, which its address names.

use std::sync::Arc;

use base64::{Engine, prelude::BASE64_STANDARD};
use futures_util::future::Shared;
use wirehub_protocols::{Message, Refusal};

use super::{Queues, lane::promise};
use crate::{
    broker::{Receipt, queues::Kind},
    cluster::{NodeId, log::WRITE_PATIENCE, unavailable},
    store::record::{Fields, Reader},
};

const TOPIC: &str = "reply";

impl Queues {
    /// Makes a reply queue's `secret` its address in the cluster.
    pub fn reply_address(&self, secret: &str) -> String {
        format!("{}_{secret}", self.id)
    }

    /// The node of the reply queue at `address`, if that is another.
    pub fn reply_node(&self, address: &str) -> Option<NodeId> {
        let node = NodeId(u64::from_str_radix(address.split_once('_')?.0, 16).ok()?);
        (node != self.id).then_some(node)
    }

    /// Sends replies, whose channels are their addresses, in order.
    pub fn send_replies(
        self: &Arc<Self>,
        after: Shared<Receipt>,
        replies: Vec<(NodeId, Message)>,
    ) -> Receipt {
        let (queues, (sent, receipt)) = (self.clone(), promise());
        self.workers.spawn(async move {
            let sending = async {
                after.await?;
                for (node, message) in replies {
                    queues.send_reply(node, &message).await?;
                }
                Ok(())
            };
            _ = sent.send(sending.await);
        });
        receipt
    }

    pub(super) fn answer_replies(&self) {
        let broker = self.broker.clone();
        self.calls.answer(TOPIC, move |_, text: String| {
            let bytes = BASE64_STANDARD.decode(text).map_err(unavailable);
            let message = bytes.and_then(|it| {
                Reader::value(&it).and_then(|mut it| it.message()).map_err(unavailable)
            });
            std::future::ready(message.map(|message| {
                let name = Kind::Replies.named(None, message.channel.as_str());
                if let Some(queue) = broker.queues.find(&name) {
                    broker.enqueue(&queue, message, &mut broker.store.writes());
                }
            }))
        });
    }

    async fn send_reply(&self, node: NodeId, message: &Message) -> Result<(), Refusal> {
        let text = BASE64_STANDARD.encode(Fields::value().message(message).done());
        match self.calls.ask::<()>(node, TOPIC, &text, WRITE_PATIENCE).await {
            // The asker has gone with its node, which is no fault of whoever answers.
            Err(Refusal::Unavailable(cause)) if self.nats.is_connected() => {
                tracing::info!(?cause, "a reply did not reach its asker's node");
                Ok(())
            }
            outcome => outcome,
        }
    }
}
