//! A connection's queues and session.

mod access;
mod consumers;
mod shared;

use std::{collections::BTreeMap, sync::Arc};

use foldhash::HashMap;
use wirehub_protocols::{
    Authority, Channel, Message, Pattern, Refusal,
    queues::{
        Consumer, DelayedWill, Exchange, ExchangeId, KeptSubscription, Lease, Opened, Outcome,
        Queued, Queues, SessionRequest, Tag,
    },
};

use self::consumers::{Consuming, Hold};
use super::Client;
use crate::{
    broker::{
        Broker,
        queues::{Binding, Doorbell, Kind, Name, Queue, SmallMap, records},
    },
    cluster::queues::Session,
    store::Writes,
};

/// How many replies a connection may have unsettled.
const REPLY_PREFETCH: usize = 256;

#[derive(Default)]
pub struct State {
    /// The client id that this connection holds.
    seat: Option<Name>,
    is_holding: bool,
    /// Most connections never use a queue.
    active: Option<Box<Active>>,
    /// Only in a cluster.
    shared: Option<Box<shared::State>>,
}

struct Active {
    broker: Arc<Broker>,
    doorbell: Arc<Doorbell>,
    consumers: SmallMap<u64, Consuming>,
    by_key: HashMap<Box<str>, u64>,
    /// The consumer of the lasting session's queue.
    session: Option<u64>,
    farewell: Option<Box<(u32, Option<DelayedWill>)>>,
    last_declared: Option<Arc<Queue>>,
    pending: Option<Box<Pending>>,
}

/// What takes effect with the batch.
#[derive(Default)]
struct Pending {
    /// By consumer. One that has only taken messages is here too, for its progress.
    outcomes: BTreeMap<u64, Vec<(u64, Outcome)>>,
    /// With their values as they are stored.
    exchanges: Vec<(ExchangeId, Option<Vec<u8>>)>,
    replies: Vec<(Arc<Queue>, Message)>,
}

impl State {
    /// Adds what must be stored together with the batch that is being published.
    pub(super) fn store_with_batch(&mut self, writes: &mut Writes<'_>) {
        let Some(active) = &mut self.active else { return };
        let Some(mut pending) = active.pending.take() else { return };
        if let Some(session) = active.own_session() {
            for (id, value) in pending.exchanges.drain(..) {
                records::put_exchange(session.id, id, value, writes);
            }
        }
        for (id, outcomes) in &mut pending.outcomes {
            if let Some(Consuming { hold: Hold::Own(member), .. }) = active.consumers.get(id) {
                member.queue.settle(*id, outcomes.drain(..), writes);
            }
        }
        for (queue, message) in pending.replies.drain(..) {
            active.broker.enqueue(&queue, message, writes);
        }
        // What is left is the cluster's, and follows the batch.
        active.pending = self.shared.is_some().then_some(pending);
    }

    pub(super) fn patterns(&self) -> impl Iterator<Item = &Pattern> {
        let consumers = self.active.iter().flat_map(|active| active.consumers.iter());
        consumers.filter_map(|(_, consumer)| consumer.pattern.as_ref())
    }

    /// The lasting session's queue, on a single node.
    fn session(&self) -> Option<&Arc<Queue>> {
        self.active.as_ref()?.own_session()
    }

    fn shared_session(&self) -> Option<Arc<Session>> {
        self.shared.as_ref()?.session.clone()
    }
}

impl Active {
    fn own_session(&self) -> Option<&Arc<Queue>> {
        match &self.consumers.get(&self.session?)?.hold {
            Hold::Own(member) => Some(&member.queue),
            Hold::Shared(_) => None,
        }
    }
}

impl Client {
    /// Whether the protocol has no room for deliveries, which must stay in the outbox.
    pub fn is_holding_deliveries(&self) -> bool {
        self.queues.is_holding
    }

    pub(super) fn leave_queues(&mut self) {
        let (broker, mut taps, mut farewell) = (&self.core.broker, Vec::new(), None);
        if let Some(mut active) = self.queues.active.take() {
            farewell = active.farewell.take().map(|it| *it);
            while let Some((id, consumer)) = active.consumers.pop() {
                match consumer.hold {
                    Hold::Own(member) if active.session == Some(id) => {
                        broker.close_session(member, farewell.take());
                    }
                    Hold::Own(member) => broker.queues.leave(member, &mut broker.store.writes()),
                    Hold::Shared(tap) => taps.push(*tap),
                }
            }
        }
        if let Some(name) = self.queues.seat.take() {
            broker.queues.release(&name);
        }
        self.leave_shared(taps, farewell);
    }

    fn active(&mut self) -> &mut Active {
        self.queues.active.get_or_insert_with(|| {
            Box::new(Active {
                broker: self.core.broker.clone(),
                doorbell: Doorbell::new(self.outbox.clone()),
                consumers: SmallMap::new(),
                by_key: HashMap::default(),
                session: None,
                farewell: None,
                last_declared: None,
                pending: None,
            })
        })
    }

    fn pending(&mut self) -> &mut Pending {
        self.active().pending.get_or_insert_default()
    }

    /// Makes a change after all that was asked before it, and has acknowledgements wait for it.
    fn change_queues<T>(&mut self, change: impl FnOnce(&Broker, &mut Writes<'_>) -> T) -> T {
        self.flush_batch();
        let mut writes = self.core.broker.store.writes();
        let outcome = change(&self.core.broker, &mut writes);
        let ticket = writes.ticket();
        drop(writes);
        self.await_sync(ticket);
        outcome
    }

    fn private_name(&self, kind: Kind, text: &str) -> Result<Name, Refusal> {
        Ok(kind.named(self.identity()?.subject.as_deref(), text))
    }
}

impl Queues for Client {
    fn declare_queue(&mut self, message: &Message) -> Result<(), Refusal> {
        let channel = &message.channel;
        if let Some(queues) = self.shared_queues() {
            return self.declare_shared(&queues, channel);
        }
        let known = self.active().last_declared.take();
        let known = known.filter(|it| *it.name.text == *channel.as_str() && !it.is_deleted());
        let queue = match known {
            Some(queue) => queue,
            None => {
                self.core.access.check_publish(self.identity()?, Authority::Grant, channel)?;
                let name = Kind::Work.named(None, channel.as_str());
                // Finding it flushes no batch, which keeps a transaction's messages in one commit.
                match self.core.broker.queues.find(&name) {
                    Some(queue) => queue,
                    None => {
                        let binding = access::exact(channel, self.core.broker.resolve(channel)?);
                        self.change_queues(|broker, writes| {
                            broker.queues.declare(&name, binding, writes)
                        })?
                    }
                }
            }
        };
        queue.note_sender();
        self.active().last_declared = Some(queue);
        Ok(())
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
        } else if let Some(session) = self.queues.session().map(|queue| queue.name.clone()) {
            self.change_queues(|broker, writes| {
                broker.queues.bind(&session, key, membership, writes)
            })
        } else {
            Ok(())
        };
        bound.inspect_err(|_| _ = self.remove_consumer(key))
    }

    fn cancel(&mut self, key: &str) -> bool {
        let had_consumer = self.remove_consumer(key);
        if let Some(session) = self.queues.shared_session().filter(|it| it.binding(key).is_some()) {
            return self.bind_shared(&session, key, None).is_ok();
        }
        let session = self.queues.session().map(|queue| queue.name.clone());
        let is_bound = |name: &Name| self.core.broker.queues.binding(name, key).is_some();
        let Some(session) = session.filter(is_bound) else { return had_consumer };
        self.change_queues(|broker, writes| broker.queues.unbind(&session, key, writes));
        true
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
        if let Some(queues) = self.shared_queues() {
            return self.open_shared_session(&queues, name, &request);
        }
        let broker = &self.core.broker;
        if !broker.queues.claim(&name, &self.outbox) {
            return Ok(None);
        }
        let name = self.queues.seat.get_or_insert(name);
        let Some(session) = broker.open_session(name, &request, &self.outbox)? else {
            return Ok(None);
        };
        self.await_sync(session.ticket);
        if let Some((member, doorbell)) = session.lasting {
            let active = self.active();
            (active.doorbell, active.session) = (doorbell, Some(member.id));
            active.consumers.insert(member.id, Consuming::new(Hold::Own(member)));
        }
        Ok(Some(session.opened))
    }

    fn keep_subscription(&mut self, subscription: KeptSubscription<'_>) -> Result<(), Refusal> {
        let KeptSubscription { key, pattern, qos, no_local, tag, has_backlog } = subscription;
        let binding = Binding { qos, no_local, tag, ..self.plan_binding(&pattern)? };
        if let Some(session) = self.queues.shared_session() {
            return self.keep_shared(session, key, binding, has_backlog);
        }
        let Some(session) = self.queues.session().cloned() else { return Ok(()) };
        self.core.broker.store.check()?;
        let first_offset = self.change_queues(|broker, writes| {
            broker.keep_subscription(&session, key, binding, has_backlog, writes)
        })?;
        self.subscriptions.queued_from = first_offset.map(|offset| Arc::new(offset.into()));
        Ok(())
    }

    fn kept_subscriptions(&self) -> Result<Vec<(Box<str>, Tag)>, Refusal> {
        let subject = &self.identity()?.subject;
        if self.queues.seat.as_ref().is_some_and(|seat| seat.owner != *subject) {
            return Err(Refusal::Forbidden("go on with a session as someone else".into()));
        }
        if let Some(session) = self.queues.shared_session() {
            return Ok(session.bindings());
        }
        if let Some(session) = self.queues.session() {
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
