//! A connection's queues and session.

mod access;
mod consumers;

use std::{collections::BTreeMap, sync::Arc};

use foldhash::HashMap;
use wirehub_protocols::{
    Authority, Channel, Message, Pattern, Refusal,
    queues::{
        Consumer, DelayedWill, Exchange, ExchangeId, KeptSubscription, Lease, Opened, Outcome,
        Queued, Queues, SessionRequest, Tag,
    },
};

use self::consumers::Consuming;
use super::Client;
use crate::{
    broker::{
        Broker,
        queues::{Binding, Doorbell, ExchangeChange, Kind, Name, Queue, SmallMap},
    },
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
    exchanges: Vec<ExchangeChange>,
    replies: Vec<(Arc<Queue>, Message)>,
}

impl State {
    /// Adds what must be stored together with the batch that is being published.
    pub(super) fn store_with_batch(&mut self, writes: &mut Writes<'_>) {
        let Some(active) = &mut self.active else { return };
        let Some(pending) = active.pending.take() else { return };
        let Pending { outcomes, exchanges, replies } = *pending;
        exchanges.into_iter().for_each(|change| change.store(writes));
        for (id, outcomes) in outcomes {
            if let Some(consumer) = active.consumers.get(&id) {
                consumer.member.queue.settle(id, outcomes, writes);
            }
        }
        for (queue, message) in replies {
            active.broker.enqueue(&queue, message, writes);
        }
    }

    pub(super) fn patterns(&self) -> impl Iterator<Item = &Pattern> {
        let consumers = self.active.iter().flat_map(|active| active.consumers.iter());
        consumers.filter_map(|(_, consumer)| consumer.pattern.as_ref())
    }

    /// The lasting session's queue.
    fn session(&self) -> Option<&Arc<Queue>> {
        let active = self.active.as_ref()?;
        Some(&active.consumers.get(&active.session?)?.member.queue)
    }
}

impl Client {
    /// Whether the protocol has no room for deliveries, which must stay in the outbox.
    pub fn is_holding_deliveries(&self) -> bool {
        self.queues.is_holding
    }

    pub(super) fn leave_queues(&mut self) {
        let broker = &self.core.broker;
        if let Some(mut active) = self.queues.active.take() {
            while let Some((id, consumer)) = active.consumers.pop() {
                if active.session == Some(id) {
                    broker.close_session(consumer.member, active.farewell.take().map(|it| *it));
                } else {
                    broker.queues.leave(consumer.member, &mut broker.store.writes());
                }
            }
        }
        if let Some(name) = self.queues.seat.take() {
            broker.queues.release(&name);
        }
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
        if let Some(session) = self.queues.session().map(|queue| queue.name.clone()) {
            let membership = Binding { tag, group: Some(name), ..Binding::new([].into(), None) };
            self.change_queues(|broker, writes| {
                broker.queues.bind(&session, key, membership, writes)
            })
            .inspect_err(|_| _ = self.remove_consumer(key))?;
        }
        Ok(())
    }

    fn cancel(&mut self, key: &str) -> bool {
        let had_consumer = self.remove_consumer(key);
        let session = self.queues.session().map(|queue| queue.name.clone());
        let is_bound = |name: &Name| self.core.broker.queues.binding(name, key).is_some();
        let Some(session) = session.filter(is_bound) else { return had_consumer };
        self.change_queues(|broker, writes| broker.queues.unbind(&session, key, writes));
        true
    }

    fn delete_durable(&mut self, name: &str) -> Result<(), Refusal> {
        let name = self.private_name(Kind::Durable, name)?;
        self.change_queues(|broker, writes| broker.queues.delete(&name, writes))
    }

    fn open_replies(&mut self, key: &str, tag: Tag) -> Result<Box<str>, Refusal> {
        let name = Kind::Replies.named(None, &format!("{:032x}", rand::random::<u128>()));
        self.add_consumer(key, &name, None, tag, REPLY_PREFETCH)?;
        Ok(name.text.clone())
    }

    fn reply(&mut self, address: &str, message: Message) {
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
            active.consumers.insert(member.id, Consuming::new(member));
        }
        Ok(Some(session.opened))
    }

    fn keep_subscription(&mut self, subscription: KeptSubscription<'_>) -> Result<(), Refusal> {
        let KeptSubscription { key, pattern, qos, no_local, tag, has_backlog } = subscription;
        let Some(session) = self.queues.session().cloned() else { return Ok(()) };
        let binding = Binding { qos, no_local, tag, ..self.plan_binding(&pattern)? };
        self.core.broker.store.check()?;
        self.subscriptions.queued_from = self.change_queues(|broker, writes| {
            broker.keep_subscription(&session, key, binding, has_backlog, writes)
        })?;
        Ok(())
    }

    fn kept_subscriptions(&self) -> Result<Vec<(Box<str>, Tag)>, Refusal> {
        let subject = &self.identity()?.subject;
        if self.queues.seat.as_ref().is_some_and(|seat| seat.owner != *subject) {
            return Err(Refusal::Forbidden("go on with a session as someone else".into()));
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
        if let Some(session) = self.queues.session().map(|queue| queue.id) {
            self.pending().exchanges.push(ExchangeChange::new(session, id, exchange));
        }
    }

    fn close_session(&mut self, expiry_seconds: u32, will: Option<DelayedWill>) {
        self.active().farewell = Some(Box::new((expiry_seconds, will)));
    }
}
