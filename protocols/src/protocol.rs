//! What the connection driver asks of a protocol.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::BytesMut;

use crate::{
    Authority, Form, FrameKind, Hub, Message, Pattern, Refusal, presence::PresenceEvent,
    queues::QueueEvent, rpc::CallEvent, websocket,
};

/// `Err` ends the connection; [`Protocol::close`] then has the last word.
pub type Flow = Result<(), CloseReason>;

/// One connection's side of a wire protocol.
///
/// Thousands of these sit idle, so one should be small and keep no buffer between reads. What it
/// keeps of its input must be a copy: `data` is a slice of a large shared buffer.
pub trait Protocol: Send {
    /// The transport is ready. Protocols in which the server speaks first do so here.
    fn open(&mut self, _hub: &mut dyn Hub) -> Flow {
        Ok(())
    }

    /// One WebSocket message (valid UTF-8 if it is text), or whatever a byte stream gave.
    fn receive(&mut self, kind: FrameKind, data: BytesMut, hub: &mut dyn Hub) -> Flow;

    fn handle_event(&mut self, _event: Event, _hub: &mut dyn Hub) -> Flow {
        Ok(())
    }

    /// Asked again after each input and event.
    fn keep_alive(&self) -> KeepAlive {
        KeepAlive::default()
    }

    /// What is held of a frame that is not yet whole. `None` unless the input may be cut anywhere.
    fn partial_frame_bytes(&self) -> Option<usize> {
        None
    }

    /// What is held for the client until it acknowledges it, outside the hub's own queues.
    fn kept_bytes(&self) -> usize {
        0
    }

    /// Nothing has been sent for [`KeepAlive::speak_every`].
    fn send_heartbeat(&mut self, _hub: &mut dyn Hub) {}

    /// [`KeepAlive::wake_at`] has come.
    fn handle_timeout(&mut self, _hub: &mut dyn Hub) -> Flow {
        Ok(())
    }

    /// Subscribes the client on an administrator's word, and tells it so if the protocol has a way.
    /// Here and in [`Self::withdraw`], a refusal is for the administrator, and ends nothing.
    fn assign(&mut self, _pattern: Pattern, _authority: Authority, _hub: &mut dyn Hub) -> Flow {
        Err(Refusal::Invalid("this protocol has no subscriptions".into()).into())
    }

    /// Ends the subscription `key` on an administrator's word, and likewise tells the client.
    fn withdraw(&mut self, key: &str, hub: &mut dyn Hub) -> Flow {
        hub.unsubscribe(key);
        Ok(())
    }

    /// The connection is ending, for any reason: tell the client why, in the protocol's own way.
    /// Called once. Returns the WebSocket close code.
    fn close(&mut self, reason: &CloseReason, _hub: &mut dyn Hub) -> u16 {
        reason.websocket_code()
    }

    /// The socket broke. A protocol that can go on over a new one says how long to wait for it.
    fn suspend(&mut self) -> Option<Duration> {
        None
    }

    /// A new socket has replaced the old, and whatever was unsent is gone.
    fn resume(&mut self, _hub: &mut dyn Hub) -> Flow {
        Ok(())
    }
}

/// What the hub tells a protocol.
#[derive(Debug)]
pub enum Event {
    /// The answer to [`Hub::authenticate`].
    Authenticated(Result<(), Refusal>),
    /// What [`Hub::must_wait`] held up can go on. It comes before any more input.
    Decided,
    /// A message that `form` found [`crate::Encoded::Personal`], in its turn among the others.
    Delivery {
        message: Arc<Message>,
        form: Form,
    },
    Call(CallEvent),
    Presence(PresenceEvent),
    Queue(QueueEvent),
}

/// A protocol's needs of the clock. The driver keeps the time.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct KeepAlive {
    /// The client has yet to finish the protocol's handshake, for which its time is limited.
    pub handshaking: bool,
    /// The longest that the hub may send nothing.
    pub speak_every: Option<Duration>,
    /// The longest that the client may send nothing. Without it, a silent client gets the
    /// transport's ping, and is closed only if that goes unanswered.
    pub hear_within: Option<Duration>,
    pub wake_at: Option<Instant>,
}

/// Why a connection ends. Each protocol translates this into its own codes; the text is for the
/// client and the log.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum CloseReason {
    /// By the protocol's own goodbye.
    #[error("the client said goodbye")]
    Goodbye,
    /// By a WebSocket close frame, or its transport's equivalent.
    #[error("the client closed the connection")]
    ClosedByClient,
    #[error("the connection was lost")]
    Lost,
    #[error("{0}")]
    Violation(String),
    #[error(transparent)]
    WebSocket(#[from] websocket::Violation),
    #[error("a message is larger than the limit of {limit} bytes")]
    TooLarge { limit: usize },
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("slow consumer: more than {limit} bytes were waiting to be sent")]
    SlowConsumer { limit: usize },
    #[error("the token has expired")]
    TokenExpired,
    /// By a revocation or new settings.
    #[error("access has changed: {0}")]
    AccessChanged(Refusal),
    #[error("the handshake took too long")]
    HandshakeTimeout,
    #[error("the client has been silent for too long")]
    Silent,
    #[error("another connection has taken over the session")]
    TakenOver,
    #[error("the application ended the connection")]
    Terminated,
    #[error("the hub is shutting down")]
    ShuttingDown,
}

impl CloseReason {
    pub fn violation(cause: impl ToString) -> Self {
        Self::Violation(cause.to_string())
    }

    /// The answer to [`Protocol::assign`] while the client could not yet take a message.
    pub(crate) fn too_early() -> Self {
        Refusal::Unavailable("the client has not finished its handshake".into()).into()
    }

    /// Whether the client brought this about by leaving, and so needs no explanation.
    pub fn is_departure(&self) -> bool {
        matches!(self, Self::Goodbye | Self::ClosedByClient | Self::Lost)
    }

    /// Whether connecting again, unchanged but for a fresh token, is likely to work.
    pub fn invites_reconnect(&self) -> bool {
        matches!(
            self,
            Self::SlowConsumer { .. }
                | Self::TokenExpired
                | Self::AccessChanged(_)
                | Self::Silent
                | Self::ShuttingDown
                | Self::Refused(Refusal::Unavailable(_))
        )
    }

    /// RFC 6455, section 7.4.1.
    pub fn websocket_code(&self) -> u16 {
        match self {
            Self::Goodbye | Self::ClosedByClient | Self::Lost | Self::TakenOver => 1000,
            Self::ShuttingDown | Self::Silent => 1001,
            Self::Violation(_) => 1002,
            Self::WebSocket(violation) => violation.close_code(),
            Self::TooLarge { .. } => 1009,
            Self::Refused(Refusal::Unavailable(_)) => 1013,
            Self::Refused(_)
            | Self::SlowConsumer { .. }
            | Self::TokenExpired
            | Self::AccessChanged(_)
            | Self::HandshakeTimeout
            | Self::Terminated => 1008,
        }
    }
}
