//! The one shape of a trade, a ticker, a candle and a book's level, whatever their venue.
//!
//! They are on the path of every frame, so they are written straight into a shared buffer.

use std::fmt;

use bytes::{Bytes, BytesMut};
use rust_decimal::Decimal;
use serde::{
    Deserialize, Deserializer,
    de::{Error, IgnoredAny, SeqAccess, Visitor},
};

use super::Number;

pub struct Trade<'a> {
    pub id: &'a str,
    pub price: Number,
    pub size: Number,
    /// What the taker did.
    pub is_buy: bool,
    /// Unix milliseconds.
    pub time: u64,
}

/// What a venue does not say is `None`. The last five cover 24 hours.
#[derive(Clone, Copy, Default)]
pub struct Ticker {
    pub last: Option<Number>,
    pub bid: Option<Number>,
    pub bid_size: Option<Number>,
    pub ask: Option<Number>,
    pub ask_size: Option<Number>,
    pub open: Option<Number>,
    pub high: Option<Number>,
    pub low: Option<Number>,
    pub volume: Option<Number>,
    pub quote_volume: Option<Number>,
    pub time: Option<u64>,
}

#[derive(Clone, Copy)]
pub struct Candle {
    pub interval: &'static str,
    /// Unix milliseconds.
    pub start: u64,
    pub open: Number,
    pub high: Number,
    pub low: Number,
    pub close: Number,
    pub volume: Number,
    pub is_closed: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Level {
    pub price: Decimal,
    pub size: Number,
}

/// A whole book, or changes to one, in any order.
#[derive(Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default)]
pub struct Sides {
    pub bids: Vec<Level>,
    pub asks: Vec<Level>,
}

/// A JSON object that is being written.
pub struct Object<'a> {
    out: &'a mut BytesMut,
    separator: &'static [u8; 2],
}

impl Trade<'_> {
    pub fn spell(&self, symbol: &str, out: &mut BytesMut) -> Bytes {
        (Object::new(out).text("symbol", symbol).text("id", self.id))
            .number("price", self.price)
            .number("size", self.size)
            .text("side", if self.is_buy { "buy" } else { "sell" })
            .integer("time", self.time)
            .end()
    }
}

impl Ticker {
    pub const NUMBERS: [&str; 10] = [
        "last",
        "bid",
        "bid_size",
        "ask",
        "ask_size",
        "open",
        "high",
        "low",
        "volume",
        "quote_volume",
    ];

    /// Takes what `news` knows: some venues spread a ticker over two streams.
    pub fn merge(&mut self, mut news: Self) {
        for (ours, theirs) in self.numbers().into_iter().zip(news.numbers()) {
            *ours = theirs.or(*ours);
        }
        self.time = news.time;
    }

    pub fn spell(mut self, symbol: &str, out: &mut BytesMut) -> Bytes {
        let mut object = Object::new(out);
        object.text("symbol", symbol);
        for (name, number) in Self::NUMBERS.into_iter().zip(self.numbers()) {
            match number {
                Some(number) => object.number(name, *number),
                None => object.json(name, "null"),
            };
        }
        object.integer("time", self.time.unwrap_or_default()).end()
    }

    fn numbers(&mut self) -> [&mut Option<Number>; 10] {
        let Self {
            last, bid, bid_size, ask, ask_size, open, high, low, volume, quote_volume, ..
        } = self;
        [last, bid, bid_size, ask, ask_size, open, high, low, volume, quote_volume]
    }
}

impl Candle {
    pub fn spell(&self, symbol: &str, closed_count: u64, out: &mut BytesMut) -> Bytes {
        (Object::new(out).text("symbol", symbol).text("interval", self.interval))
            .integer("start", self.start)
            .number("open", self.open)
            .number("high", self.high)
            .number("low", self.low)
            .number("close", self.close)
            .number("volume", self.volume)
            .json("closed", if self.is_closed { "true" } else { "false" })
            .integer("closed_count", closed_count)
            .end()
    }
}

impl Sides {
    pub fn len(&self) -> usize {
        self.bids.len() + self.asks.len()
    }
}

/// From `[price, size]`, which at some venues goes on.
impl<'de> Deserialize<'de> for Level {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(LevelVisitor)
    }
}

struct LevelVisitor;

impl<'de> Visitor<'de> for LevelVisitor {
    type Value = Level;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a price and a size")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Level, A::Error> {
        let price: Number = items.next_element()?.ok_or_else(|| Error::invalid_length(0, &self))?;
        let size = items.next_element()?.ok_or_else(|| Error::invalid_length(1, &self))?;
        while items.next_element::<IgnoredAny>()?.is_some() {}
        Ok(Level { price: price.to_decimal().map_err(Error::custom)?, size })
    }
}

impl<'a> Object<'a> {
    /// `out` is empty, and will be again.
    pub fn new(out: &'a mut BytesMut) -> Self {
        Self { out, separator: b"{\"" }
    }

    pub fn text(&mut self, name: &str, text: &str) -> &mut Self {
        if text.bytes().any(|byte| matches!(byte, b'"' | b'\\' | ..b' ')) {
            return self.json(name, &serde_json::Value::from(text).to_string());
        }
        self.json(name, "\"").put(text.as_bytes()).put(b"\"")
    }

    pub fn number(&mut self, name: &str, number: Number) -> &mut Self {
        number.write(self.name(name).out);
        self
    }

    pub fn integer(&mut self, name: &str, integer: u64) -> &mut Self {
        self.json(name, itoa::Buffer::new().format(integer))
    }

    pub fn levels(&mut self, name: &str, levels: impl Iterator<Item = Level>) -> &mut Self {
        self.json(name, "[");
        for (index, Level { price, size }) in levels.enumerate() {
            Number::from(price).write(self.put(if index == 0 { b"[" } else { b",[" }).out);
            size.write(self.put(b",").out);
            self.put(b"]");
        }
        self.put(b"]")
    }

    pub fn end(&mut self) -> Bytes {
        self.put(b"}").out.split().freeze()
    }

    fn json(&mut self, name: &str, json: &str) -> &mut Self {
        self.name(name).put(json.as_bytes())
    }

    fn name(&mut self, name: &str) -> &mut Self {
        let separator = std::mem::replace(&mut self.separator, b",\"");
        self.put(separator).put(name.as_bytes()).put(b"\":")
    }

    fn put(&mut self, bytes: &[u8]) -> &mut Self {
        self.out.extend_from_slice(bytes);
        self
    }
}
