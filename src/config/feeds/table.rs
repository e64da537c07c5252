//! A feed as it is written, and the rules between its keys.

use std::{fmt, num::NonZeroUsize};

use serde::{
    Deserialize, Deserializer,
    de::{Error, MapAccess, Visitor, value::MapAccessDeserializer},
};
use url::Url;

use super::{
    CONNECT_TIMEOUT, Credentials, FeedConfig, LINGER, MAX_CLIENT_CHANNELS, MAX_STREAMS,
    NO_REST_URL, Network, Origin, Playback, SILENCE_TIMEOUT, VenueKind,
    values::{Name, RestUrl, Seconds, SocketUrl, Speed},
};
use crate::{
    config::{FilePath, Secret},
    upstream::{proxy::Proxy, socket::Dial},
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Table {
    name: Name,
    kind: Kind,
    url: Option<SocketUrl>,
    rest_url: Option<RestUrl>,
    account_url: Option<SocketUrl>,
    testnet: Option<bool>,
    proxy: Option<Proxy>,
    api_key: Option<Secret>,
    api_secret: Option<Secret>,
    trading: Option<bool>,
    connect_seconds: Option<Seconds>,
    silence_seconds: Option<Seconds>,
    renew_seconds: Option<Seconds>,
    linger_seconds: Option<Seconds>,
    max_streams: Option<NonZeroUsize>,
    max_client_channels: Option<NonZeroUsize>,
    #[serde(default)]
    pin: Vec<String>,
    replay: Option<FilePath>,
    speed: Option<Speed>,
    #[serde(rename = "loop")]
    repeat: Option<bool>,
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
enum Kind {
    Venue(VenueKind),
    Demo,
}

impl TryFrom<String> for Kind {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        if name == "demo" {
            return Ok(Self::Demo);
        }
        VenueKind::named(&name).map(Self::Venue).ok_or_else(|| {
            let venues = Vec::from_iter(VenueKind::ALL.iter().map(|venue| venue.name()));
            format!("unknown variant `{name}`, expected one of `{}`, `demo`", venues.join("`, `"))
        })
    }
}

/// Not `#[serde(try_from)]`, whose errors would get the line of the first feed instead of this one's.
impl<'de> Deserialize<'de> for FeedConfig {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(TableVisitor)
    }
}

struct TableVisitor;

impl<'de> Visitor<'de> for TableVisitor {
    type Value = FeedConfig;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a table")
    }

    fn visit_map<A: MapAccess<'de>>(self, keys: A) -> Result<FeedConfig, A::Error> {
        Table::deserialize(MapAccessDeserializer::new(keys))?.try_into().map_err(Error::custom)
    }
}

impl TryFrom<Table> for FeedConfig {
    type Error = String;

    fn try_from(table: Table) -> Result<Self, String> {
        Ok(Self { origin: table.origin()?, name: table.name.0, pin: table.pin })
    }
}

impl Table {
    fn origin(&self) -> Result<Origin, String> {
        let playback_keys = [("speed", self.speed.is_some()), ("loop", self.repeat.is_some())];
        let venue_keys = [
            ("url", self.url.is_some()),
            ("rest_url", self.rest_url.is_some()),
            ("account_url", self.account_url.is_some()),
            ("testnet", self.testnet.is_some()),
            ("proxy", self.proxy.is_some()),
            ("api_key", self.api_key.is_some()),
            ("api_secret", self.api_secret.is_some()),
            ("trading", self.trading.is_some()),
            ("connect_seconds", self.connect_seconds.is_some()),
            ("silence_seconds", self.silence_seconds.is_some()),
            ("renew_seconds", self.renew_seconds.is_some()),
            ("linger_seconds", self.linger_seconds.is_some()),
            ("max_streams", self.max_streams.is_some()),
            ("max_client_channels", self.max_client_channels.is_some()),
            ("replay", self.replay.is_some()),
        ];
        if self.replay.is_none() {
            refuse_keys(&playback_keys, "without `replay`")?;
        }
        let venue = match self.kind {
            Kind::Venue(venue) => venue,
            Kind::Demo => return refuse_keys(&venue_keys, "in a demo feed").map(|()| Origin::Demo),
        };
        if let Some(path) = &self.replay {
            let playback = Playback {
                path: path.to_path_buf(),
                speed: self.speed.map_or(Some(1.0), |speed| speed.0),
                repeat: self.repeat.unwrap_or(false),
            };
            return Ok(Origin::Replay(venue, playback));
        }
        let (url, rest_url) =
            venue.bases(self.testnet == Some(true)).ok_or("this venue has no testnet")?;
        if self.renew_seconds.is_some() && !venue.has_renewal() {
            return Err("`renew_seconds` is for Binance and Bitstamp".to_owned());
        }
        let credentials = match (self.api_key.clone(), self.api_secret.clone()) {
            (Some(key), Some(secret)) => Some(Credentials { key, secret }),
            (None, None) if self.trading == Some(true) => {
                return Err("`trading` needs `api_key` and `api_secret`".to_owned());
            }
            (None, None) => None,
            _ => return Err("`api_key` and `api_secret` go together".to_owned()),
        };
        let rest_url = self.rest_url(venue, rest_url);
        if rest_url.is_none() && self.trading == Some(true) && venue.is_binance() {
            return Err(format!("`trading` needs REST, and {NO_REST_URL}"));
        }
        let network = Network {
            url: self.url.clone().map_or(url, |url| url.0),
            lacks_account_url: self.sockets().next().is_none()
                && rest_url.as_ref().is_some_and(|url| self.is_elsewhere(venue, url)),
            rest_url,
            account_url: self.account_url.clone().map(|url| url.0),
            dial: Dial {
                patience: self.connect_seconds.map_or(CONNECT_TIMEOUT, |seconds| seconds.0),
                proxy: self.proxy.clone(),
            },
            renew_after: self.renew_seconds.map(|seconds| seconds.0),
            linger: self.linger_seconds.map_or(LINGER, |seconds| seconds.0),
            max_streams: self.max_streams.map_or(MAX_STREAMS, NonZeroUsize::get),
            max_client_channels: self
                .max_client_channels
                .map_or(MAX_CLIENT_CHANNELS, NonZeroUsize::get),
            credentials,
            trading: self.trading == Some(true),
            silence_timeout: self.silence_seconds.map_or(SILENCE_TIMEOUT, |seconds| seconds.0),
        };
        Ok(Origin::Live(venue, Box::new(network)))
    }

    /// A feed that is pointed elsewhere does not fall back on the live venue, which is `usual`.
    fn rest_url(&self, venue: VenueKind, usual: Url) -> Option<Url> {
        match (&self.rest_url, &self.url) {
            (Some(given), _) => Some(given.0.clone()),
            (None, Some(socket)) if venue == VenueKind::Bittrex => signalr_base(&socket.0),
            _ => (!self.sockets().any(|url| self.is_elsewhere(venue, url))).then_some(usual),
        }
    }

    fn sockets(&self) -> impl Iterator<Item = &Url> {
        self.url.iter().chain(&self.account_url).map(|url| &url.0)
    }

    /// With `testnet`, no default is the live venue.
    fn is_elsewhere(&self, venue: VenueKind, url: &Url) -> bool {
        self.testnet != Some(true) && !venue.is_live_at(url)
    }
}

/// SignalR negotiates with the server that has its socket.
fn signalr_base(socket: &Url) -> Option<Url> {
    let mut base = socket.clone();
    base.set_scheme(&socket.scheme().replace("ws", "http")).ok()?;
    let path = socket.path().trim_end_matches('/').trim_end_matches("/connect");
    base.set_path(path.trim_end_matches("/signalr"));
    Some(base)
}

fn refuse_keys(keys: &[(&str, bool)], place: &str) -> Result<(), String> {
    match keys.iter().find(|(_, is_set)| *is_set) {
        Some((key, _)) => Err(format!("`{key}` means nothing {place}")),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    fn refusal(keys: &str) -> String {
        toml::from_str::<FeedConfig>(keys).unwrap_err().message().to_owned()
    }

    #[test]
    fn a_mistake_between_keys_points_at_its_own_feed() {
        let good = "[[feeds]]\nname = 'a'\nkind = 'demo'\n";
        let text = format!("{good}{good}loop = true");
        let error = toml::from_str::<BTreeMap<String, Vec<FeedConfig>>>(&text).unwrap_err();
        assert_eq!(error.span().unwrap().start, good.len());
    }

    #[test]
    fn a_feed_that_is_pointed_elsewhere_does_not_fall_back_on_the_live_venue() {
        let (spot, live) = ("binance-spot", Some("https://api.binance.com/"));
        for (kind, keys, rest_url, lacks_account_url) in [
            (spot, "", live, false),
            (spot, "url = 'wss://stream.binance.com:443'", live, false),
            (spot, "url = 'wss://demo-stream.binance.com'", None, false),
            (spot, "url = 'wss://stream.testnet.binance.vision'", None, false),
            (spot, "account_url = 'ws://127.0.0.1:1'", None, false),
            (
                spot,
                "url = 'ws://a'\ntestnet = true",
                Some("https://testnet.binance.vision/"),
                false,
            ),
            (
                spot,
                "rest_url = 'https://api1.binance.com'",
                Some("https://api1.binance.com/"),
                false,
            ),
            (spot, "rest_url = 'http://a'", Some("http://a/"), true),
            ("bitmex", "url = 'wss://ws.testnet.bitmex.com'", None, false),
            ("bittrex", "url = 'wss://a:1/b/signalr'", Some("https://a:1/b"), false),
        ] {
            let feed: FeedConfig =
                toml::from_str(&format!("name = 'b'\nkind = '{kind}'\n{keys}")).unwrap();
            let Origin::Live(_, network) = feed.origin else { panic!("the feed is live") };
            assert_eq!(network.rest_url.as_ref().map(Url::as_str), rest_url, "{keys}");
            assert_eq!(network.lacks_account_url, lacks_account_url, "{keys}");
        }
    }

    #[test]
    fn mistakes_are_named() {
        for (key, cause) in [
            ("url = 'https://example.com'", "starts with ws:// or wss://"),
            ("url = 'ws://user:hunter2@example.com'", "cannot hold a user name or password"),
            ("rest_url = 'example.com'", "starts with http:// or https://"),
            ("speed = 2", "`speed` means nothing without `replay`"),
            ("speed = -1", "0 for flat out"),
            ("speed = nan", "0 for flat out"),
            ("silence_seconds = 0", "1 to 86400 seconds"),
            ("api_key = 'k'", "go together"),
            ("trading = true", "`trading` needs `api_key`"),
            ("proxy = 'ftp://user:hunter2@example.com'", "expected http://HOST:PORT"),
            ("pins = []", "unknown field `pins`"),
        ] {
            let refusal = refusal(&format!("name = 'b'\nkind = 'binance-spot'\n{key}"));
            assert!(refusal.contains(cause), "{key}: {refusal}");
        }
        assert!(refusal("name = 'a.b'\nkind = 'demo'").contains("letters, digits"));
        assert!(refusal("name = 'a'\nkind = 'nyse'").contains("`binance-spot`"));
        assert_eq!(
            refusal("name = 'a'\nkind = 'demo'\nurl = 'ws://example.com'"),
            "`url` means nothing in a demo feed"
        );
    }
}
