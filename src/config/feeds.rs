//! The `[[feeds]]` tables.

use std::{fmt, num::NonZeroUsize, path::PathBuf, time::Duration};

use serde::{
    Deserialize, Deserializer,
    de::{Error, MapAccess, Visitor, value::MapAccessDeserializer},
};
use url::Url;

use super::{FilePath, Secret};
use crate::upstream::{proxy::Proxy, socket::Dial};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const SILENCE_TIMEOUT: Duration = Duration::from_secs(20);
const LINGER: Duration = Duration::from_secs(3);
const MAX_STREAMS: usize = 4096;
const MAX_CLIENT_CHANNELS: usize = 500;

/// One feed, which owns the channels that start with its name.
#[derive(Debug, Clone)]
pub struct FeedConfig {
    pub name: String,
    pub(crate) origin: Origin,
    /// Channels that flow with no subscriber, without the feed's name.
    pub(crate) pin: Vec<String>,
}

/// The feeds of a hub with no configuration. None does anything before its first subscriber.
pub fn defaults() -> Vec<FeedConfig> {
    let venues = [
        ("binance", VenueKind::BinanceSpot),
        ("binance-usdm", VenueKind::BinanceUsdm),
        ("binance-coinm", VenueKind::BinanceCoinm),
        ("htx", VenueKind::Htx),
        ("bitstamp", VenueKind::Bitstamp),
        ("cexio", VenueKind::Cexio),
    ];
    let live = |(name, venue)| (name, Origin::Live(venue, Box::new(Network::public(venue))));
    let feeds = [("demo", Origin::Demo)].into_iter().chain(venues.map(live));
    feeds
        .map(|(name, origin)| FeedConfig { name: name.to_owned(), origin, pin: Vec::new() })
        .collect()
}

/// Where a feed's messages come from.
#[derive(Debug, Clone)]
pub(crate) enum Origin {
    Demo,
    Live(VenueKind, Box<Network>),
    Replay(VenueKind, Playback),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum VenueKind {
    BinanceSpot,
    BinanceUsdm,
    BinanceCoinm,
    BinanceDex,
    Bitmex,
    Bitstamp,
    Bittrex,
    /// Its current API, Spot Trading.
    Cexio,
    CexioLegacy,
    Htx,
}

impl VenueKind {
    /// Whether a second connection can take over with no hole: its frames must be the first one's.
    fn has_renewal(self) -> bool {
        matches!(self, Self::BinanceSpot | Self::BinanceUsdm | Self::BinanceCoinm | Self::Bitstamp)
    }

    /// The venue's own WebSocket and REST bases, or its testnet's if it has one.
    fn bases(self, testnet: bool) -> Option<(Url, Url)> {
        let (socket, rest) = match (self, testnet) {
            (Self::BinanceSpot, false) => ("stream.binance.com:9443", "api.binance.com"),
            (Self::BinanceSpot, true) => {
                ("stream.testnet.binance.vision", "testnet.binance.vision")
            }
            (Self::BinanceUsdm, false) => ("fstream.binance.com", "fapi.binance.com"),
            (Self::BinanceUsdm, true) => ("fstream.binancefuture.com", "testnet.binancefuture.com"),
            (Self::BinanceCoinm, false) => ("dstream.binance.com", "dapi.binance.com"),
            (Self::BinanceCoinm, true) => {
                ("dstream.binancefuture.com", "testnet.binancefuture.com")
            }
            (_, true) => return None,
            (Self::BinanceDex, _) => ("dex.binance.org", "dex.binance.org"),
            (Self::Bitmex, _) => ("ws.bitmex.com", "www.bitmex.com"),
            (Self::Bitstamp, _) => ("ws.bitstamp.net", "www.bitstamp.net"),
            (Self::Bittrex, _) => ("socket.bittrex.com", "socket.bittrex.com"),
            (Self::Cexio, _) => ("trade.cex.io", "trade.cex.io"),
            (Self::CexioLegacy, _) => ("ws.cex.io", "cex.io"),
            (Self::Htx, _) => ("api.huobi.pro", "api.huobi.pro"),
        };
        format!("wss://{socket}").parse().ok().zip(format!("https://{rest}").parse().ok())
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Network {
    /// The WebSocket base: the configured one, or else the venue's or its testnet's.
    pub url: Url,
    /// The REST base, likewise.
    pub rest_url: Url,
    /// The private socket, where it is not the venue's own.
    pub account_url: Option<Url>,
    pub testnet: bool,
    pub dial: Dial,
    pub silence_timeout: Duration,
    /// When to replace a connection, where that is not the venue's own rule.
    pub renew_after: Option<Duration>,
    /// How long a stream outlasts its last subscriber.
    pub linger: Duration,
    pub max_streams: usize,
    pub max_client_channels: usize,
    pub credentials: Option<Credentials>,
    /// Whether orders may be placed.
    pub trading: bool,
}

#[derive(Debug, Clone)]
pub(crate) struct Credentials {
    pub key: Secret,
    pub secret: Secret,
}

impl Network {
    pub fn public(venue: VenueKind) -> Self {
        let (url, rest_url) = venue.bases(false).expect("every venue has an address");
        let dial = Dial { patience: CONNECT_TIMEOUT, proxy: None };
        Self {
            url,
            rest_url,
            account_url: None,
            testnet: false,
            dial,
            silence_timeout: SILENCE_TIMEOUT,
            renew_after: None,
            linger: LINGER,
            max_streams: MAX_STREAMS,
            max_client_channels: MAX_CLIENT_CHANNELS,
            credentials: None,
            trading: false,
        }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Playback {
    pub path: PathBuf,
    /// A multiple of the recorded pace; `None` is flat out.
    pub speed: Option<f64>,
    pub repeat: bool,
}

/// A feed as it is written.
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
#[serde(rename_all = "kebab-case")]
enum Kind {
    BinanceSpot,
    BinanceUsdm,
    BinanceCoinm,
    Cexio,
    CexioLegacy,
    Htx,
    Bitstamp,
    Bitmex,
    Bittrex,
    BinanceDex,
    Demo,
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
        let origin = table.origin()?;
        for channel in &table.pin {
            crate::feeds::route(&origin, channel)
                .map_err(|cause| format!("`pin` has {channel:?}: {cause}"))?;
        }
        Ok(Self { name: table.name.0, origin, pin: table.pin })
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
            Kind::BinanceSpot => VenueKind::BinanceSpot,
            Kind::BinanceUsdm => VenueKind::BinanceUsdm,
            Kind::BinanceCoinm => VenueKind::BinanceCoinm,
            Kind::Cexio => VenueKind::Cexio,
            Kind::CexioLegacy => VenueKind::CexioLegacy,
            Kind::Htx => VenueKind::Htx,
            Kind::Bitstamp => VenueKind::Bitstamp,
            Kind::Bitmex => VenueKind::Bitmex,
            Kind::Bittrex => VenueKind::Bittrex,
            Kind::BinanceDex => VenueKind::BinanceDex,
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
        let network = Network {
            url: self.url.clone().map_or(url, |url| url.0),
            rest_url: self.rest_url.clone().map_or(rest_url, |url| url.0),
            account_url: self.account_url.clone().map(|url| url.0),
            testnet: self.testnet == Some(true),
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
}

fn refuse_keys(keys: &[(&str, bool)], place: &str) -> Result<(), String> {
    match keys.iter().find(|(_, is_set)| *is_set) {
        Some((key, _)) => Err(format!("`{key}` means nothing {place}")),
        None => Ok(()),
    }
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
struct Name(String);

impl TryFrom<String> for Name {
    type Error = &'static str;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
        if (1..=64).contains(&name.len()) && name.bytes().all(is_plain) {
            Ok(Self(name))
        } else {
            Err("a feed's name is 1 to 64 letters, digits, `-` or `_`")
        }
    }
}

#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
struct SocketUrl(Url);

impl TryFrom<String> for SocketUrl {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        parse_url(&text, "ws").map(Self)
    }
}

#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
struct RestUrl(Url);

impl TryFrom<String> for RestUrl {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        parse_url(&text, "http").map(Self)
    }
}

/// The errors leave the text out, because a URL may hold a secret.
fn parse_url(text: &str, scheme: &str) -> Result<Url, String> {
    let expected = format!("expected a URL that starts with {scheme}:// or {scheme}s://");
    let url = Url::parse(text).map_err(|cause| format!("{expected} ({cause})"))?;
    if !matches!(url.scheme().strip_prefix(scheme), Some("" | "s")) {
        Err(expected)
    } else if !url.username().is_empty() || url.password().is_some() {
        Err("a feed's URL cannot hold a user name or password".to_owned())
    } else {
        Ok(url)
    }
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "f64")]
struct Seconds(Duration);

impl TryFrom<f64> for Seconds {
    type Error = &'static str;

    fn try_from(seconds: f64) -> Result<Self, Self::Error> {
        if (1.0..=86_400.0).contains(&seconds) {
            Ok(Self(Duration::from_secs_f64(seconds)))
        } else {
            Err("expected 1 to 86400 seconds")
        }
    }
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "f64")]
struct Speed(Option<f64>);

impl TryFrom<f64> for Speed {
    type Error = &'static str;

    fn try_from(speed: f64) -> Result<Self, Self::Error> {
        if speed.is_finite() && speed >= 0.0 {
            Ok(Self((speed > 0.0).then_some(speed)))
        } else {
            Err("expected a multiple of the recorded pace, such as 1.0, or 0 for flat out")
        }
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
    fn mistakes_are_named() {
        for (key, cause) in [
            ("url = 'https://example.com'", "starts with ws:// or wss://"),
            ("url = 'ws://user:hunter2@example.com'", "cannot hold a user name or password"),
            ("rest_url = 'example.com'", "starts with http:// or https://"),
            ("speed = 2", "`speed` means nothing without `replay`"),
            ("speed = -1", "0 for flat out"),
            ("speed = nan", "0 for flat out"),
            ("silence_seconds = 0", "1 to 86400 seconds"),
            ("pin = ['trades.*']", r#"`pin` has "trades.*": "*" is not a symbol"#),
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
