//! `[limits]`: how large, how many and how long.

use std::{
    num::{NonZeroU32, NonZeroUsize},
    time::Duration,
};

use serde::Deserialize;

use super::Problem;

const MIB: usize = 1024 * 1024;

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// A WebSocket frame or message, a protocol's frame, or an HTTP body.
    pub message_bytes: NonZeroUsize,
    /// What may wait for one connection before it is closed as a slow consumer.
    pub outbox_bytes: NonZeroUsize,
    /// For each connection.
    pub subscriptions: NonZeroUsize,
    /// What all connections may hold together.
    pub queued_bytes: NonZeroUsize,
    pub connections: NonZeroU32,
    pub connections_per_address: Option<NonZeroU32>,
    pub connections_per_subject: Option<NonZeroU32>,
    pub connects_per_second: Option<NonZeroU32>,
    pub connects_per_address_per_second: Option<NonZeroU32>,
    /// For each connection; over HTTP, for each subject or anonymous address.
    pub publishes_per_second: Option<NonZeroU32>,
    pub retained_values: NonZeroUsize,
    pub retained_bytes: NonZeroUsize,
    pub retained_seconds: NonZeroU32,
    /// How many channels may have history in memory, and how many on the disk.
    pub history_channels: NonZeroUsize,
    /// For all the history that is in memory.
    pub history_bytes: NonZeroUsize,
    handshake_seconds: NonZeroU32,
    silence_seconds: NonZeroU32,
    close_seconds: NonZeroU32,
    unready_seconds: u32,
    drain_seconds: NonZeroU32,
}

impl Default for Limits {
    fn default() -> Self {
        let size = |size| NonZeroUsize::new(size).expect("no default is zero");
        let count = |count| NonZeroU32::new(count).expect("no default is zero");
        Self {
            message_bytes: size(4 * MIB),
            outbox_bytes: size(16 * MIB),
            subscriptions: size(10_000),
            queued_bytes: size(1024 * MIB),
            connections: count(1_000_000),
            connections_per_address: None,
            connections_per_subject: None,
            connects_per_second: None,
            connects_per_address_per_second: None,
            publishes_per_second: None,
            retained_values: size(1_000_000),
            retained_bytes: size(256 * MIB),
            retained_seconds: count(365 * 24 * 60 * 60),
            history_channels: size(100_000),
            history_bytes: size(256 * MIB),
            handshake_seconds: count(15),
            silence_seconds: count(120),
            close_seconds: count(120),
            unready_seconds: 0,
            // Docker allows ten.
            drain_seconds: count(8),
        }
    }
}

impl Limits {
    /// For a request's head, for its body, for TLS's or a protocol's own handshake, and for a
    /// frame that has stopped halfway.
    pub fn handshake_timeout(&self) -> Duration {
        Duration::from_secs(self.handshake_seconds.get().into())
    }

    pub fn silence_timeout(&self) -> Duration {
        Duration::from_secs(self.silence_seconds.get().into())
    }

    pub fn ping_interval(&self) -> Duration {
        self.silence_timeout() / 4
    }

    /// For a closed connection to take its last frames, the reason among them.
    pub fn close_timeout(&self) -> Duration {
        Duration::from_secs(self.close_seconds.get().into())
    }

    /// How long a hub that is shutting down goes on serving, for balancers to notice.
    pub fn unready_time(&self) -> Duration {
        Duration::from_secs(self.unready_seconds.into())
    }

    /// How long it then waits for clients to take their last frames.
    pub fn drain_timeout(&self) -> Duration {
        Duration::from_secs(self.drain_seconds.get().into())
    }

    pub(super) fn check(&self) -> Result<(), Problem> {
        if self.outbox_bytes < self.message_bytes {
            let cause =
                format!("must be at least limits.message_bytes, which is {}", self.message_bytes);
            return Err(Problem::new("limits.outbox_bytes", cause));
        }
        Ok(())
    }
}
