//! The configuration: its keys, their defaults, and the rules between them.

mod document;
pub mod feeds;
mod limits;
pub mod pusher;
pub mod rpc;
pub mod signalr;
#[cfg(test)]
mod tests;
mod text;
mod values;

use std::{num::NonZeroU16, path::Path};

pub use document::{ConfigError, Override};
pub use limits::Limits;
use serde::Deserialize;
pub use values::{Address, FilePath, Secret, TokenKey};
use wirehub_protocols::Pattern;

use crate::access::{AllowedOrigin, Grant};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub server: Server,
    pub auth: Auth,
    pub limits: Limits,
    pub mqtt: NativeListener,
    pub stomp: NativeListener,
    pub pusher: pusher::PusherConfig,
    pub signalr: signalr::SignalRConfig,
    pub rpc: rpc::RpcConfig,
    pub feeds: Vec<feeds::FeedConfig>,
    /// There is no file and no access setting, so anyone on this machine may do anything.
    #[serde(skip)]
    pub is_open_for_trying: bool,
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
pub struct Auth {
    pub jwt_secret: Option<Secret>,
    pub jwt_public_key: Option<TokenKey>,
    pub anonymous: Option<Grant>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NativeListener {
    pub tcp_listen: Option<Address>,
}

/// A broken rule between keys.
pub struct Problem {
    /// Such as `feeds[1].name`.
    pub key: String,
    pub cause: String,
}

impl Config {
    /// Reads `file`, then the `WIREHUB_…` variables, then `flags`; each overrides the one before.
    pub fn load(file: Option<&Path>, flags: Vec<Override>) -> Result<Self, ConfigError> {
        let variables =
            std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value)));
        let variables =
            variables.map(|(name, value)| (name, value.to_string_lossy().into_owned())).collect();
        let text =
            file.map(|path| text::read(path).map_err(|cause| ConfigError::unreadable(path, cause)));
        document::load(file, &text.transpose()?.unwrap_or_default(), &variables, flags)
    }

    pub fn has_access_settings(&self) -> bool {
        let Auth { jwt_secret, jwt_public_key, anonymous } = &self.auth;
        jwt_secret.is_some()
            || jwt_public_key.is_some()
            || anonymous.is_some()
            || !self.pusher.apps.is_empty()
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
                let advice = "set auth.jwt_secret, auth.jwt_public_key or [auth.anonymous] first";
                return Err(Problem::new(
                    key,
                    format!("{address} is not loopback, and no access is configured: {advice}"),
                ));
            }
        }
        for (index, feed) in self.feeds.iter().enumerate() {
            if self.feeds[..index].iter().any(|earlier| earlier.name == feed.name) {
                return Err(Problem::new(
                    format!("feeds[{index}].name"),
                    "an earlier feed has this name",
                ));
            }
        }
        self.limits.check()?;
        self.pusher.check()?;

        if !has_file {
            self.feeds = if self.feeds.is_empty() { feeds::defaults() } else { self.feeds };
            self.is_open_for_trying = !self.has_access_settings();
        }
        if self.is_open_for_trying {
            let everything: Box<[_]> = Pattern::parse("#").into_iter().collect();
            self.auth.anonymous = Some(Grant {
                subscribe: everything.clone(),
                publish: everything.clone(),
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
