//! The `[[bridges]]` tables: the keys that every kind has. Each kind reads the rest itself.

mod rule;

use std::{borrow::Cow, num::NonZeroUsize, time::Duration};

use percent_encoding::percent_decode_str;
use serde::{Deserialize, de::DeserializeOwned};
use url::Url;

pub use self::rule::Rule;
use super::{Config, Problem, Secret, datasets::CHANNEL_PREFIX};
use crate::upstream::{proxy::Proxy, socket::Dial};

const BUFFER_BYTES: usize = 8 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// One bridge, which owns the channels that start with its name.
#[derive(Clone, PartialEq, Deserialize)]
pub struct BridgeConfig {
    pub name: String,
    pub kind: String,
    url: Option<Secret>,
    username: Option<String>,
    password: Option<Secret>,
    /// In the other side's spelling.
    #[serde(default)]
    pub subscribe: Vec<String>,
    #[serde(default)]
    pub inward: Vec<Rule>,
    #[serde(default)]
    pub outward: Vec<Rule>,
    buffer_bytes: Option<NonZeroUsize>,
    proxy: Option<Proxy>,
    #[serde(flatten)]
    settings: toml::Table,
}

/// Where the other side is, and who the bridge is there.
#[derive(Clone)]
pub struct Endpoint {
    /// Without a user name or password. Its path or query may still be a secret.
    pub url: Url,
    pub login: Option<Login>,
    pub dial: Dial,
}

#[derive(Clone)]
pub struct Login {
    pub username: String,
    pub password: String,
}

impl BridgeConfig {
    /// The keys that are the kind's own. Their struct should deny unknown fields.
    pub fn settings<T: DeserializeOwned>(&self) -> Result<T, Problem> {
        serde_path_to_error::deserialize(toml::Value::Table(self.settings.clone()))
            .map_err(|error| Problem::new(error.path().to_string(), error.inner().message()))
    }

    /// The `url`, which must have one of `schemes`. No error quotes it.
    pub fn endpoint(&self, schemes: &[&str], default: Option<&str>) -> Result<Endpoint, Problem> {
        let bad = |cause: &str| {
            let starts = schemes.join("://, ");
            Problem::new("url", format!("{cause}: expected a URL that starts with {starts}://"))
        };
        let text = self.url.as_ref().map(Secret::expose).or(default);
        let mut url = Url::parse(text.ok_or_else(|| bad("missing"))?)
            .map_err(|cause| bad(&cause.to_string()))?;
        if !schemes.contains(&url.scheme()) || !url.has_host() {
            return Err(bad("no host, or another scheme"));
        }
        let decoded = |text| Cow::into_owned(percent_decode_str(text).decode_utf8_lossy());
        let in_url = Some(url.username()).filter(|name| !name.is_empty());
        let username = self.username.clone().or(in_url.map(decoded));
        let password = self.password.as_ref().map(|password| password.expose().to_owned());
        let password = password.or(url.password().map(decoded));
        let login = (username.is_some() || password.is_some()).then(|| Login {
            username: username.unwrap_or_default(),
            password: password.unwrap_or_default(),
        });
        // These fail only for a URL with no host.
        _ = (url.set_password(None), url.set_username(""));
        let dial = Dial { patience: CONNECT_TIMEOUT, proxy: self.proxy.clone() };
        Ok(Endpoint { url, login, dial })
    }

    pub fn buffer_bytes(&self) -> usize {
        self.buffer_bytes.map_or(BUFFER_BYTES, NonZeroUsize::get)
    }

    fn check(&self, config: &Config) -> Result<(), Problem> {
        let is_the_hubs = |name: &str| {
            name.starts_with('$')
                || CHANNEL_PREFIX.strip_suffix('.') == Some(name)
                || config.feeds.iter().any(|feed| feed.name == name)
        };
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
        if !(1..=64).contains(&self.name.len()) || !self.name.bytes().all(is_plain) {
            let cause = "a bridge's name is 1 to 64 letters, digits, `-` or `_`";
            return Err(Problem::new("name", cause));
        }
        let is_prefix = |prefix: &String| prefix.split('.').next() == Some(&self.name);
        if is_the_hubs(&self.name) || config.pusher.prefixes().iter().any(is_prefix) {
            let cause = "a feed, a Pusher app or the datasets have the channels under this name";
            return Err(Problem::new("name", cause));
        }
        if let Some(index) = self.inward.iter().position(|rule| rule.root().is_none_or(is_the_hubs))
        {
            let cause = "`to` must start with a name, and not a feed's, `dataset` or one with `$`";
            return Err(Problem::new(format!("inward[{index}]"), cause));
        }
        Ok(())
    }
}

pub(super) fn check(config: &Config) -> Result<(), Problem> {
    super::check_unique("bridges", &config.bridges, |bridge| &bridge.name)?;
    super::check_each("bridges", &config.bridges, |bridge| bridge.check(config))
}
