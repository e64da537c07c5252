//! CEX.IO's two unrelated APIs. One decoder reads both, so either kind of feed replays either.
//!
//! A stream is `order_book:PAIR` or `trade:PAIR` on the current API. On the legacy one it is
//! `order-book:PAIR` or a room: `tickers`, `pair-PAIR` or `ohlcv-PAIR`.

use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use serde::Deserialize;
use serde_json::{Value, from_str, json, value::RawValue};
use url::Url;

use super::unix_millis_of;
use crate::{
    config::feeds::Network,
    feeds::{
        calls::keys::Keys,
        market::{Level, Market, Number, Place, Sides, Ticker, Trade},
        topic::{Data, in_capitals, key_of},
        venue::{Change, Decoder, Heard, Request, Rules, Stream, Venue, at_path, parse, root_of},
    },
    upstream::rest,
};

const BOOK: &str = "order_book:";
const TRADES: &str = "trade:";
const LEGACY_BOOK: &str = "order-book:";
const TICKERS: &str = "tickers";
const PAIR_ROOM: &str = "pair-";
const CANDLE_ROOM: &str = "ohlcv-";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cexio {
    /// Spot Trading.
    Current,
    Legacy,
}

struct Frames {
    /// The room that this connection is for.
    room: Option<String>,
}

#[derive(Deserialize)]
struct Frame<'a> {
    e: &'a str,
    oid: Option<Value>,
    #[serde(borrow)]
    data: Option<&'a RawValue>,
}

#[derive(Deserialize)]
struct Fault {
    error: String,
}

/// A snapshot, or changes.
#[derive(Deserialize)]
struct Depth<'a> {
    pair: &'a str,
    #[serde(alias = "seqId")]
    id: u64,
    #[serde(default)]
    bids: Vec<Level>,
    #[serde(default)]
    asks: Vec<Level>,
}

#[derive(Deserialize)]
struct Pair<'a> {
    pair: &'a str,
}

#[derive(Deserialize)]
struct Fill<'a> {
    pair: &'a str,
    side: &'a str,
    price: Number,
    amount: Number,
    #[serde(borrow, rename = "tradeId")]
    id: Option<&'a RawValue>,
    #[serde(rename = "dateISO")]
    date: Option<&'a str>,
}

#[derive(Deserialize)]
struct Tick<'a> {
    symbol1: &'a str,
    symbol2: &'a str,
    price: Number,
    open24: Option<Number>,
    volume: Option<Number>,
}

impl Venue for Cexio {
    fn rules(&self) -> Rules {
        match self {
            Self::Current => Rules {
                quota: Some(&rest::CEXIO),
                heartbeat: Some((r#"{"e":"ping"}"#, Duration::from_secs(5))),
                // Each connection's pings would count against the same quota.
                streams_a_connection: usize::MAX,
                ..Rules::CAUTIOUS
            },
            Self::Legacy => Rules { quota: Some(&rest::CEXIO_LEGACY), ..Rules::CAUTIOUS },
        }
    }

    fn stream(&self, name: &str) -> Result<Stream, String> {
        let kinds: &[_] = match self {
            Self::Legacy if name == TICKERS => return Ok(name.to_owned()),
            Self::Legacy => &[LEGACY_BOOK, PAIR_ROOM, CANDLE_ROOM],
            Self::Current => &[BOOK, TRADES],
        };
        let found = kinds.iter().find_map(|kind| Some((kind, name.strip_prefix(kind)?)));
        let unknown = || format!("{name:?} is not a pair after one of {}", kinds.join(", "));
        let (kind, pair) = found.ok_or_else(unknown)?;
        Ok(format!("{kind}{}", in_capitals(&key_of(pair)?)))
    }

    fn streams(&self, key: &str, data: Data) -> Result<Vec<Stream>, String> {
        if key.split('-').count() != 2 {
            return Err(format!("{key:?} is not a pair, such as `BTC-USD`"));
        }
        let kind = match (self, data) {
            (Self::Current, Data::Book) => BOOK,
            (Self::Current, Data::Trades) => TRADES,
            (Self::Legacy, Data::Book) => LEGACY_BOOK,
            (Self::Legacy, Data::Ticker) => return Ok(vec![TICKERS.to_owned()]),
            _ => return Err(data.lacking()),
        };
        Ok(vec![format!("{kind}{}", in_capitals(key))])
    }

    fn all_tickers(&self) -> Option<&'static str> {
        (*self == Self::Legacy).then_some(TICKERS)
    }

    /// A room's events do not all name their pair, and only hanging up leaves a room.
    fn lane<'a>(&self, stream: &'a str) -> &'a str {
        if stream.contains(':') { "" } else { stream }
    }

    fn address(&self, network: &Network, _: &str, _: &[u8]) -> Url {
        match self {
            Self::Current => {
                at_path(&root_of(&network.url, &["/api/spot/ws"]), "/api/spot/ws-public")
            }
            Self::Legacy => at_path(&network.url, "/ws/"),
        }
    }

    fn login(&self, keys: &Keys, unix_seconds: u64) -> Option<String> {
        (*self == Self::Legacy).then(|| login(keys, unix_seconds))
    }

    fn encode(&self, request: &Request) -> Vec<String> {
        let (stream, is_on) = (&request.streams[0], request.change != Change::Unsubscribe);
        let (kind, pair) = stream.split_once(':').unwrap_or_default();
        let verb = if is_on { "subscribe" } else { "unsubscribe" };
        let oid = request.id.to_string();
        let frame = match (self, kind, stream.strip_prefix(CANDLE_ROOM)) {
            // Neither a room nor the current API's trades can be left.
            (_, "" | "trade", _) if !is_on => return Vec::new(),
            (Self::Current, ..) => {
                json!({ "e": format!("{kind}_{verb}"), "oid": oid, "data": { "pair": pair } })
            }
            (Self::Legacy, _, Some(pair)) => {
                json!({ "e": "init-ohlcv", "i": "1m", "rooms": [format!("{PAIR_ROOM}{pair}")] })
            }
            (Self::Legacy, "", None) => json!({ "e": "subscribe", "rooms": [stream] }),
            (Self::Legacy, ..) => {
                let pair: Vec<_> = pair.split('-').collect();
                let data = json!({ "pair": pair, "subscribe": is_on, "depth": 0 });
                json!({ "e": format!("{kind}-{verb}"), "oid": oid, "data": data })
            }
        };
        vec![frame.to_string()]
    }

    fn decoder(&self, lane: Option<&str>) -> Box<dyn Decoder> {
        Box::new(Frames { room: lane.filter(|lane| !lane.is_empty()).map(str::to_owned) })
    }
}

impl Decoder for Frames {
    fn decode(&mut self, frame: &Bytes, market: &mut Market) -> Result<Heard> {
        let Frame { e: event, oid, data } = parse(frame)?;
        let id = oid.and_then(|oid| oid.as_str()?.parse().ok());
        let data = data.map_or("null", RawValue::get);
        let fault = data.starts_with('{').then(|| from_str::<Fault>(data).ok()).flatten();
        let raw = |market: &mut Market, kind: &str, pair: &str| {
            market.raw(&format!("{kind}{}", pair.replace(':', "-")), frame.clone())
        };
        match (event, fault) {
            ("auth", fault) => {
                return Ok(Heard::LoggedIn(fault.map_or(Ok(()), |it| Err(it.error))));
            }
            (_, Some(Fault { error })) => return Ok(Heard::Refused { id, reason: error }),
            ("ping", _) => return Ok(Heard::Ping(r#"{"e":"pong"}"#.to_owned())),
            ("trade_subscribe", _) => return Ok(Heard::Accepted { id }),
            ("order_book_subscribe" | "order-book-subscribe", _) => {
                let Depth { pair, id: position, bids, asks } = from_str(data)?;
                raw(market, if event.contains('-') { LEGACY_BOOK } else { BOOK }, pair)?;
                market.restart_book(pair, position, &Sides { bids, asks })?;
                return Ok(Heard::Accepted { id });
            }
            ("order_book_increment" | "md_update", _) => {
                let Depth { pair, id: count, bids, asks } = from_str(data)?;
                raw(market, if event == "md_update" { LEGACY_BOOK } else { BOOK }, pair)?;
                market.change_book(pair, Place::Count(count), Sides { bids, asks })?;
            }
            ("tradeHistorySnapshot", _) => raw(market, TRADES, from_str::<Pair>(data)?.pair)?,
            ("tradeUpdate", _) => {
                let Fill { pair, side, price, amount: size, id, date } = from_str(data)?;
                raw(market, TRADES, pair)?;
                let time = date.map_or(Ok(market.now), unix_millis_of).context("a bad time")?;
                let id = id.map_or("", |id| id.get().trim_matches('"'));
                let is_buy = side.eq_ignore_ascii_case("buy");
                market.trade(pair, &Trade { id, price, size, is_buy, time })?;
            }
            ("tick", _) => {
                market.raw(TICKERS, frame.clone())?;
                let Tick { symbol1, symbol2, price, open24: open, volume } = from_str(data)?;
                let ticker = Ticker { last: Some(price), open, volume, ..Ticker::default() };
                market.ticker(&format!("{symbol1}:{symbol2}"), ticker)?;
            }
            ("connected" | "pong" | "disconnecting" | "disconnected", _) => {
                return Ok(Heard::Nothing);
            }
            _ => match &self.room {
                Some(room) => market.raw(room, frame.clone())?,
                None => return Ok(Heard::Nothing),
            },
        }
        Ok(Heard::Data)
    }
}

/// The same frame in both APIs.
pub fn login(keys: &Keys, unix_seconds: u64) -> String {
    let key = keys.key();
    let signature = keys.remember(keys.sign(&format!("{unix_seconds}{key}")));
    let auth = json!({ "key": key, "signature": signature, "timestamp": unix_seconds });
    json!({ "e": "auth", "auth": auth, "oid": "auth" }).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::feeds::Credentials;

    #[test]
    fn the_login_has_the_signature_that_the_venue_publishes_as_an_example() {
        let (key, secret) =
            ("1WZbtMTbMbo2NsW12vOz9IuPM".into(), "1IuUeW4IEWatK87zBTENHj1T17s".into());
        let login = login(&Keys::new(&Credentials { key, secret }).unwrap(), 1_448_034_533);
        assert!(login.contains("7d581adb01ad22f1ed38e1159a7f08ac5d83906ae1a42fe17e7d977786fe9694"));
    }
}
