//! What tells one queue from another.

use std::{fmt, sync::Arc};

use wirehub_protocols::{Channel, Pattern, Refusal};

use crate::config::queues::QueuesConfig;

pub type Name = Arc<QueueName>;

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct QueueName {
    pub kind: Kind,
    /// The subject to whom a private queue belongs. Anonymous clients are one identity.
    pub owner: Option<Box<str>>,
    pub text: Box<str>,
    /// What a group hears. Members whose grants cut its pattern differently are different groups,
    /// so that none is offered a message that it may not have.
    pub reaches: Box<[Pattern]>,
}

/// These numbers are stored, and never change.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    Work = 0,
    Group = 1,
    Durable = 2,
    Session = 3,
    Replies = 4,
}

impl Kind {
    pub fn named(self, owner: Option<&str>, text: &str) -> Name {
        let (owner, text) = (owner.map(Box::from), text.into());
        Arc::new(QueueName { kind: self, owner, text, reaches: Box::default() })
    }

    /// Whether it stays when its consumers go.
    pub fn is_lasting(self) -> bool {
        matches!(self, Self::Work | Self::Durable | Self::Session)
    }
}

impl QueueName {
    pub fn full_refusal(&self) -> Refusal {
        Refusal::OverLimit(format!("{self} is full"))
    }

    /// Whether the operator has chosen that it refuses publishers when it is full.
    pub fn is_lossless(&self, limits: &QueuesConfig) -> bool {
        match self.kind {
            Kind::Work => {
                Channel::literal(&self.text).is_ok_and(|it| limits.is_lossless(&Pattern::Exact(it)))
            }
            Kind::Group => self.reaches.iter().all(|reach| limits.is_lossless(reach)),
            _ => false,
        }
    }
}

impl fmt::Display for QueueName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = &self.text;
        match self.kind {
            Kind::Work => write!(f, "the queue {text:?}"),
            Kind::Group => write!(f, "the queue of the group {text:?}"),
            Kind::Durable => write!(f, "the durable subscription {text:?}"),
            Kind::Session => write!(f, "the session {text:?}"),
            // Its text is a secret.
            Kind::Replies => f.write_str("a reply queue"),
        }
    }
}
