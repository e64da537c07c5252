//! Channels that carry state: a snapshot, then changes, with none missed between.

use std::{fmt::Debug, sync::Arc};

use crate::Message;

/// What a channel's state is after a message. The hub gives it to each new subscriber, and to a
/// slow one in place of its backlog. It is kept in memory only.
#[derive(Debug, Clone)]
pub enum State {
    /// The message is the whole of it, as a ticker is.
    Itself,
    /// The message is a change, as to an order book or a table.
    Snapshot(Arc<dyn Snapshot>),
}

/// One unchanging version of some state. A persistent map makes a version cheap.
pub trait Snapshot: Debug + Send + Sync {
    /// The messages that bring a subscriber to this version from any other. They are drawn one at a
    /// time, as the subscriber's socket takes them.
    fn messages(self: Arc<Self>) -> Box<dyn Iterator<Item = Arc<Message>> + Send>;

    /// About how large they are together. A backlog is not worth replacing until it is larger.
    fn bytes(&self) -> usize;
}

impl PartialEq for State {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Snapshot(ours), Self::Snapshot(theirs)) => Arc::ptr_eq(ours, theirs),
            _ => matches!((self, other), (Self::Itself, Self::Itself)),
        }
    }
}

impl Eq for State {}
