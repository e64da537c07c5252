//! What a protocol asks of queues and of its session.

use wirehub_protocols::{
    Channel, Message, Refusal,
    queues::{
        Consumer, DelayedWill, Exchange, ExchangeId, KeptSubscription, Lease, Opened, Outcome,
        Queued, Queues, SessionRequest, Tag,
    },
};

use super::access;
use crate::{
    broker::queues::{Binding, Kind, records},
    client::Client,
};

/// How many replies a connection may have unsettled.
const REPLY_PREFETCH: usize = 256;

impl Queues for Client {
    fn declare_queue(&mut self, message: &Message) -> Result<(), Refusal> {
        match self.shared_queues() {
            Some(queues) => self.declare_shared(&queues, &message.channel),
            None => self.declare_own(&message.channel),
        }
    }

    fn consume(&mut self, consumer: Consumer<'_>) -> Result<(), Refusal> {
        let Consumer { key, source, tag, prefetch } = consumer;
        let pattern = access::pattern_of(&source);
        let (name, binding, want) = self.plan_source(source)?;
        let consumer = self.add_consumer(key, &name, Some(binding), tag, prefetch)?;
        (consumer.want, consumer.pattern) = (want, Some(pattern));
        let membership = Binding { tag, group: Some(name), ..Binding::new([].into(), None) };
        let bound = if let Some(session) = self.queues.shared_session() {
            self.bind_shared(&session, key, Some(membership))
        } else {
            self.bind_own(key, membership)
        };
        bound.inspect_err(|_| _ = self.remove_consumer(key))
    }

    fn cancel(&mut self, key: &str) -> bool {
        let had_consumer = self.remove_consumer(key);
        if let Some(session) = self.queues.shared_session().filter(|it| it.binding(key).is_some()) {
            return self.bind_shared(&session, key, None).is_ok();
        }
        self.unbind_own(key) || had_consumer
    }

    fn delete_durable(&mut self, name: &str) -> Result<(), Refusal> {
        let name = self.private_name(Kind::Durable, name)?;
        if let Some(queues) = self.shared_queues() {
            self.flush_batch();
            self.await_receipt(queues.delete(&name)?);
            return Ok(());
        }
        self.change_queues(|broker, writes| broker.queues.delete(&name, writes))
    }

    fn open_replies(&mut self, key: &str, tag: Tag) -> Result<Box<str>, Refusal> {
        let mut address = format!("{:032x}", rand::random::<u128>());
        if let Some(cluster) = &self.core.cluster {
            address = cluster.queues.reply_address(&address);
        }
        let name = Kind::Replies.named(None, &address);
        self.add_consumer(key, &name, None, tag, REPLY_PREFETCH)?;
        Ok(name.text.clone())
    }

    fn reply(&mut self, address: &str, message: Message) {
        if let Some(node) = self.core.cluster.as_ref().and_then(|it| it.queues.reply_node(address))
        {
            return self.reply_elsewhere(node, message);
        }
        match self.core.broker.queues.find(&Kind::Replies.named(None, address)) {
            Some(queue) => self.pending().replies.push((queue, message)),
            None => tracing::debug!(id = %self.outbox.id, "a reply came after its asker had left"),
        }
    }

    fn take_queued(&mut self, limit: usize) -> Vec<Queued> {
        self.take_from_consumers(limit)
    }

    fn poll_queues(&mut self) {
        self.queues.active.iter().for_each(|active| active.doorbell.remind());
    }

    fn defer_queues(&mut self) {
        self.queues.active.iter().for_each(|active| active.doorbell.defer());
    }

    fn hold_deliveries(&mut self, is_held: bool) {
        self.queues.is_holding = is_held;
    }

    fn settle(&mut self, lease: Lease, outcome: Outcome) {
        let outcomes = self.pending().outcomes.entry(lease.consumer).or_default();
        outcomes.push((lease.sequence, outcome));
    }

    fn open_session(&mut self, request: SessionRequest<'_>) -> Result<Option<Opened>, Refusal> {
        let name = self.private_name(Kind::Session, request.client_id)?;
        match self.shared_queues() {
            Some(queues) => self.open_shared_session(&queues, name, &request),
            None => self.open_own_session(name, &request),
        }
    }

    fn keep_subscription(&mut self, subscription: KeptSubscription<'_>) -> Result<(), Refusal> {
        let KeptSubscription { key, pattern, qos, no_local, tag, has_backlog } = subscription;
        let binding = Binding { qos, no_local, tag, ..self.plan_binding(&pattern)? };
        match self.queues.shared_session() {
            Some(session) => self.keep_shared(session, key, binding, has_backlog),
            None => self.keep_own(key, binding, has_backlog),
        }
    }

    fn kept_subscriptions(&self) -> Result<Vec<(Box<str>, Tag)>, Refusal> {
        let subject = &self.identity()?.subject;
        if self.queues.seat.as_ref().is_some_and(|seat| seat.owner != *subject) {
            return Err(Refusal::Forbidden("go on with a session as someone else".into()));
        }
        if let Some(session) = self.queues.shared_session() {
            return Ok(session.bindings());
        }
        if let Some(session) = self.queues.own_session() {
            return Ok(self.core.broker.queues.bindings(&session.name));
        }
        let tagged = self.queues.active.iter().flat_map(|active| {
            let tag_of = |id| Some(active.consumers.get(id)?.tag.as_ref()?[0]);
            active.by_key.iter().filter_map(move |(key, id)| Some((key.clone(), tag_of(id)?)))
        });
        Ok(tagged.collect())
    }

    fn may_hear(&self, channel: &Channel) -> bool {
        self.allowed_spelling(channel).is_ok() && self.has_consent_for(channel)
    }

    fn save_exchange(&mut self, id: ExchangeId, exchange: Option<&Exchange>) {
        if self.queues.active.as_ref().is_some_and(|active| active.session.is_some()) {
            self.pending().exchanges.push((id, exchange.map(records::exchange_value)));
        }
    }

    fn close_session(&mut self, expiry_seconds: u32, will: Option<DelayedWill>) {
        self.active().farewell = Some(Box::new((expiry_seconds, will)));
    }
}
