//! The payloads that the feed's own shapes are made from.

use std::borrow::Cow;

use anyhow::{Context, Result};
use serde::Deserialize;

use crate::feeds::{
    market::{Candle, Level, Market, Number, Place, Sides, Ticker, Trade},
    topic,
};

/// A time above this is in microseconds, which `timeUnit` in the address asks for.
const LATEST_MILLIS: u64 = 100_000_000_000_000;

#[derive(Deserialize)]
pub struct AggTrade<'a> {
    #[serde(borrow, rename = "s")]
    symbol: Cow<'a, str>,
    #[serde(rename = "a")]
    id: u64,
    #[serde(rename = "p")]
    price: Number,
    #[serde(rename = "q")]
    size: Number,
    #[serde(rename = "T")]
    time: u64,
    #[serde(rename = "m")]
    buyer_is_maker: bool,
}

#[derive(Deserialize)]
pub struct DepthUpdate<'a> {
    #[serde(borrow, rename = "s")]
    symbol: Cow<'a, str>,
    #[serde(rename = "U")]
    first: u64,
    #[serde(rename = "u")]
    last: u64,
    /// Only futures have this.
    #[serde(rename = "pu")]
    previous: Option<u64>,
    #[serde(rename = "b")]
    bids: Vec<Level>,
    #[serde(rename = "a")]
    asks: Vec<Level>,
}

/// A `ticker`, `miniTicker` or `bookTicker`, whose keys agree.
#[derive(Deserialize)]
pub struct AnyTicker<'a> {
    #[serde(borrow, rename = "s")]
    pub symbol: Cow<'a, str>,
    #[serde(rename = "E")]
    time: Option<u64>,
    c: Option<Number>,
    b: Option<Number>,
    #[serde(rename = "B")]
    bid_size: Option<Number>,
    a: Option<Number>,
    #[serde(rename = "A")]
    ask_size: Option<Number>,
    o: Option<Number>,
    h: Option<Number>,
    l: Option<Number>,
    v: Option<Number>,
    q: Option<Number>,
    /// In a stream that mixes them, 1 for USD-M and 2 for COIN-M.
    #[serde(rename = "st")]
    pub product: Option<u8>,
}

#[derive(Deserialize)]
pub struct Kline<'a> {
    #[serde(borrow, rename = "s")]
    pub symbol: Cow<'a, str>,
    #[serde(borrow)]
    k: Bar<'a>,
}

#[derive(Deserialize)]
struct Bar<'a> {
    t: u64,
    i: &'a str,
    o: Number,
    h: Number,
    l: Number,
    c: Number,
    v: Number,
    x: bool,
}

impl AggTrade<'_> {
    pub fn tell(self, market: &mut Market) -> Result<()> {
        let Self { symbol, id, price, size, time, buyer_is_maker } = self;
        let mut digits = itoa::Buffer::new();
        let id = digits.format(id);
        market
            .trade(&symbol, &Trade { id, price, size, is_buy: !buyer_is_maker, time: millis(time) })
    }
}

impl DepthUpdate<'_> {
    pub fn tell(self, market: &mut Market) -> Result<()> {
        let Self { symbol, first, last, previous, bids, asks } = self;
        let place = match previous {
            Some(previous) => Place::Chain { first, last, previous },
            None => Place::Span { first, last },
        };
        market.change_book(&symbol, place, Sides { bids, asks })
    }
}

impl AnyTicker<'_> {
    pub fn tell(&self, market: &mut Market) -> Result<()> {
        let ticker = Ticker {
            last: self.c,
            bid: self.b,
            bid_size: self.bid_size,
            ask: self.a,
            ask_size: self.ask_size,
            open: self.o,
            high: self.h,
            low: self.l,
            volume: self.v,
            quote_volume: self.q,
            time: self.time.map(millis),
        };
        market.ticker(&self.symbol, ticker)
    }
}

impl Kline<'_> {
    pub fn tell(&self, market: &mut Market) -> Result<()> {
        let Bar { t, i, o: open, h: high, l: low, c: close, v: volume, x: is_closed } = self.k;
        let interval = topic::interval(i).context("an unknown interval")?;
        let candle =
            Candle { interval, start: millis(t), open, high, low, close, volume, is_closed };
        market.candle(&self.symbol, &candle)
    }
}

/// Binance DEX gave some times in seconds, and others in nanoseconds.
pub fn millis(time: u64) -> u64 {
    match time {
        1_000_000_000..10_000_000_000 => time * 1000,
        LATEST_MILLIS.. => millis(time / 1000),
        _ => time,
    }
}
