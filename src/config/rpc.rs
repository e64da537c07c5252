//! `[rpc]`: how long a call may take, how many may be in flight, and who answers over HTTP.

use std::{num::NonZeroU32, time::Duration};

use url::Url;
use wirehub_protocols::Channel;

use super::{Problem, Secret};

#[derive(Debug, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RpcConfig {
    timeout_seconds: NonZeroU32,
    /// For the whole hub.
    pub calls_in_flight: NonZeroU32,
    pub calls_per_connection: NonZeroU32,
    pub endpoints: Vec<EndpointConfig>,
}

#[derive(Debug, Clone, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EndpointConfig {
    /// The leading segments of the methods' names.
    pub prefix: String,
    pub url: String,
    /// Sent as a bearer token, so that the endpoint can trust `caller`.
    pub token: Option<Secret>,
}

impl Default for RpcConfig {
    fn default() -> Self {
        let [timeout_seconds, calls_in_flight, calls_per_connection] =
            [30, 16_384, 1024].map(|value| NonZeroU32::new(value).expect("no default is zero"));
        Self { timeout_seconds, calls_in_flight, calls_per_connection, endpoints: Vec::new() }
    }
}

impl RpcConfig {
    pub fn timeout(&self) -> Duration {
        Duration::from_secs(self.timeout_seconds.get().into())
    }

    pub(super) fn check(&self) -> Result<(), Problem> {
        for (index, EndpointConfig { prefix, url, .. }) in self.endpoints.iter().enumerate() {
            let problem =
                |key, cause| Err(Problem::new(format!("rpc.endpoints[{index}].{key}"), cause));
            if !Channel::parse(prefix).is_ok_and(|name| {
                name.segments().all(|part| !part.is_empty() && !part.contains('*'))
            }) {
                return problem(
                    "prefix",
                    "expected whole segments with no wildcard, such as \"shop\"",
                );
            } else if self.endpoints[..index].iter().any(|earlier| earlier.prefix == *prefix) {
                return problem("prefix", "an earlier one has this prefix");
            } else if !Url::parse(url).is_ok_and(|url| matches!(url.scheme(), "http" | "https")) {
                return problem("url", "expected an http or https URL");
            }
        }
        Ok(())
    }
}
