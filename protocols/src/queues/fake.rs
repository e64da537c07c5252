//! Queues that record what a protocol asks, and hand out what a test puts in.

use std::collections::{BTreeMap, VecDeque};

use super::*;
use crate::{
    Event, Hub, Protocol,
    testing::{FakeHub, Rig},
};

#[derive(Default)]
pub struct FakeQueues {
    /// The consumers and the session's subscriptions.
    pub tags: BTreeMap<Box<str>, Tag>,
    /// Everything else that was asked, in words.
    pub log: Vec<String>,
    pub waiting: VecDeque<Queued>,
    pub settled: Vec<(u64, Outcome)>,
    pub exchanges: BTreeMap<ExchangeId, Exchange>,
    pub has_session: bool,
    pub is_session_busy: bool,
    pub is_holding: bool,
    pub closed_with: Option<(u32, Option<DelayedWill>)>,
}

impl<P: Protocol> Rig<P> {
    /// Offers `message` under the tag of `key`. Its id stands for its place in the queue.
    pub fn enqueue(&mut self, key: &str, message: Message) {
        let queues = &mut self.hub.queues;
        queues.waiting.push_back(Queued {
            lease: Lease { queue: 7, consumer: 0, sequence: message.id },
            message: Arc::new(message),
            tags: Arc::new([queues.tags[key]]),
            is_redelivery: false,
        });
        self.tell(QueueEvent::Ready);
    }

    pub fn tell(&mut self, event: QueueEvent) {
        self.step(|protocol, hub| protocol.handle_event(Event::Queue(event), hub));
    }
}

impl Queues for FakeHub {
    fn declare_queue(&mut self, message: &Message) -> Result<(), Refusal> {
        self.may_publish(message)?;
        self.queues.log.push(format!("declare {}", message.channel));
        Ok(())
    }

    fn consume(&mut self, consumer: Consumer<'_>) -> Result<(), Refusal> {
        let source = match consumer.source {
            Source::Work(channel) => format!("work {channel}"),
            Source::Group { name, pattern } => format!("group {name:?} {pattern}"),
            Source::Durable { name, pattern } => format!("durable {name:?} {pattern}"),
        };
        self.queues.log.push(format!("{source} by {}", consumer.prefetch));
        self.queues.tags.insert(consumer.key.into(), consumer.tag);
        Ok(())
    }

    fn cancel(&mut self, key: &str) -> bool {
        self.queues.tags.remove(key).is_some()
    }

    fn delete_durable(&mut self, name: &str) -> Result<(), Refusal> {
        self.queues.log.push(format!("delete {name:?}"));
        Ok(())
    }

    fn open_replies(&mut self, key: &str, tag: Tag) -> Result<Box<str>, Refusal> {
        self.queues.tags.insert(key.into(), tag);
        Ok("secret".into())
    }

    fn reply(&mut self, address: &str, message: Message) {
        self.queues.log.push(format!("reply {address} {:?}", message.payload));
    }

    fn take_queued(&mut self, limit: usize) -> Vec<Queued> {
        let waiting = &mut self.queues.waiting;
        waiting.drain(..limit.min(waiting.len())).collect()
    }

    fn poll_queues(&mut self) {}

    fn defer_queues(&mut self) {}

    fn hold_deliveries(&mut self, is_held: bool) {
        self.queues.is_holding = is_held;
    }

    fn settle(&mut self, lease: Lease, outcome: Outcome) {
        self.queues.settled.push((lease.sequence, outcome));
    }

    fn open_session(&mut self, request: SessionRequest<'_>) -> Result<Option<Opened>, Refusal> {
        let queues = &self.queues;
        let resumed = (request.resumes && queues.has_session)
            .then(|| queues.exchanges.clone().into_iter().collect());
        let opened = Opened { expiry_seconds: request.expiry_seconds.min(200), resumed };
        Ok((!queues.is_session_busy).then_some(opened))
    }

    fn keep_subscription(&mut self, subscription: KeptSubscription<'_>) -> Result<(), Refusal> {
        self.queues.tags.insert(subscription.key.into(), subscription.tag);
        Ok(())
    }

    fn kept_subscriptions(&self) -> Result<Vec<(Box<str>, Tag)>, Refusal> {
        Ok(self.queues.tags.clone().into_iter().collect())
    }

    fn may_hear(&self, channel: &Channel) -> bool {
        !channel.as_str().starts_with("forbidden")
    }

    fn save_exchange(&mut self, id: ExchangeId, exchange: Option<&Exchange>) {
        match exchange {
            Some(exchange) => self.queues.exchanges.insert(id, exchange.clone()),
            None => self.queues.exchanges.remove(&id),
        };
    }

    fn close_session(&mut self, expiry_seconds: u32, will: Option<DelayedWill>) {
        self.queues.closed_with = Some((expiry_seconds, will));
    }
}
