//! What waits in an outbox, and what each counts for against its limit.

use std::sync::Arc;

use bytes::Bytes;
use wirehub_protocols::{Event, Form, Message};

use super::Lag;
use crate::broker::{Pages, Voice};

/// What an event counts for against the limit, apart from a call's params or result.
const EVENT_BYTES: usize = 256;

pub enum Item {
    Shared(Shared),
    Replay(Box<Replay>),
    Event(Box<Event>),
    /// Stands where changes were left out; the state as it is by then takes their place.
    CatchUp(Box<Lag>),
    /// Marks a place in the queue for the connection itself.
    Fence,
}

/// What a fan-out gives to many outboxes at once.
#[derive(Clone)]
pub enum Shared {
    /// Whole frames, ready for the socket.
    Frames(Bytes),
    /// Messages that each connection's protocol must spell itself.
    Personal { deliveries: Arc<[(Arc<Message>, Form)]>, bytes: usize },
}

/// Kept messages for a new subscription. They are encoded only as the socket takes them, so a long
/// replay neither fills the outbox nor is taken for a slow consumer.
pub struct Replay {
    pub key: Box<str>,
    pub voice: Voice,
    pub messages: Box<dyn Iterator<Item = Arc<Message>> + Send>,
    /// What follows those, if there is more to fetch.
    pub pages: Option<Pages>,
    /// The memory that it holds meanwhile.
    pub bytes: usize,
}

impl Item {
    pub(super) fn bytes(&self) -> usize {
        match self {
            Self::Shared(shared) => shared.bytes(),
            Self::Replay(replay) => size_of::<Replay>() + replay.bytes,
            Self::Event(event) if let Event::Call(call) = &**event => EVENT_BYTES + call.size(),
            Self::Event(_) | Self::CatchUp(_) => EVENT_BYTES,
            Self::Fence => 0,
        }
    }
}

impl Shared {
    pub fn bytes(&self) -> usize {
        match self {
            Self::Frames(frames) => frames.len(),
            Self::Personal { bytes, .. } => *bytes,
        }
    }
}
