//! Binance's market streams: spot, and the two kinds of futures.

mod decoder;
mod dex;
mod events;
mod names;

use std::time::Duration;

use serde::Deserialize;
use serde_json::json;
use url::{Url, form_urlencoded};

pub use self::dex::Dex;
use crate::{
    config::feeds::Network,
    feeds::{
        market::{Level, Sides},
        topic::{Data, in_capitals},
        venue::{
            Change, Decoder, Request, Rules, Snapshot, Stream, Venue, at_path, parse, root_of,
        },
    },
    upstream::rest,
};

pub const ENDPOINTS: &[&str] = &["/stream", "/ws", "/public", "/market"];

const SNAPSHOT_LEVELS: u32 = 1000;
const INVALID_SYMBOL: i64 = -1121;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Binance {
    Spot,
    Usdm,
    Coinm,
}

#[derive(Deserialize)]
struct Depth {
    #[serde(rename = "lastUpdateId")]
    position: u64,
    bids: Vec<Level>,
    asks: Vec<Level>,
}

impl Binance {
    fn api(self) -> &'static str {
        match self {
            Self::Spot => "/api/v3",
            Self::Usdm => "/fapi/v1",
            Self::Coinm => "/dapi/v1",
        }
    }
}

impl Venue for Binance {
    fn rules(&self) -> Rules {
        let (streams_a_connection, frames_a_second, rest) = match self {
            Self::Spot => (1024, 5, &rest::BINANCE_SPOT),
            Self::Usdm | Self::Coinm => (200, 10, &rest::BINANCE_FUTURES),
        };
        Rules {
            streams_a_connection,
            // No size is documented for a request. Ours stay at a few kilobytes.
            streams_a_request: 150,
            frames_a_second,
            renew_after: Some(Duration::from_hours(23)),
            rest,
            ..Rules::CAUTIOUS
        }
    }

    fn stream(&self, name: &str) -> Result<Stream, String> {
        names::stream(*self, name)
    }

    fn retired(&self, stream: &str) -> Option<&'static str> {
        names::retired(*self, stream)
    }

    fn streams(&self, key: &str, data: Data) -> Result<Vec<Stream>, String> {
        let symbol = names::symbol(key)?;
        Ok(match data {
            Data::Trades => vec![format!("{symbol}@aggTrade")],
            Data::Ticker => vec![format!("{symbol}@ticker"), format!("{symbol}@bookTicker")],
            Data::Candles(interval) => {
                let stream = self.stream(&format!("{symbol}@kline_{interval}"));
                vec![stream.map_err(|_| data.lacking())?]
            }
            Data::Book => vec![format!("{symbol}@{}", names::BOOK)],
        })
    }

    fn all_tickers(&self) -> Option<&'static str> {
        Some("!miniTicker@arr")
    }

    /// On the wrong one of USD-M's routes, a stream is acknowledged and then silent.
    fn lane<'a>(&self, stream: &'a str) -> &'a str {
        let is_about_the_book =
            || ["@depth", "@rpiDepth", "bookTicker", "@trade"].iter().any(|it| stream.contains(it));
        match self {
            Self::Usdm if is_about_the_book() => "/public",
            Self::Usdm => "/market",
            Self::Spot | Self::Coinm => "",
        }
    }

    /// Always the combined form, `/stream`: some payloads name neither their stream nor a symbol.
    fn address(&self, network: &Network, lane: &str, _: &[u8]) -> Url {
        at_path(&root_of(&network.url, ENDPOINTS), &format!("{lane}/stream"))
    }

    fn encode(&self, request: &Request) -> Vec<String> {
        let method = match request.change {
            Change::Subscribe => "SUBSCRIBE",
            Change::Unsubscribe => "UNSUBSCRIBE",
            Change::Resubscribe => return Vec::new(),
        };
        vec![json!({ "method": method, "params": request.streams, "id": request.id }).to_string()]
    }

    fn decoder(&self, lane: Option<&str>) -> Box<dyn Decoder> {
        Box::new(decoder::Combined { venue: *self, lane: lane.map(str::to_owned) })
    }

    fn snapshot_request(&self, key: &str) -> Option<rest::Request> {
        let query = format!("symbol={}&limit={SNAPSHOT_LEVELS}", rest::encode(&in_capitals(key)));
        let weight = if *self == Self::Spot { 50 } else { 20 };
        Some(rest::Request::get(&format!("{}/depth", self.api()), query, weight))
    }

    fn read_snapshot(&self, target: &str, body: &[u8]) -> anyhow::Result<Option<Snapshot>> {
        let query = target.split_once("/depth?").unwrap_or_default().1.as_bytes();
        let Some((_, symbol)) = form_urlencoded::parse(query).find(|pair| pair.0 == "symbol")
        else {
            return Ok(None);
        };
        let Depth { position, bids, asks } = parse(body)?;
        Ok(Some(Snapshot { symbol: symbol.into_owned(), position, sides: Sides { bids, asks } }))
    }

    fn probe(&self, stream: &str) -> Option<rest::Request> {
        let symbol = names::symbol_in(*self, stream)?;
        let query = format!("symbol={}", rest::encode(&in_capitals(symbol)));
        Some(rest::Request::get(&format!("{}/ticker/bookTicker", self.api()), query, 2))
    }

    fn disowns(&self, response: &rest::Response) -> bool {
        parse::<serde_json::Value>(&response.body).is_ok_and(|body| body["code"] == INVALID_SYMBOL)
    }
}
