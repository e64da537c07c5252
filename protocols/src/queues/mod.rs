//! Queues and sessions, which outlive a connection, as a protocol sees them.
//!
//! A queue collects the messages of some channels and leases each to one consumer, until that one
//! settles it. A session is a client's private queue, with its subscriptions and its unfinished
//! exchanges. Whatever these calls store is covered by [`crate::Hub::acknowledge`].

#[cfg(test)]
mod fake;

use std::sync::Arc;

#[cfg(test)]
pub use fake::FakeQueues;

use crate::{Channel, Message, Pattern, Qos, Refusal};

pub trait Queues {
    /// Makes sure of the [`Source::Work`] queue of `message`'s channel, for one who may publish it.
    fn declare_queue(&mut self, message: &Message) -> Result<(), Refusal>;

    /// Starts consuming from a queue, which is made if need be. The same key again replaces the tag.
    fn consume(&mut self, consumer: Consumer<'_>) -> Result<(), Refusal>;

    /// Ends the consumer or the session's subscription `key`, and returns whether there was one.
    /// What it has not settled goes back to its queue.
    fn cancel(&mut self, key: &str) -> bool;

    /// Deletes a [`Source::Durable`] queue that nobody consumes, with its messages.
    fn delete_durable(&mut self, name: &str) -> Result<(), Refusal>;

    /// Starts consuming from a queue that ends with the connection, and returns its secret address.
    fn open_replies(&mut self, key: &str, tag: Tag) -> Result<Box<str>, Refusal>;

    /// Gives `message` to the queue at `address` alone, if that is still there.
    fn reply(&mut self, address: &str, message: Message);

    /// The answer to each [`QueueEvent::Ready`], even if `limit` is zero.
    fn take_queued(&mut self, limit: usize) -> Vec<Queued>;

    /// Asks for [`QueueEvent::Ready`] if more is waiting than the last `limit` allowed.
    fn poll_queues(&mut self);

    /// Lets all that is on its way to the connection, such as retained values, go before any queue.
    fn defer_queues(&mut self);

    /// While this is on, nothing is delivered: the protocol has no room for it.
    fn hold_deliveries(&mut self, is_held: bool);

    /// Takes effect together with what is published in the same read.
    fn settle(&mut self, lease: Lease, outcome: Outcome);

    /// Makes this the one connection of its identity with `client_id`, closing any other.
    /// `None`: ask again after [`QueueEvent::SessionFree`].
    fn open_session(&mut self, request: SessionRequest<'_>) -> Result<Option<Opened>, Refusal>;

    /// Has the lasting session collect what a subscription must not miss, or changes how.
    fn keep_subscription(&mut self, subscription: KeptSubscription<'_>) -> Result<(), Refusal>;

    /// The keys and tags of the consumers and the session's subscriptions, to be made again under a
    /// new grant. Refuses if the connection's identity is no longer the session's.
    fn kept_subscriptions(&self) -> Result<Vec<(Box<str>, Tag)>, Refusal>;

    /// Whether the present grant allows a message that was kept under an earlier one.
    fn may_hear(&self, channel: &Channel) -> bool;

    /// Stores one of the lasting session's exchanges, or deletes it, together with what is published
    /// and settled in the same read.
    fn save_exchange(&mut self, id: ExchangeId, exchange: Option<&Exchange>);

    /// Says what becomes of the lasting session when the connection ends.
    fn close_session(&mut self, expiry_seconds: u32, will: Option<DelayedWill>);
}

/// A protocol's own word on a subscription, which comes back with each of its messages.
pub type Tag = u64;

#[derive(Debug, PartialEq, Eq)]
pub enum QueueEvent {
    /// Call [`Queues::take_queued`].
    Ready,
    SessionFree,
    /// A queue has missed messages, for want of room or for their age, and has given all the rest.
    Overflowed {
        is_session: bool,
    },
}

pub struct Consumer<'a> {
    /// Unique within the connection.
    pub key: &'a str,
    pub source: Source<'a>,
    pub tag: Tag,
    /// How many messages it may have unsettled.
    pub prefetch: usize,
}

/// A queue, as a consumer names it.
#[derive(Debug)]
pub enum Source<'a> {
    /// A channel's own queue, which stays when its consumers go.
    Work(Channel),
    /// Stays for as long as a connection or a lasting session is a member.
    Group { name: &'a str, pattern: Pattern },
    /// One identity's own, until it is deleted.
    Durable { name: &'a str, pattern: Pattern },
}

/// A message from a queue.
#[derive(Debug)]
pub struct Queued {
    pub message: Arc<Message>,
    pub lease: Lease,
    /// The consumer's, or those of the session's subscriptions that it matched.
    pub tags: Arc<[Tag]>,
    /// A consumer may have had it before.
    pub is_redelivery: bool,
}

/// A consumer's hold on one message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Lease {
    pub queue: u64,
    pub consumer: u64,
    pub sequence: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Done,
    /// Deliver it again, ahead of the later ones.
    Requeue,
}

pub struct SessionRequest<'a> {
    pub client_id: &'a str,
    /// Otherwise a kept session is discarded.
    pub resumes: bool,
    /// How long the session should outlive the connection.
    pub expiry_seconds: u32,
}

#[derive(Debug, Default)]
pub struct Opened {
    /// As far as the hub allows it. A session is lasting if this is above zero or it was resumed.
    pub expiry_seconds: u32,
    /// A resumed session's exchanges, in order.
    pub resumed: Option<Vec<(ExchangeId, Exchange)>>,
}

pub struct KeptSubscription<'a> {
    pub key: &'a str,
    pub pattern: Pattern,
    /// A message is collected if it and one matching subscription are above [`Qos::AtMostOnce`].
    pub qos: Qos,
    /// Leaves out what the session's own client publishes.
    pub no_local: bool,
    pub tag: Tag,
    /// The subscription resumes from a position, so history brings all that came before it.
    pub has_backlog: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum ExchangeId {
    Incoming(u64),
    Outgoing(u64),
}

/// How far a message has come between a client and the hub.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Exchange {
    /// It may have to be sent again.
    Sent { message: Message, tags: Vec<Tag> },
    /// It has arrived, and only its identifier is still in use.
    Arrived,
}

/// Published after its delay or when its session ends, unless the session is resumed first.
#[derive(Debug)]
pub struct DelayedWill {
    pub message: Message,
    pub delay_seconds: u32,
}
