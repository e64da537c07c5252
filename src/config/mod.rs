//! The configuration: its keys, their defaults, and the rules between them.

mod apprtc;
mod auth;
pub mod breaker;
pub mod bridges;
pub mod channels;
pub mod cluster;
pub mod datasets;
mod document;
pub mod feeds;
mod limits;
mod mqtt;
mod proxies;
pub mod pusher;
pub mod queues;
pub mod rpc;
pub mod signalr;
pub mod telemetry;
#[cfg(test)]
mod tests;
pub mod text;
pub mod tls;
mod values;
mod written;

use std::{
    collections::HashSet,
    hash::Hash,
    num::NonZeroU16,
    path::{Path, PathBuf},
};

pub use document::{ConfigError, Override};
pub use limits::Limits;
pub use proxies::Proxies;
use serde::Deserialize;
pub use values::{Address, FilePath, Secret};
use wirehub_protocols::Pattern;

use crate::access::{AllowedOrigin, Grant};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub server: Server,
    pub auth: auth::Auth,
    pub limits: Limits,
    pub tls: Option<tls::TlsConfig>,
    pub proxies: Proxies,
    pub cluster: cluster::ClusterConfig,
    pub mqtt: mqtt::MqttConfig,
    pub stomp: NativeListener,
    pub pusher: pusher::PusherConfig,
    pub signalr: signalr::SignalRConfig,
    pub apprtc: Option<apprtc::AppRtcConfig>,
    pub rpc: rpc::RpcConfig,
    pub breaker: breaker::BreakerConfig,
    pub queues: queues::QueuesConfig,
    pub telemetry: telemetry::TelemetryConfig,
    pub channels: Vec<channels::ChannelRule>,
    pub datasets: Vec<datasets::DatasetConfig>,
    pub feeds: Vec<feeds::FeedConfig>,
    pub bridges: Vec<bridges::BridgeConfig>,
    /// There is no file and no access setting, so anyone on this machine may do anything.
    #[serde(skip)]
    pub is_open_for_trying: bool,
    #[serde(skip)]
    pub written: written::Written,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Server {
    pub listen: Address,
    pub data_dir: Option<FilePath>,
    pub threads: Option<NonZeroU16>,
    pub allowed_origins: Option<Vec<AllowedOrigin>>,
    pub echo: bool,
    pub deflate: bool,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NativeListener {
    pub tcp_listen: Option<Address>,
}

/// One of the hub's listeners.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Port {
    Http,
    Mqtt,
    Stomp,
}

/// A broken rule between keys.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{key}: {cause}")]
pub struct Problem {
    /// Such as `feeds[1].name`.
    pub key: String,
    pub cause: String,
}

type Check = fn(&Config) -> Result<(), Problem>;

impl Config {
    /// Reads `file`, then the `WIREHUB_…` variables, then `flags`; each overrides the one before.
    pub fn load(file: Option<&Path>, flags: Vec<Override>) -> Result<Self, ConfigError> {
        Self::load_with(file, flags, |_| Ok(()))
    }

    /// Likewise, with a further `check`, whose problem gets its line as any other does.
    pub fn load_with(
        file: Option<&Path>,
        flags: Vec<Override>,
        check: Check,
    ) -> Result<Self, ConfigError> {
        let variables =
            std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value)));
        let variables =
            variables.map(|(name, value)| (name, value.to_string_lossy().into_owned())).collect();
        let text =
            file.map(|path| text::read(path).map_err(|cause| ConfigError::unreadable(path, cause)));
        document::load(file, &text.transpose()?.unwrap_or_default(), &variables, flags, check)
    }

    pub fn has_tls(&self, port: Port) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.listeners.contains(&port))
    }

    /// Fills in what a hub without a file has, and checks the rules between keys.
    fn complete(mut self, has_file: bool) -> Result<Self, Problem> {
        let listeners = [
            ("server.listen", Some(self.server.listen)),
            ("mqtt.tcp_listen", self.mqtt.tcp_listen),
            ("stomp.tcp_listen", self.stomp.tcp_listen),
        ];
        for (key, address) in listeners.into_iter().filter(|_| !self.has_access_settings()) {
            if let Some(Address(address)) = address.filter(|address| !address.0.ip().is_loopback())
            {
                let advice = "set auth.jwt_secret, auth.jwt_public_key, auth.jwks_url or [auth.anonymous] first";
                return Err(Problem::new(
                    key,
                    format!("{address} is not loopback, and no access is configured: {advice}"),
                ));
            }
        }
        check_unique("feeds", &self.feeds, |feed| &feed.name)?;
        self.auth.check()?;
        channels::check(&self.channels)?;
        datasets::check(&self.datasets)?;
        self.limits.check()?;
        self.tls.iter().try_for_each(tls::TlsConfig::check)?;
        self.proxies.check()?;
        self.cluster.check()?;
        self.breaker.check()?;
        self.rpc.check()?;
        self.telemetry.check()?;

        if has_file {
            self.server.data_dir.get_or_insert_with(|| PathBuf::from("data").into());
        } else {
            self.feeds = if self.feeds.is_empty() { feeds::defaults() } else { self.feeds };
            self.is_open_for_trying = !self.has_access_settings();
        }
        // Only now are the feeds known.
        self.pusher.check(&self.feeds)?;
        bridges::check(&self)?;
        if self.is_open_for_trying {
            let everything: Box<[_]> = Pattern::parse("#").into_iter().collect();
            self.auth.anonymous = Some(Grant {
                subscribe: everything.clone(),
                publish: ["#", "$rpc.#"].into_iter().flat_map(Pattern::parse).collect(),
                call: everything,
            });
            self.pusher = pusher::PusherConfig::for_trying();
        }
        Ok(self)
    }
}

impl Problem {
    pub fn new(key: impl Into<String>, cause: impl Into<String>) -> Self {
        Self { key: key.into(), cause: cause.into() }
    }
}

/// Checks each of `items`, the list at the key `list`. The keys that `check` names are an item's.
pub fn check_each<T>(
    list: &str,
    items: &[T],
    check: impl Fn(&T) -> Result<(), Problem>,
) -> Result<(), Problem> {
    items.iter().enumerate().try_for_each(|(index, item)| {
        check(item).map_err(|Problem { key, cause }| {
            Problem::new(format!("{list}[{index}].{key}").trim_end_matches('.'), cause)
        })
    })
}

/// Checks that no two of `items`, the list at the key `list`, have the same `name`.
fn check_unique<T, N: Eq + Hash>(
    list: &str,
    items: &[T],
    name: impl Fn(&T) -> &N,
) -> Result<(), Problem> {
    let mut seen = HashSet::new();
    match items.iter().position(|item| !seen.insert(name(item))) {
        Some(index) => {
            Err(Problem::new(format!("{list}[{index}].name"), "an earlier one has this name"))
        }
        None => Ok(()),
    }
}
