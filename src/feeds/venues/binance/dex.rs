//! The market streams of Binance DEX, which has closed. A stream is `SYMBOL@TOPIC` or `$all@TOPIC`.

use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use serde::Deserialize;
use serde_json::{from_str, json, value::RawValue};
use url::Url;

use super::events::{AnyTicker, Kline, millis};
use crate::{
    config::feeds::Network,
    feeds::{
        market::{Level, Market, Number, Sides, Trade},
        topic::{self, Data, in_capitals, key_of},
        venue::{Change, Decoder, Heard, Request, Rules, Stream, Venue, at_path, parse},
    },
};

/// The changes of `marketDiff` have no ids, so the book is made from whole tops.
const BOOK: &str = "marketDepth";

pub struct Dex;

#[derive(Deserialize)]
struct Frame<'a> {
    stream: Option<&'a str>,
    #[serde(borrow)]
    data: Option<&'a RawValue>,
}

#[derive(Deserialize)]
struct Fill<'a> {
    s: &'a str,
    t: &'a str,
    p: Number,
    q: Number,
    #[serde(rename = "T")]
    time: u64,
    #[serde(default, rename = "tt")]
    tick_type: u8,
}

#[derive(Deserialize)]
struct Depth<'a> {
    #[serde(alias = "s")]
    symbol: &'a str,
    #[serde(default)]
    bids: Vec<Level>,
    #[serde(default)]
    asks: Vec<Level>,
}

impl Venue for Dex {
    fn rules(&self) -> Rules {
        let heartbeat = Some((r#"{"method":"keepAlive"}"#, Duration::from_mins(15)));
        Rules { heartbeat, acknowledges: false, ..Rules::CAUTIOUS }
    }

    fn stream(&self, name: &str) -> Result<Stream, String> {
        let is_about_a_symbol = |topic: &str| {
            matches!(topic, "trades" | "marketDiff" | "ticker" | "miniTicker")
                || matches!(topic.strip_prefix(BOOK), Some("" | "100" | "500" | "1000"))
                || topic.strip_prefix("kline_").and_then(topic::interval).is_some()
        };
        match name.split_once('@') {
            Some(("$all", "allTickers" | "allMiniTickers" | "blockheight")) => Ok(name.to_owned()),
            Some((symbol, topic)) if is_about_a_symbol(topic) => {
                Ok(format!("{}@{topic}", in_capitals(&key_of(symbol)?)))
            }
            _ => {
                Err(format!("{name:?} is not a Binance DEX stream, such as `BNB_BTCB-1DE@trades`"))
            }
        }
    }

    fn streams(&self, key: &str, data: Data) -> Result<Vec<Stream>, String> {
        let topic = match data {
            Data::Trades => "trades",
            Data::Ticker => "ticker",
            Data::Candles("1s" | "1y") => return Err(data.lacking()),
            Data::Candles(interval) => &format!("kline_{interval}"),
            Data::Book => BOOK,
        };
        Ok(vec![format!("{}@{topic}", in_capitals(key))])
    }

    fn address(&self, network: &Network, _: &str, _: &[u8]) -> Url {
        at_path(&network.url, "/api/ws")
    }

    fn encode(&self, request: &Request) -> Vec<String> {
        let method = match request.change {
            Change::Subscribe => "subscribe",
            Change::Unsubscribe => "unsubscribe",
            Change::Resubscribe => return Vec::new(),
        };
        let (symbol, topic) = request.streams[0].split_once('@').unwrap_or_default();
        vec![json!({ "method": method, "topic": topic, "symbols": [symbol] }).to_string()]
    }

    fn decoder(&self, _: Option<&str>) -> Box<dyn Decoder> {
        Box::new(Self)
    }
}

impl Decoder for Dex {
    fn decode(&mut self, frame: &Bytes, market: &mut Market) -> Result<Heard> {
        let Frame { stream: Some(topic), data: Some(data) } = parse(frame)? else {
            return Ok(Heard::Nothing);
        };
        let data = data.get();
        let raw = |market: &mut Market, symbol: &str| {
            market.raw(&format!("{symbol}@{topic}"), frame.slice_ref(data.as_bytes()))
        };
        match topic {
            "allTickers" | "allMiniTickers" | "blockheight" => raw(market, "$all")?,
            "trades" => {
                let fills: Vec<Fill> = from_str(data)?;
                fills.first().map_or(Ok(()), |fill| raw(market, fill.s))?;
                for Fill { s, t: id, p: price, q: size, time, tick_type } in fills {
                    // An auction may have no taker; then it is the side with the surplus.
                    let is_buy = !matches!(tick_type, 1 | 4);
                    market.trade(s, &Trade { id, price, size, is_buy, time: millis(time) })?;
                }
            }
            "ticker" => {
                let ticker: AnyTicker = from_str(data)?;
                raw(market, &ticker.symbol).and_then(|()| ticker.tell(market))?;
            }
            _ if topic.starts_with("kline_") => {
                let kline: Kline = from_str(data)?;
                raw(market, &kline.symbol).and_then(|()| kline.tell(market))?;
            }
            _ => {
                let Depth { symbol, bids, asks } = from_str(data)?;
                raw(market, symbol)?;
                if topic == BOOK {
                    market.replace_book(symbol, &Sides { bids, asks })?;
                }
            }
        }
        Ok(Heard::Data)
    }
}
