//! The hub as one connection sees it: a protocol's requests, checked by access and carried out by
//! the broker.

mod allowance;
mod calls;
mod deliveries;
mod presence;
mod queues;
mod standing;
mod subscriptions;
mod tables;
mod waiting;
mod wire;

use std::{net::SocketAddr, sync::Arc, time::Instant};

use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture};
use subscriptions::Subscriptions;
pub use waiting::Answer;
use waiting::Question;
pub use wire::Wire;
use wirehub_protocols::{
    Authority, Channel, ConnectionId, Credentials, FrameKind, Framing, Hub, Message, Pattern,
    Refusal, Subscription,
};

use crate::{
    access::Identity,
    admin::Marks,
    broker::{Outbox, Published, Receipt, join_receipts},
    clock,
    core::Core,
    store::Ticket,
    telemetry::ProtocolName,
};

pub struct Client {
    pub core: Arc<Core>,
    pub outbox: Arc<Outbox>,
    pub wire: Wire,
    pub arrival: Arrival,
    /// Like its outbox's limit, this stays as it was when the connection opened.
    max_message_bytes: usize,
    allowance: allowance::Allowance,
    subscriptions: Subscriptions,
    /// Published but not yet fanned out: all that one read gives goes together.
    batch: Vec<Message>,
    /// The last batch that calls for a pause.
    congested: Option<Box<Published>>,
    /// Covers what this connection has caused to be stored, and an acknowledgement must wait for.
    stored: Ticket,
    has_acknowledged: bool,
    /// What the cluster must confirm before anything more is read or written.
    receipts: Vec<Receipt>,
    waiting: waiting::State,
    calls: calls::State,
    presence: presence::State,
    queues: queues::State,
}

/// Who has connected, and how.
pub struct Arrival {
    pub protocol: ProtocolName,
    pub peer: SocketAddr,
    /// `None` until a protocol that has a login of its own has been through it.
    pub identity: Option<Arc<Identity>>,
}

impl Client {
    pub fn new(core: Arc<Core>, arrival: Arrival, framing: Framing) -> Self {
        let limits = core.limits();
        let outbox = Outbox::new(ConnectionId(rand::random()), limits.outbox_bytes.get());
        outbox.mark(Marks::of(&arrival).to_word());
        core.connections.insert(outbox.id, outbox.clone());
        core.metrics.count_open(arrival.protocol);
        Self {
            allowance: allowance::Allowance::new(&core, &arrival),
            core,
            outbox,
            wire: Wire::new(framing),
            arrival,
            max_message_bytes: limits.message_bytes.get(),
            subscriptions: Subscriptions::default(),
            batch: Vec::new(),
            congested: None,
            stored: Ticket::default(),
            has_acknowledged: false,
            receipts: Vec::new(),
            waiting: Default::default(),
            calls: Default::default(),
            presence: Default::default(),
            queues: Default::default(),
        }
    }

    pub fn identity(&self) -> Result<&Arc<Identity>, Refusal> {
        self.arrival.identity.as_ref().ok_or(Refusal::NoCredentials)
    }

    /// Takes on a fresh token, whose grant must still allow every subscription.
    fn renew(&mut self, identity: Arc<Identity>) -> Result<(), Refusal> {
        self.reseat(&identity)?;
        let old = self.arrival.identity.replace(identity.clone());
        self.outbox.mark(Marks::of(&self.arrival).to_word());
        if old.is_some_and(|old| old.grant != identity.grant) {
            self.regrant_subscriptions().and_then(|()| self.check_served())
        } else {
            Ok(())
        }
    }

    pub fn batch_len(&self) -> usize {
        self.batch.len()
    }

    /// Fans out what has been published since the last time.
    pub fn flush_batch(&mut self) {
        let broker = &self.core.broker;
        let mut writes = broker.store.writes();
        self.queues.store_with_batch(&mut writes);
        self.stored = self.stored.max(writes.ticket());
        if !self.batch.is_empty() {
            let mut published = broker.publish_with(&mut std::mem::take(&mut self.batch), writes);
            self.receipts.extend(published.take_receipts());
            self.stored = self.stored.max(published.ticket());
            if !published.is_clear() {
                self.congested = Some(Box::new(published));
            }
        } else {
            drop(writes);
        }
        self.settle_shared();
    }

    /// Makes acknowledgements wait for a change that was stored apart from the batch.
    pub fn await_sync(&mut self, ticket: Ticket) {
        self.stored = self.stored.max(ticket);
    }

    /// Holds back all that is not yet written until `receipt` resolves. A failure ends the connection.
    pub fn await_receipt(&mut self, receipt: Receipt) {
        self.receipts.push(receipt);
    }

    /// Fans the batch out, and returns what must finish before the wire may be written.
    pub fn settle(&mut self) -> Option<Receipt> {
        self.allowance.end_promises();
        self.flush_batch();
        let store = &self.core.broker.store;
        if std::mem::take(&mut self.has_acknowledged) && !store.is_synced(self.stored) {
            self.receipts.push(store.synced(self.stored).boxed());
        }
        join_receipts(std::mem::take(&mut self.receipts))
    }

    /// Back-pressure: what must finish before more is read.
    pub fn take_pause(&mut self) -> Option<BoxFuture<'static, ()>> {
        Some(Box::pin(self.congested.take()?.eased()))
    }

    /// Gives up everything that the connection holds in the broker. It may be called again.
    pub fn depart(&mut self) {
        self.flush_batch();
        self.leave_calls();
        self.leave_presence();
        self.leave_queues();
        self.remove_all_subscriptions();
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.leave_seat();
        self.depart();
        self.core.connections.remove(&self.outbox.id);
        self.core.admin.errands.cancel(self.outbox.id);
        self.core.metrics.count_close(self.arrival.protocol);
    }
}

impl Hub for Client {
    fn now(&self) -> Instant {
        Instant::now()
    }

    fn unix_millis(&self) -> u64 {
        clock::unix_millis()
    }

    fn connection(&self) -> ConnectionId {
        self.outbox.id
    }

    fn max_message_bytes(&self) -> usize {
        self.max_message_bytes
    }

    fn send(&mut self, kind: FrameKind, frame: &[u8]) {
        self.wire.send(kind, frame);
    }

    fn acknowledge(&mut self, kind: FrameKind, frame: &[u8]) {
        self.has_acknowledged = true;
        self.send(kind, frame);
    }

    fn authenticate(&mut self, credentials: Credentials) {
        self.ask(Question::Login(credentials));
    }

    fn refresh(&mut self, token: Bytes) {
        self.ask(Question::Refresh(token));
    }

    fn must_wait(&mut self, wanted: &[Pattern]) -> bool {
        self.ask_to_listen(wanted)
    }

    fn subscribe(&mut self, subscription: Subscription<'_>) -> Result<usize, Refusal> {
        self.flush_batch();
        let replayed = self.add_subscription(subscription)?;
        self.receipts.extend(self.core.broker.listening());
        Ok(replayed)
    }

    fn unsubscribe(&mut self, key: &str) -> bool {
        self.flush_batch();
        self.remove_subscription(key)
    }

    fn is_subscribed(&self, key: &str) -> bool {
        self.subscriptions.contains(key)
    }

    fn subscription_keys(&self) -> Vec<Box<str>> {
        self.subscriptions.keys()
    }

    fn active_channels(&self, pattern: &Pattern, limit: usize) -> Vec<Channel> {
        self.core.broker.active_channels(pattern, limit)
    }

    fn may_publish(&self, message: &Message) -> Result<(), Refusal> {
        self.core.admit(self.identity()?, Authority::Grant, message)?;
        self.promise_publication()
    }

    fn publish_by(&mut self, authority: Authority, mut message: Message) -> Result<(), Refusal> {
        self.core.admit(self.identity()?, authority, &message)?;
        self.count_publications(1, message.qos)?;
        message.origin = Some(self.outbox.id);
        self.batch.push(message);
        Ok(())
    }
}
