//! BitMEX, which has closed. A stream is `TABLE` or `TABLE:SYMBOL`.

use anyhow::{Context, Result};
use bytes::Bytes;
use foldhash::HashMap;
use rust_decimal::Decimal;
use serde::Deserialize;
use serde_json::{from_str, json, value::RawValue};
use url::Url;

use super::unix_millis_of;
use crate::{
    config::feeds::Network,
    feeds::{
        market::{Candle, Level, Market, Number, Place, Sides, Ticker, Trade},
        topic::{Data, Topic, in_capitals, key_of},
        venue::{Change, Decoder, Heard, Request, Rules, Stream, Venue, at_path, parse},
    },
};

const BOOK: &str = "orderBookL2";

/// With their length in minutes.
const INTERVALS: [(&str, u64); 4] = [("1m", 1), ("5m", 5), ("1h", 60), ("1d", 24 * 60)];

pub struct Bitmex;

#[derive(Default)]
struct Frames {
    /// By symbol, then by id and whether it is a bid: an update or a delete may name no price.
    prices: HashMap<String, HashMap<(u64, bool), Decimal>>,
}

#[derive(Deserialize)]
struct Frame<'a> {
    table: Option<&'a str>,
    #[serde(default)]
    action: &'a str,
    #[serde(borrow, default)]
    filter: Subject<'a>,
    #[serde(borrow, default)]
    data: Vec<&'a RawValue>,
    subscribe: Option<&'a str>,
    unsubscribe: Option<&'a str>,
    error: Option<String>,
}

#[derive(Default, Deserialize)]
struct Subject<'a> {
    symbol: Option<&'a str>,
}

#[derive(Deserialize)]
struct Order<'a> {
    id: u64,
    side: &'a str,
    size: Option<Number>,
    price: Option<Number>,
}

#[derive(Deserialize)]
struct Fill<'a> {
    timestamp: &'a str,
    side: &'a str,
    size: Number,
    price: Number,
    #[serde(rename = "trdMatchID")]
    id: &'a str,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Quote<'a> {
    timestamp: &'a str,
    bid_price: Option<Number>,
    bid_size: Option<Number>,
    ask_price: Option<Number>,
    ask_size: Option<Number>,
}

#[derive(Deserialize)]
struct Bin<'a> {
    /// Its end.
    timestamp: &'a str,
    open: Number,
    high: Number,
    low: Number,
    close: Number,
    volume: Number,
}

impl Venue for Bitmex {
    fn rules(&self) -> Rules {
        Rules { shows_gaps: false, ..Rules::CAUTIOUS }
    }

    fn stream(&self, name: &str) -> Result<Stream, String> {
        let is_table = |name: &str| name.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'_');
        match name.split_once(':') {
            Some((table, symbol)) if is_table(table) => {
                Ok(format!("{table}:{}", in_capitals(&key_of(symbol)?)))
            }
            // Their rows would come twice to those who have one symbol open as well.
            None if matches!(name, BOOK | "trade") || name.starts_with("tradeBin") => {
                Err(format!("name a symbol, as in `{name}:XBTUSD`"))
            }
            None if is_table(name) => Ok(name.to_owned()),
            _ => Err(format!("{name:?} is not a BitMEX topic, such as `quote:XBTUSD`")),
        }
    }

    fn streams(&self, key: &str, data: Data) -> Result<Vec<Stream>, String> {
        let table = match data {
            Data::Trades => "trade",
            Data::Ticker => "quote",
            Data::Candles(name) if INTERVALS.iter().any(|it| it.0 == name) => {
                &format!("tradeBin{name}")
            }
            Data::Candles(_) => return Err(data.lacking()),
            Data::Book => BOOK,
        };
        Ok(vec![format!("{table}:{}", in_capitals(key))])
    }

    fn address(&self, network: &Network, _: &str, _: &[u8]) -> Url {
        at_path(&network.url, "/realtime")
    }

    fn encode(&self, request: &Request) -> Vec<String> {
        let operations: &[_] = match request.change {
            Change::Subscribe => &["subscribe"],
            Change::Unsubscribe => &["unsubscribe"],
            Change::Resubscribe => &["unsubscribe", "subscribe"],
        };
        operations
            .iter()
            .map(|op| json!({ "op": op, "args": request.streams }).to_string())
            .collect()
    }

    fn decoder(&self, _: Option<&str>) -> Box<dyn Decoder> {
        Box::<Frames>::default()
    }
}

impl Decoder for Frames {
    fn decode(&mut self, bytes: &Bytes, market: &mut Market) -> Result<Heard> {
        if bytes == "pong" {
            return Ok(Heard::Nothing);
        }
        let frame: Frame = parse(bytes)?;
        let table = match frame {
            Frame { table: Some(table), .. } => table,
            Frame { error: Some(reason), .. } => return Ok(Heard::Refused { id: None, reason }),
            Frame { subscribe: Some(_), .. } => return Ok(Heard::Accepted { id: None }),
            Frame { unsubscribe, .. } => {
                if let Some((BOOK, symbol)) = unsubscribe.and_then(|topic| topic.split_once(':')) {
                    self.prices.remove(symbol);
                }
                return Ok(Heard::Nothing);
            }
        };
        // A `partial` may be empty.
        let mut by_symbol: indexmap::IndexMap<_, Vec<_>> =
            frame.filter.symbol.map(|symbol| (symbol, Vec::new())).into_iter().collect();
        for row in frame.data.iter().map(|row| row.get()) {
            if let Some(symbol) = from_str::<Subject>(row)?.symbol {
                by_symbol.entry(symbol).or_default().push(row);
            }
        }
        if by_symbol.is_empty() || market.wants(&Topic::Raw(table.to_owned())) {
            market.raw(table, bytes.clone())?;
        }
        for (symbol, rows) in by_symbol {
            market.raw(&format!("{table}:{symbol}"), bytes.clone())?;
            match table {
                BOOK => self.read_book(symbol, frame.action, &rows, market)?,
                // That is the last trade before the subscription, however old.
                "trade" if frame.action == "partial" => {}
                _ => rows.iter().try_for_each(|row| read_row(table, symbol, row, market))?,
            }
        }
        Ok(Heard::Data)
    }
}

impl Frames {
    fn read_book(
        &mut self,
        symbol: &str,
        action: &str,
        rows: &[&str],
        market: &mut Market,
    ) -> Result<()> {
        if action == "partial" {
            self.prices.insert(symbol.to_owned(), HashMap::default());
        }
        let Some(prices) = self.prices.get_mut(symbol) else { return Ok(()) };
        let mut sides = Sides::default();
        for row in rows {
            let order: Order = from_str(row)?;
            let key = (order.id, order.side == "Buy");
            let side = if key.1 { &mut sides.bids } else { &mut sides.asks };
            let known = prices.remove(&key);
            if known.is_none() && matches!(action, "update" | "delete") {
                self.prices.remove(symbol);
                return market.give_up_book(symbol, "the venue changed a level that it never sent");
            }
            let price = order.price.map(Number::to_decimal).transpose()?.or(known);
            let price = price.context("a level has no price")?;
            if let Some(left) = known.filter(|known| action == "delete" || *known != price) {
                side.push(Level { price: left, size: Number::default() });
            }
            if action != "delete" {
                prices.insert(key, price);
                side.push(Level { price, size: order.size.context("a level has no size")? });
            }
        }
        match action {
            "partial" => market.restart_book(symbol, 0, &sides),
            _ => market.change_book(symbol, Place::Arrival, sides),
        }
    }
}

fn read_row(table: &str, symbol: &str, row: &str, market: &mut Market) -> Result<()> {
    if table == "trade" {
        let Fill { timestamp, side, size, price, id } = from_str(row)?;
        let time = unix_millis_of(timestamp)?;
        market.trade(symbol, &Trade { id, price, size, is_buy: side == "Buy", time })
    } else if table == "quote" {
        let Quote { timestamp, bid_price: bid, bid_size, ask_price: ask, ask_size } =
            from_str(row)?;
        let time = Some(unix_millis_of(timestamp)?);
        market.ticker(symbol, Ticker { bid, bid_size, ask, ask_size, time, ..Ticker::default() })
    } else if let Some(&(interval, minutes)) =
        INTERVALS.iter().find(|(name, _)| table.strip_prefix("tradeBin") == Some(name))
    {
        let Bin { timestamp, open, high, low, close, volume } = from_str(row)?;
        let start = unix_millis_of(timestamp)?.saturating_sub(minutes * 60_000);
        let candle = Candle { interval, start, open, high, low, close, volume, is_closed: true };
        market.candle(symbol, &candle)
    } else {
        Ok(())
    }
}
