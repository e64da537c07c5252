//! The `[[feeds]]` tables.

mod table;
mod values;

use std::{path::PathBuf, time::Duration};

use url::Url;

use super::Secret;
use crate::{named::named_enum, upstream::socket::Dial};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const SILENCE_TIMEOUT: Duration = Duration::from_secs(20);
const LINGER: Duration = Duration::from_secs(3);
const MAX_STREAMS: usize = 4096;
const MAX_CLIENT_CHANNELS: usize = 500;

pub(crate) const NO_REST_URL: &str = "the feed's `url` or `account_url` is not the venue's, so it \
                                      does not use the venue's REST API: set `rest_url` too";

/// One feed, which owns the channels that start with its name.
#[derive(Debug, Clone, PartialEq)]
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
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Origin {
    Demo,
    Live(VenueKind, Box<Network>),
    Replay(VenueKind, Playback),
}

named_enum! {
    /// As `kind` spells it.
    #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
    pub(crate) enum VenueKind {
        BinanceSpot = "binance-spot",
        BinanceUsdm = "binance-usdm",
        BinanceCoinm = "binance-coinm",
        /// Its current API, Spot Trading.
        Cexio = "cexio",
        CexioLegacy = "cexio-legacy",
        Htx = "htx",
        Bitstamp = "bitstamp",
        Bitmex = "bitmex",
        Bittrex = "bittrex",
        BinanceDex = "binance-dex",
    }
}

impl VenueKind {
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|venue| venue.name() == name)
    }

    fn is_binance(self) -> bool {
        matches!(self, Self::BinanceSpot | Self::BinanceUsdm | Self::BinanceCoinm)
    }

    /// Whether `url` is on one of the venue's own hosts, and none of those for tests.
    fn is_live_at(self, url: &Url) -> bool {
        fn site(url: &Url) -> Vec<&str> {
            url.domain().unwrap_or_default().rsplit('.').take(2).collect()
        }
        let is_for_tests = |host: &str| host.starts_with("demo-") || host.contains("testnet");
        self.bases(false).is_some_and(|(own, _)| site(&own) == site(url))
            && !url.domain().is_some_and(is_for_tests)
    }

    /// Whether a second connection can take over with no hole: its frames must be the first one's.
    fn has_renewal(self) -> bool {
        self.is_binance() || self == Self::Bitstamp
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

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Network {
    /// The WebSocket base: the configured one, or else the venue's or its testnet's.
    pub url: Url,
    /// The REST base, likewise. `None` if only the sockets are pointed elsewhere.
    pub rest_url: Option<Url>,
    /// The private socket, where it is not the venue's own.
    pub account_url: Option<Url>,
    /// Only REST is pointed elsewhere, so the keys are not for the venue's socket.
    pub lacks_account_url: bool,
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

#[derive(Debug, Clone, PartialEq)]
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
            rest_url: Some(rest_url),
            account_url: None,
            lacks_account_url: false,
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

    /// What its rate budgets go by.
    pub fn rest_site(&self) -> &Url {
        self.rest_url.as_ref().unwrap_or(&self.url)
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Playback {
    pub path: PathBuf,
    /// A multiple of the recorded pace; `None` is flat out.
    pub speed: Option<f64>,
    pub repeat: bool,
}
