//! `[signalr]`. The times default to those of ASP.NET Core, which its clients expect.

use std::{
    num::{NonZeroU32, NonZeroUsize},
    time::Duration,
};

use wirehub_protocols::signalr::Settings;

#[derive(Debug, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SignalRConfig {
    keep_alive_seconds: NonZeroU32,
    client_timeout_seconds: NonZeroU32,
    poll_seconds: NonZeroU32,
    disconnect_seconds: NonZeroU32,
    buffer_bytes: NonZeroUsize,
    /// These hold no socket between polls, so nothing else limits their number.
    pub polling_connections: NonZeroU32,
}

impl Default for SignalRConfig {
    fn default() -> Self {
        let positive = |value| NonZeroU32::new(value).expect("no default is zero");
        Self {
            keep_alive_seconds: positive(15),
            client_timeout_seconds: positive(30),
            poll_seconds: positive(90),
            disconnect_seconds: positive(15),
            // Clients acknowledge once a second, so this is also the most that a second may bring.
            buffer_bytes: NonZeroUsize::new(32 * 1024 * 1024).expect("no default is zero"),
            polling_connections: positive(50_000),
        }
    }
}

impl SignalRConfig {
    pub fn settings(&self) -> Settings {
        Settings {
            keep_alive: seconds(self.keep_alive_seconds),
            client_timeout: seconds(self.client_timeout_seconds),
            reconnect_window: self.disconnect_timeout(),
            max_buffered_bytes: self.buffer_bytes.get(),
        }
    }

    /// How long a poll waits for something to answer with.
    pub fn poll_timeout(&self) -> Duration {
        seconds(self.poll_seconds)
    }

    /// How long a connection may have no transport: after negotiation, between polls, or until a
    /// stateful reconnect.
    pub fn disconnect_timeout(&self) -> Duration {
        seconds(self.disconnect_seconds)
    }
}

fn seconds(count: NonZeroU32) -> Duration {
    Duration::from_secs(count.get().into())
}
