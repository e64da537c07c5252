//! What a protocol may ask of the hub.

use std::{fmt, time::Instant};

use bytes::Bytes;

use crate::{
    Channel, Form, FrameKind, Message, NameError, Pattern, Position, presence::Presence,
    queues::Queues, rpc::Calls, tables::Tables,
};

/// The hub, as one connection sees it. No call blocks or waits.
///
/// Frames leave in the order of these calls. What is sent right after [`Self::subscribe`] precedes
/// that subscription's messages, and what is sent after [`Self::unsubscribe`] follows the last.
pub trait Hub: Calls + Presence + Queues + Tables {
    fn now(&self) -> Instant;

    fn unix_millis(&self) -> u64;

    fn connection(&self) -> ConnectionId;

    /// The most bytes that a client may send as one protocol frame.
    fn max_message_bytes(&self) -> usize;

    /// Sends one whole protocol frame to the client.
    fn send(&mut self, kind: FrameKind, frame: &[u8]);

    /// Like [`Self::send`], for a frame that tells the client that what it has published is safe.
    /// It leaves once everything that the connection has caused to be stored is on the disk.
    fn acknowledge(&mut self, kind: FrameKind, frame: &[u8]);

    /// Starts a login; [`crate::Event::Authenticated`] follows, before any more input. With no
    /// password, the connection keeps what its transport presented, or becomes anonymous.
    fn authenticate(&mut self, credentials: Credentials);

    /// Like [`Self::authenticate`], for a fresh token of the same subject. After any refusal but
    /// [`Refusal::Forbidden`], the connection is as it was.
    fn refresh(&mut self, token: Bytes);

    /// Whether an application has yet to decide on a request to listen to `wanted` under the grant.
    /// If so, the protocol puts the request aside untouched, acts on no further input, and makes it
    /// again at [`crate::Event::Decided`]. A request that has not been through this may be refused.
    fn must_wait(&mut self, wanted: &[Pattern]) -> bool;

    /// Starts a subscription, or replaces the one with the same key with no gap and no second copy.
    /// Returns how many retained values will follow.
    fn subscribe(&mut self, subscription: Subscription<'_>) -> Result<usize, Refusal>;

    /// Returns whether there was such a subscription.
    fn unsubscribe(&mut self, key: &str) -> bool;

    fn is_subscribed(&self, key: &str) -> bool;

    fn subscription_keys(&self) -> Vec<Box<str>>;

    /// Up to `limit` of the channels that match `pattern` and that someone has subscribed by name.
    fn active_channels(&self, pattern: &Pattern, limit: usize) -> Vec<Channel>;

    /// Whether [`Self::publish`] would accept this, for a message that is held until later.
    fn may_publish(&self, message: &Message) -> Result<(), Refusal>;

    fn publish_by(&mut self, authority: Authority, message: Message) -> Result<(), Refusal>;

    fn publish(&mut self, message: Message) -> Result<(), Refusal> {
        self.publish_by(Authority::Grant, message)
    }
}

/// A connection's identity: random, so that it can be shown to clients and signed by them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ConnectionId(pub u64);

impl fmt::Display for ConnectionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// A protocol's own login. It has no `Debug`, so that it cannot reach a log.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Credentials {
    pub user: Option<String>,
    pub password: Option<Bytes>,
}

/// What a connection wants to hear, and how.
#[derive(Debug, Clone)]
pub struct Subscription<'a> {
    /// The protocol's own name for it, unique within the connection.
    pub key: &'a str,
    pub pattern: Pattern,
    pub form: Form,
    pub retained: Retained,
    pub authority: Authority,
    /// The last message that the client has had. What it has missed, or word of a gap, comes first.
    pub since: Option<Position>,
}

impl<'a> Subscription<'a> {
    /// For one that the protocol makes unasked, which does not count against the client's limit.
    pub const FREE_KEY: &'static str = "\0";

    /// An ordinary subscription: under the connection's grant, with retained values if it is new.
    pub fn new(key: &'a str, pattern: Pattern, form: Form) -> Self {
        Self {
            key,
            pattern,
            form,
            retained: Retained::IfNew,
            authority: Authority::Grant,
            since: None,
        }
    }
}

/// When a subscription starts with the retained values that it matches.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Retained {
    Always,
    IfNew,
    Never,
}

/// The right by which a connection reaches a channel.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Authority {
    /// Its token's grant, or the anonymous one.
    Grant,
    /// An application's signature for this one channel, which the protocol has verified.
    Signature,
}

/// Why the hub will not do something. The text is for the client, and holds no secret.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("credentials are required: this hub has no anonymous access")]
    NoCredentials,
    #[error("wrong credentials: {0}")]
    BadCredentials(String),
    #[error("not allowed to {0}")]
    Forbidden(String),
    /// The request makes no sense, such as a channel that its feed does not have.
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    OverLimit(String),
    /// Something that the hub needs is away; the same request may work later.
    #[error("{0}")]
    Unavailable(String),
}

impl From<NameError> for Refusal {
    fn from(error: NameError) -> Self {
        Self::Invalid(error.to_string())
    }
}
