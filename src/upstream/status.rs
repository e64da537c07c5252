//! `NAME.status`: how a link to another server is doing, as a retained message and in the log.

use std::sync::Arc;

use serde::Serialize;
use wirehub_protocols::{Channel, Message, NameError};

use crate::broker::Broker;

pub const CHANNEL: &str = "status";

/// Reasons quote what the other side said, which may be of any length.
const MAX_REASON_BYTES: usize = 500;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Connecting,
    Live,
    /// The link fell silent.
    Stale,
    Down,
}

pub struct Status {
    channel: Channel,
    broker: Arc<Broker>,
    last: Option<Report>,
}

#[derive(PartialEq, Serialize)]
struct Report {
    state: State,
    reason: String,
}

impl Status {
    /// Starts idle.
    pub fn new(name: &str, broker: Arc<Broker>) -> Result<Self, NameError> {
        let channel = Channel::parse(&format!("{name}.{CHANNEL}"))?;
        let mut status = Self { channel, broker, last: None };
        status.idle();
        Ok(status)
    }

    pub fn idle(&mut self) {
        self.publish(State::Down, "idle: nobody is subscribed");
    }

    /// Tells of something that is as it should be.
    pub fn report(&mut self, state: State, reason: &str) {
        if let Some(reason) = self.publish(state, reason) {
            tracing::info!(?state, reason, "{}", self.channel);
        }
    }

    /// Tells of something that is not.
    pub fn warn(&mut self, state: State, reason: &str) {
        if let Some(reason) = self.publish(state, reason) {
            tracing::warn!(?state, reason, "{}", self.channel);
        }
    }

    /// Returns the reason as it was published, unless this is no news.
    fn publish<'a>(&mut self, state: State, reason: &'a str) -> Option<&'a str> {
        let reason = &reason[..reason.floor_char_boundary(MAX_REASON_BYTES)];
        let report = Report { state, reason: reason.to_owned() };
        if self.last.as_ref() == Some(&report) {
            return None;
        }
        let payload = serde_json::to_vec(&report).expect("a report is two strings");
        let mut message = Message::json(self.channel.clone(), payload);
        // As state, which is never stored: a status must not outlive the process.
        message.extras_mut().state = Some(wirehub_protocols::State::Itself);
        // Reports are few and small, so they need not wait for congestion to ease.
        let _ = self.broker.publish(&mut vec![message]);
        self.last = Some(report);
        Some(reason)
    }
}
