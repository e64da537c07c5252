//! Plain messages between nodes, by core NATS, which routes each to the nodes that subscribe to it.
//!
//! A node numbers all that it sends, and sends a beat four times a second. A receiver that misses a
//! beat, or hears of trouble at either end, asks for an audit: the last number on each channel. It
//! then tells the subscribers of just those channels where something is missing.

mod frame;
mod inbound;
mod interests;
mod outbound;
mod trail;

use std::sync::Arc;

use interests::Interests;
use outbound::Outbound;
use wirehub_protocols::Message;

use super::{Calls, Nats, NodeId};
use crate::broker::{Broker, Receipt};

pub struct Relay {
    pub interests: Arc<Interests>,
    outbound: Arc<Outbound>,
}

impl Relay {
    pub(super) fn start(
        nats: &Arc<Nats>,
        calls: &Arc<Calls>,
        broker: &Arc<Broker>,
        id: NodeId,
    ) -> Arc<Self> {
        let outbound = Outbound::start(nats, id);
        let auditor = outbound.clone();
        calls.answer("audit", move |asker, since| {
            auditor.send_audit(asker, since);
            std::future::ready(Ok(()))
        });
        let (interests, subscriptions) = Interests::start(nats, calls, id);
        let relay = Arc::new(Self { interests, outbound });
        nats.spawn(inbound::run(
            nats.clone(),
            calls.clone(),
            broker.clone(),
            relay.clone(),
            subscriptions,
        ));
        relay
    }

    /// Queues `messages` for the other nodes. The receipt never fails: if they cannot be sent, their
    /// subscribers are told of the gap.
    pub fn send(&self, messages: &[Message]) -> Option<Receipt> {
        self.outbound.send(messages)
    }

    pub(super) async fn flush(&self) {
        self.outbound.flushed().await;
    }
}
