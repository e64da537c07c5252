//! Plain messages between nodes, by core NATS, which routes each to the nodes that subscribe to it.
//!
//! A node numbers all that it sends, and sends a beat four times a second. A receiver that misses a
//! beat, or hears of trouble at either end, asks for an audit: the last number on each channel. It
//! then tells the subscribers of just those channels where something is missing.

pub(super) mod frame;
mod inbound;
mod interests;
mod outbound;
mod pace;
mod trail;

use std::sync::{Arc, OnceLock};

use interests::Interests;
use outbound::Outbound;
use pace::Pace;
use wirehub_protocols::{Channel, Message};

use super::{Calls, Nats, NodeId, upstreams::Deputies};
use crate::{
    broker::{Broker, Receipt},
    config::Limits,
};

pub struct Relay {
    pub interests: Arc<Interests>,
    pub pace: Pace,
    outbound: Arc<Outbound>,
    nats: Arc<Nats>,
    calls: Arc<Calls>,
    stored: OnceLock<Arc<dyn Stored>>,
    /// The other nodes have delivered the runs up to this. Its lock lets one round serve all who wait.
    settled: tokio::sync::Mutex<u64>,
}

/// Hears the copies that a stream republishes on [`Relay::subject`], in no particular order.
pub trait Stored: Send + Sync {
    fn hear(&self, copies: &[async_nats::Message]);
}

impl Relay {
    pub(super) fn start(
        nats: &Arc<Nats>,
        calls: &Arc<Calls>,
        broker: &Arc<Broker>,
        upstreams: &Arc<Deputies>,
        id: NodeId,
        limits: &Limits,
    ) -> Arc<Self> {
        let outbound = Outbound::start(nats, id);
        let auditor = outbound.clone();
        calls.answer("audit", move |asker, since| {
            auditor.send_audit(asker, since);
            std::future::ready(Ok(()))
        });
        let (interests, subscriptions) = Interests::start(nats, calls, id);
        let relay = Arc::new(Self {
            nats: nats.clone(),
            calls: calls.clone(),
            stored: OnceLock::new(),
            settled: Default::default(),
            pace: Pace::start(calls, broker, limits),
            interests,
            outbound,
        });
        nats.spawn(inbound::run(
            nats.clone(),
            calls.clone(),
            broker.clone(),
            upstreams.clone(),
            relay.clone(),
            subscriptions,
        ));
        relay
    }

    /// Queues `messages` for the other nodes. The receipt never fails: if they cannot be sent, their
    /// subscribers are told of the gap. With `is_queued`, the publisher also waits for JetStream to
    /// have the queues' copies.
    pub fn send(&self, messages: &[Message], is_queued: bool) -> Option<Receipt> {
        self.outbound.send(messages, is_queued)
    }

    /// Waits until the other nodes have delivered what has been sent on `channel`, so that what goes
    /// another way cannot overtake it.
    pub async fn settle(&self, channel: &Channel) {
        let Some(last) = self.outbound.last_run(channel) else { return };
        let mut settled = self.settled.lock().await;
        if *settled < last {
            let number = self.outbound.last_number();
            self.outbound.flushed().await;
            self.calls.ask_others::<()>("ping", &()).await;
            *settled = number;
        }
    }

    /// Reaches the nodes that have a subscriber of the channel whose subject is `rest`.
    pub fn subject(&self, rest: &str) -> String {
        self.nats.subject(format_args!("message.{rest}"))
    }

    pub fn pass_stored_to(&self, hearer: Arc<dyn Stored>) {
        _ = self.stored.set(hearer);
    }

    pub(super) async fn flush(&self) {
        self.outbound.flushed().await;
    }
}
