//! HTX's (Huobi's) spot market. Every frame from it is a gzip file.

use anyhow::{Context, Result};
use bytes::Bytes;
use flate2::bufread::GzDecoder;
use foldhash::HashMap;
use serde::Deserialize;
use serde_json::{Value, from_str, json, value::RawValue};
use url::Url;

use super::inflate;
use crate::{
    config::feeds::Network,
    feeds::{
        market::{Candle, Market, Number, Ticker, Trade},
        topic::{Data, key_of},
        venue::{Change, Decoder, Heard, Request, Rules, Stream, Venue, at_path, parse, root_of},
    },
};

const TRADES: &str = "trade.detail";
/// Each frame is the whole of the best 150 levels, so one that is lost does no lasting harm.
const BOOK: &str = "depth.step0";

/// Ours and theirs.
const INTERVALS: [(&str, &str); 10] = [
    ("1m", "1min"),
    ("5m", "5min"),
    ("15m", "15min"),
    ("30m", "30min"),
    ("1h", "60min"),
    ("4h", "4hour"),
    ("1d", "1day"),
    ("1w", "1week"),
    ("1M", "1mon"),
    ("1y", "1year"),
];

pub struct Htx;

#[derive(Default)]
struct Frames {
    /// By stream. HTX does not say that a candle has closed, other than by starting the next.
    open_candles: HashMap<String, Candle>,
}

#[derive(Deserialize)]
struct Frame<'a> {
    ch: Option<&'a str>,
    #[serde(borrow)]
    tick: Option<&'a RawValue>,
    ts: Option<u64>,
    ping: Option<u64>,
    id: Option<Value>,
    subbed: Option<&'a str>,
    #[serde(rename = "err-msg", alias = "err_msg")]
    error: Option<String>,
}

#[derive(Deserialize)]
struct Fills<'a> {
    #[serde(borrow)]
    data: Vec<Fill<'a>>,
}

#[derive(Deserialize)]
struct Fill<'a> {
    #[serde(rename = "tradeId")]
    id: u64,
    ts: u64,
    price: Number,
    amount: Number,
    direction: &'a str,
}

/// A candle or a ticker.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Period {
    /// A candle's start, in seconds.
    #[serde(default)]
    id: u64,
    open: Number,
    high: Number,
    low: Number,
    close: Number,
    amount: Number,
    vol: Option<Number>,
    bid: Option<Number>,
    bid_size: Option<Number>,
    ask: Option<Number>,
    ask_size: Option<Number>,
}

impl Venue for Htx {
    fn rules(&self) -> Rules {
        Rules { frames_a_second: 10, ..Rules::CAUTIOUS }
    }

    /// HTX itself refuses a topic or symbol that it does not have.
    fn stream(&self, name: &str) -> Result<Stream, String> {
        let is_plain =
            |topic: &str| topic.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'.');
        match name.strip_prefix("market.").and_then(|rest| rest.split_once('.')) {
            None if name == "market.tickers" => Ok(name.to_owned()),
            Some((symbol, topic)) if is_plain(topic) => {
                Ok(format!("market.{}.{topic}", key_of(symbol)?))
            }
            _ => Err(format!("{name:?} is not an HTX topic, such as `market.btcusdt.bbo`")),
        }
    }

    fn streams(&self, key: &str, data: Data) -> Result<Vec<Stream>, String> {
        let topic = match data {
            Data::Trades => TRADES,
            Data::Ticker => "ticker",
            Data::Candles(interval) => {
                let names = INTERVALS.iter().find(|(ours, _)| *ours == interval);
                &format!("kline.{}", names.ok_or_else(|| data.lacking())?.1)
            }
            Data::Book => BOOK,
        };
        Ok(vec![format!("market.{key}.{topic}")])
    }

    fn lane<'a>(&self, stream: &'a str) -> &'a str {
        if stream.contains(".mbp.") && !stream.contains(".refresh.") { "/feed" } else { "/ws" }
    }

    fn address(&self, network: &Network, lane: &str, _: &[u8]) -> Url {
        at_path(&root_of(&network.url, &["/ws", "/feed"]), lane)
    }

    fn encode(&self, request: &Request) -> Vec<String> {
        let verb = match request.change {
            Change::Subscribe => "sub",
            Change::Unsubscribe => "unsub",
            Change::Resubscribe => return Vec::new(),
        };
        vec![json!({ verb: request.streams[0], "id": request.id.to_string() }).to_string()]
    }

    fn decoder(&self, _: Option<&str>) -> Box<dyn Decoder> {
        Box::<Frames>::default()
    }

    fn repeats_books(&self) -> bool {
        true
    }
}

impl Decoder for Frames {
    fn decode(&mut self, frame: &Bytes, market: &mut Market) -> Result<Heard> {
        let json = inflate(GzDecoder::new(&frame[..]))?;
        let frame: Frame = parse(&json)?;
        let id = frame.id.as_ref().and_then(|id| id.as_u64().or_else(|| id.as_str()?.parse().ok()));
        Ok(match frame {
            Frame { ch: Some(stream), tick, ts, .. } => {
                market.raw(stream, json.clone())?;
                if let Some(tick) = tick {
                    self.read(stream, tick.get(), ts, market)?;
                }
                Heard::Data
            }
            Frame { ping: Some(ping), .. } => Heard::Ping(json!({ "pong": ping }).to_string()),
            Frame { error: Some(reason), .. } => Heard::Refused { id, reason },
            Frame { subbed: Some(stream), .. } => {
                self.open_candles.remove(stream);
                Heard::Accepted { id }
            }
            _ => Heard::Nothing,
        })
    }
}

impl Frames {
    fn read(
        &mut self,
        stream: &str,
        tick: &str,
        time: Option<u64>,
        market: &mut Market,
    ) -> Result<()> {
        let names = stream.strip_prefix("market.").and_then(|rest| rest.split_once('.'));
        match names.unwrap_or_default() {
            (symbol, BOOK) => market.replace_book(symbol, &from_str(tick)?),
            (symbol, TRADES) => {
                let mut fills = from_str::<Fills>(tick)?.data;
                fills.sort_by_key(|fill| fill.id);
                for Fill { id, ts: time, price, amount: size, direction } in fills {
                    if market.is_new_trade(symbol, id)? {
                        let (id, is_buy) = (&id.to_string(), direction == "buy");
                        market.trade(symbol, &Trade { id, price, size, is_buy, time })?;
                    }
                }
                Ok(())
            }
            (symbol, "ticker" | "detail") => {
                market.ticker(symbol, from_str::<Period>(tick)?.ticker(time))
            }
            (symbol, topic) if topic.starts_with("kline.") => {
                let names = INTERVALS
                    .iter()
                    .find(|(_, theirs)| topic.strip_prefix("kline.") == Some(theirs));
                let candle =
                    from_str::<Period>(tick)?.candle(names.context("an unknown interval")?.0);
                let before = self.open_candles.insert(stream.to_owned(), candle);
                if let Some(before) = before.filter(|before| before.start < candle.start) {
                    market.candle(symbol, &Candle { is_closed: true, ..before })?;
                }
                market.candle(symbol, &candle)
            }
            _ => Ok(()),
        }
    }
}

impl Period {
    fn candle(&self, interval: &'static str) -> Candle {
        let Self { id, open, high, low, close, amount: volume, .. } = *self;
        let start = id.saturating_mul(1000);
        Candle { interval, start, open, high, low, close, volume, is_closed: false }
    }

    fn ticker(&self, time: Option<u64>) -> Ticker {
        let Self { bid, bid_size, ask, ask_size, vol: quote_volume, .. } = *self;
        let [last, open, high, low, volume] =
            [self.close, self.open, self.high, self.low, self.amount].map(Some);
        Ticker { last, bid, bid_size, ask, ask_size, open, high, low, volume, quote_volume, time }
    }
}
