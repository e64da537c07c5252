//! Bittrex's API 1.1 over classic SignalR. The venue has closed.
//!
//! A stream is named for the method that the server calls: `uE:MARKET`, `uS` or `uL`.

use anyhow::Result;
use bytes::Bytes;
use serde::Deserialize;
use serde_json::{Value, json};
use url::{Url, form_urlencoded};

use crate::{
    config::feeds::Network,
    feeds::{
        market::{Level, Market, Number, Place, Sides, Ticker, Trade},
        topic::{Data, in_capitals, key_of},
        venue::{Change, Decoder, Heard, Request, Rules, Stream, Venue, at_path, parse},
    },
    upstream::{
        classic_signalr::{Negotiation, Version},
        packed::unpack,
        rest,
        socket::MAX_FRAME_BYTES,
    },
};

const HUB: &str = "c2";
const SUMMARIES: &str = "uS";

/// The `TY` of a level that goes.
const REMOVAL: u8 = 1;

pub struct Bittrex;

#[derive(Deserialize)]
struct Frame {
    #[serde(default, rename = "M")]
    calls: Vec<Call>,
    #[serde(rename = "I")]
    id: Option<String>,
    #[serde(default, rename = "R")]
    result: Value,
    #[serde(rename = "E")]
    error: Option<String>,
}

#[derive(Deserialize)]
struct Call {
    #[serde(rename = "M")]
    method: String,
    #[serde(rename = "A")]
    arguments: Vec<Value>,
}

/// A snapshot, or changes.
#[derive(Deserialize)]
struct Exchange<'a> {
    #[serde(rename = "M")]
    symbol: &'a str,
    #[serde(rename = "N")]
    nonce: u64,
    #[serde(rename = "Z")]
    bids: Vec<Order>,
    #[serde(rename = "S")]
    asks: Vec<Order>,
}

#[derive(Deserialize)]
struct Order {
    #[serde(default, rename = "TY")]
    change: u8,
    #[serde(rename = "R")]
    price: Number,
    #[serde(rename = "Q")]
    size: Number,
}

#[derive(Deserialize)]
struct Fills<'a> {
    #[serde(borrow, default)]
    f: Vec<Fill<'a>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "UPPERCASE")]
struct Fill<'a> {
    fi: u64,
    ot: &'a str,
    r: Number,
    q: Number,
    t: u64,
}

#[derive(Deserialize)]
struct Summaries<'a> {
    #[serde(borrow, rename = "D")]
    all: Vec<Summary<'a>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "UPPERCASE")]
struct Summary<'a> {
    m: &'a str,
    h: Option<Number>,
    l: Option<Number>,
    v: Option<Number>,
    b: Option<Number>,
    a: Option<Number>,
    pd: Option<Number>,
    t: Option<u64>,
    #[serde(rename = "l")]
    last: Option<Number>,
    #[serde(rename = "m")]
    quote_volume: Option<Number>,
}

impl Venue for Bittrex {
    fn rules(&self) -> Rules {
        Rules::CAUTIOUS
    }

    fn stream(&self, name: &str) -> Result<Stream, String> {
        match name.strip_prefix("uE:") {
            Some(symbol) => Ok(format!("uE:{}", in_capitals(&key_of(symbol)?))),
            None if matches!(name, SUMMARIES | "uL") => Ok(name.to_owned()),
            None => Err(format!("{name:?} is none of `uE:MARKET`, `uS` and `uL`")),
        }
    }

    fn streams(&self, key: &str, data: Data) -> Result<Vec<Stream>, String> {
        match data {
            Data::Trades | Data::Book => Ok(vec![format!("uE:{}", in_capitals(key))]),
            Data::Ticker => Ok(vec![SUMMARIES.to_owned()]),
            Data::Candles(_) => Err(data.lacking()),
        }
    }

    fn all_tickers(&self) -> Option<&'static str> {
        Some(SUMMARIES)
    }

    fn negotiation(&self) -> Option<rest::Request> {
        Some(rest::Request::get("/signalr/negotiate", query(&[]), 1))
    }

    fn address(&self, network: &Network, _: &str, negotiated: &[u8]) -> Url {
        let mut url = at_path(&at_path(&network.url, "/signalr"), "/connect");
        url.set_query(Some(&query(negotiated)));
        url
    }

    fn confirmation(&self, negotiated: &[u8]) -> Option<rest::Request> {
        Some(rest::Request::get("/signalr/start", query(negotiated), 1))
    }

    /// There is no way to unsubscribe.
    fn encode(&self, request: &Request) -> Vec<String> {
        let symbol = request.streams[0].strip_prefix("uE:");
        let methods: &[_] = match (request.change, symbol) {
            (Change::Subscribe, Some(_)) => &["SubscribeToExchangeDeltas", "QueryExchangeState"],
            (Change::Resubscribe, Some(_)) => &["QueryExchangeState"],
            (Change::Subscribe, None) if request.streams[0] == SUMMARIES => {
                &["SubscribeToSummaryDeltas"]
            }
            (Change::Subscribe, None) => &["SubscribeToSummaryLiteDeltas"],
            _ => &[],
        };
        let call =
            |method| json!({ "H": HUB, "M": method, "A": symbol.as_slice(), "I": request.id });
        methods.iter().map(|method| call(method).to_string()).collect()
    }

    fn decoder(&self, _: Option<&str>) -> Box<dyn Decoder> {
        Box::new(Self)
    }
}

impl Decoder for Bittrex {
    fn decode(&mut self, frame: &Bytes, market: &mut Market) -> Result<Heard> {
        let Frame { calls, id, result, error } = parse(frame)?;
        for Call { method, arguments } in &calls {
            if let Some(Value::String(packed)) = arguments.first() {
                read_call(method, unpack(packed, MAX_FRAME_BYTES)?.into(), market)?;
            }
        }
        let id = id.and_then(|id| id.parse().ok());
        Ok(match (result, error) {
            _ if id.is_none() && calls.is_empty() => Heard::Nothing,
            _ if id.is_none() => Heard::Data,
            (_, Some(reason)) => Heard::Refused { id, reason },
            (Value::Bool(false) | Value::Null, _) => {
                Heard::Refused { id, reason: "it has no such market".to_owned() }
            }
            (Value::String(packed), _) => {
                let json = unpack(&packed, MAX_FRAME_BYTES)?;
                let exchange: Exchange = parse(&json)?;
                market.join_book(exchange.symbol, exchange.nonce, &exchange.sides()?)?;
                Heard::Accepted { id }
            }
            _ => Heard::Accepted { id },
        })
    }
}

impl Exchange<'_> {
    fn sides(&self) -> Result<Sides> {
        let level = |order: &Order| {
            let size = if order.change == REMOVAL { Number::default() } else { order.size };
            order.price.to_decimal().map(|price| Level { price, size })
        };
        let side = |orders: &[Order]| orders.iter().map(level).collect::<Result<_, _>>();
        Ok(Sides { bids: side(&self.bids)?, asks: side(&self.asks)? })
    }
}

fn read_call(method: &str, json: Bytes, market: &mut Market) -> Result<()> {
    if method == "uE" {
        let exchange @ Exchange { symbol, nonce, .. } = parse(&json)?;
        market.raw(&format!("uE:{symbol}"), json.clone())?;
        market.change_book(symbol, Place::Span { first: nonce, last: nonce }, exchange.sides()?)?;
        return parse::<Fills>(&json)?.f.iter().try_for_each(|fill| {
            let (id, is_buy) = (&fill.fi.to_string(), fill.ot == "BUY");
            market.trade(symbol, &Trade { id, price: fill.r, size: fill.q, is_buy, time: fill.t })
        });
    }
    market.raw(method, json.clone())?;
    if method == SUMMARIES {
        for summary in parse::<Summaries>(&json)?.all {
            let Summary { h: high, l: low, v: volume, b: bid, a: ask, pd: open, .. } = summary;
            let Summary { t: time, last, quote_volume, .. } = summary;
            let ticker = Ticker {
                last,
                bid,
                ask,
                open,
                high,
                low,
                volume,
                quote_volume,
                time,
                ..Ticker::default()
            };
            market.ticker(summary.m, ticker)?;
        }
    }
    Ok(())
}

/// What every request carries.
fn query(negotiated: &[u8]) -> String {
    let pairs = match parse::<Negotiation>(negotiated) {
        Ok(negotiation) => negotiation.query(Version::LATEST, HUB),
        Err(_) => Version::LATEST.query(HUB),
    };
    form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish()
}
