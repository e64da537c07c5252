//! A connection's subscriptions to queues, and the messages that it has yet to acknowledge.

use std::collections::BTreeMap;

use super::{
    delivery::{AckMode, Delivery},
    destination::{QUEUE, REPLY_QUEUE, TOPIC},
    version::Version,
};
use crate::{
    Channel, CloseReason, Hub, Refusal,
    queues::{self, Lease, Outcome, Queued, Source, Tag},
};

/// Without `prefetch-count`.
const DEFAULT_PREFETCH: usize = 1000;
const MAX_PREFETCH: usize = 65_535;

/// A place in the order of sending.
type Turn = u64;

#[derive(Default)]
pub struct Consumers {
    by_tag: BTreeMap<Tag, Box<Consumer>>,
    tags: BTreeMap<Box<str>, Tag>,
    next_tag: Tag,
    /// Where each unacknowledged message is, so that no ACK has to search.
    places: BTreeMap<QueuedId, (Tag, Turn)>,
    next_turn: Turn,
}

struct Consumer {
    delivery: Delivery,
    /// What each message's channel is appended to.
    prefix: &'static str,
    mode: AckMode,
    /// Of a reply queue, which is also the channel of its messages.
    address: Option<Channel>,
    unacknowledged: BTreeMap<Turn, (QueuedId, Lease)>,
}

/// The `message-id` of a queue's message: the same at each delivery, and another in each queue.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct QueuedId {
    pub message: u64,
    pub queue: u64,
}

/// An ACK or a NACK.
#[derive(Clone, Copy)]
pub struct Verdict {
    pub id: QueuedId,
    pub outcome: Outcome,
}

impl QueuedId {
    pub fn parse(text: &str) -> Option<Self> {
        let (message, queue) = text.split_once('-')?;
        Some(Self { message: message.parse().ok()?, queue: queue.parse().ok()? })
    }
}

impl Consumers {
    pub fn contains(&self, key: &str) -> bool {
        self.tags.contains_key(key)
    }

    /// A `prefetch` of zero, as in RabbitMQ, asks for no limit.
    pub fn add(
        &mut self,
        key: &str,
        source: Source<'_>,
        (delivery, mode): (Delivery, AckMode),
        prefetch: Option<usize>,
        hub: &mut dyn Hub,
    ) -> Result<(), Refusal> {
        let prefix = if matches!(source, Source::Work(_)) { QUEUE } else { TOPIC };
        let prefetch = match prefetch.filter(|_| mode != AckMode::Auto) {
            None => DEFAULT_PREFETCH,
            Some(0) => MAX_PREFETCH,
            Some(count) => count.min(MAX_PREFETCH),
        };
        hub.consume(queues::Consumer { key, source, tag: self.next_tag, prefetch })?;
        let unacknowledged = BTreeMap::new();
        self.insert(key, Consumer { delivery, prefix, mode, address: None, unacknowledged });
        Ok(())
    }

    /// The destination at which others reach the temporary queue `name`, which is made if need be.
    pub fn reply_destination(
        &mut self,
        name: &str,
        version: Version,
        hub: &mut dyn Hub,
    ) -> Result<String, CloseReason> {
        // No header can hold NUL, so this is never a subscription's id.
        let key = format!("\0{name}");
        let known = self.tags.get(&*key).and_then(|tag| self.by_tag[tag].address.as_ref());
        if let Some(address) = known {
            return Ok(format!("{REPLY_QUEUE}{address}"));
        }
        let address = hub.open_replies(&key, self.next_tag)?;
        let consumer = Consumer {
            delivery: Delivery::new(version, Some(name), name, AckMode::Auto),
            prefix: REPLY_QUEUE,
            mode: AckMode::Auto,
            address: Some(Channel::literal(&address).map_err(Refusal::from)?),
            unacknowledged: BTreeMap::new(),
        };
        self.insert(&key, consumer);
        Ok(format!("{REPLY_QUEUE}{address}"))
    }

    /// What it has not acknowledged goes back to its queue.
    pub fn remove(&mut self, key: &str, hub: &mut dyn Hub) {
        if let Some(consumer) = self.tags.remove(key).and_then(|tag| self.by_tag.remove(&tag)) {
            consumer.unacknowledged.values().for_each(|(id, _)| _ = self.places.remove(id));
            hub.cancel(key);
        }
    }

    pub fn deliver(&mut self, hub: &mut dyn Hub) {
        let mut frame = Vec::new();
        for Queued { message, lease, tags, is_redelivery } in hub.take_queued(usize::MAX) {
            let Some(consumer) = tags.first().and_then(|tag| self.by_tag.get_mut(tag)) else {
                continue;
            };
            frame.clear();
            let from = (consumer.prefix, lease.queue);
            let kind = consumer.delivery.write_queued(&message, from, is_redelivery, &mut frame);
            hub.send(kind, &frame);
            if consumer.mode == AckMode::Auto {
                hub.settle(lease, Outcome::Done);
            } else {
                let id = QueuedId { message: message.id, queue: lease.queue };
                consumer.unacknowledged.insert(self.next_turn, (id, lease));
                self.places.insert(id, (tags[0], self.next_turn));
                self.next_turn += 1;
            }
        }
    }

    /// A message that is not outstanding has been settled already, which is no error.
    pub fn settle(&mut self, Verdict { id, outcome }: Verdict, hub: &mut dyn Hub) {
        let Some(&(tag, last)) = self.places.get(&id) else { return };
        let Some(consumer) = self.by_tag.get_mut(&tag) else { return };
        let first = if consumer.mode == AckMode::Cumulative { 0 } else { last };
        for (_, (id, lease)) in consumer.unacknowledged.extract_if(first..=last, |_, _| true) {
            self.places.remove(&id);
            hub.settle(lease, outcome);
        }
        if self.places.is_empty() {
            // An emptied map keeps a node, which is much for an idle connection.
            (self.places, consumer.unacknowledged) = Default::default();
        }
    }

    fn insert(&mut self, key: &str, consumer: Consumer) {
        self.tags.insert(key.into(), self.next_tag);
        self.by_tag.insert(self.next_tag, Box::new(consumer));
        self.next_tag += 1;
    }
}
