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
}

impl Default for Limits {
    fn default() -> Self {
        let size = |size| NonZeroUsize::new(size).expect("no default is zero");
        let seconds = |seconds| NonZeroU32::new(seconds).expect("no default is zero");
        Self {
            message_bytes: size(4 * MIB),
            outbox_bytes: size(16 * MIB),
            subscriptions: size(10_000),
            retained_values: size(1_000_000),
            retained_bytes: size(256 * MIB),
            retained_seconds: seconds(365 * 24 * 60 * 60),
            history_channels: size(100_000),
            history_bytes: size(256 * MIB),
            handshake_seconds: seconds(15),
            silence_seconds: seconds(120),
            close_seconds: seconds(120),
        }
    }
}

impl Limits {
    /// For a request's head, for its body, and for a protocol's own handshake.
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

    pub(super) fn check(&self) -> Result<(), Problem> {
        if self.outbox_bytes < self.message_bytes {
            let cause =
                format!("must be at least limits.message_bytes, which is {}", self.message_bytes);
            return Err(Problem::new("limits.outbox_bytes", cause));
        }
        Ok(())
    }
}
