//! `[rpc]`: how long a call may take, and how many may be in flight.

use std::{num::NonZeroU32, time::Duration};

#[derive(Debug, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RpcConfig {
    timeout_seconds: NonZeroU32,
    /// For the whole hub.
    pub calls_in_flight: NonZeroU32,
    pub calls_per_connection: NonZeroU32,
}

impl Default for RpcConfig {
    fn default() -> Self {
        let [timeout_seconds, calls_in_flight, calls_per_connection] =
            [30, 16_384, 1024].map(|value| NonZeroU32::new(value).expect("no default is zero"));
        Self { timeout_seconds, calls_in_flight, calls_per_connection }
    }
}

impl RpcConfig {
    pub fn timeout(&self) -> Duration {
        Duration::from_secs(self.timeout_seconds.get().into())
    }
}
