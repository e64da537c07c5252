//! Bitstamp's WebSocket API v2.

use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use serde::Deserialize;
use serde_json::{Value, from_str, json, value::RawValue};
use url::Url;

use crate::{
    config::feeds::Network,
    feeds::{
        market::{Level, Market, Number, Place, Sides, Trade},
        topic::{Data, key_of},
        venue::{Change, Decoder, Heard, Request, Rules, Snapshot, Stream, Venue, parse},
    },
    upstream::rest,
};

const TRADES: &str = "live_trades_";
const BOOK: &str = "diff_order_book_";
const CHANNELS: [&str; 6] =
    [TRADES, BOOK, "order_book_", "detail_order_book_", "live_orders_", "funding_rate_"];

const SNAPSHOTS: &str = "/api/v2/order_book/";

const REST: rest::Limits = rest::Limits {
    pool: "bitstamp",
    rates: &[
        rest::Rate { limit: 400, seconds: 1, header: None },
        rest::Rate { limit: 10_000, seconds: 600, header: None },
    ],
};

pub struct Bitstamp;

#[derive(Deserialize)]
struct Frame<'a> {
    event: &'a str,
    #[serde(default)]
    channel: &'a str,
    #[serde(borrow)]
    data: Option<&'a RawValue>,
}

#[derive(Deserialize)]
struct Fill<'a> {
    id: u64,
    price_str: Number,
    amount_str: Number,
    #[serde(rename = "type")]
    side: u8,
    microtimestamp: &'a str,
}

/// A snapshot, or changes.
#[derive(Deserialize)]
struct Depth<'a> {
    microtimestamp: &'a str,
    bids: Vec<Level>,
    asks: Vec<Level>,
}

impl Venue for Bitstamp {
    fn rules(&self) -> Rules {
        Rules {
            streams_a_connection: 1024,
            heartbeat: Some((r#"{"event":"bts:heartbeat"}"#, Duration::from_secs(8))),
            renew_after: Some(Duration::from_hours(89 * 24)),
            shows_gaps: false,
            rest: &REST,
            ..Rules::CAUTIOUS
        }
    }

    fn stream(&self, name: &str) -> Result<Stream, String> {
        let (channel, market) = split(name).ok_or_else(|| {
            format!("{name:?} is not a market after one of {}", CHANNELS.join(", "))
        })?;
        Ok(format!("{channel}{}", key_of(market)?))
    }

    fn streams(&self, key: &str, data: Data) -> Result<Vec<Stream>, String> {
        match data {
            Data::Trades => Ok(vec![format!("{TRADES}{key}")]),
            Data::Book => Ok(vec![format!("{BOOK}{key}")]),
            Data::Ticker | Data::Candles(_) => Err(data.lacking()),
        }
    }

    fn address(&self, network: &Network, _: &str, _: &[u8]) -> Url {
        network.url.clone()
    }

    fn encode(&self, request: &Request) -> Vec<String> {
        let event = match request.change {
            Change::Subscribe => "bts:subscribe",
            Change::Unsubscribe => "bts:unsubscribe",
            Change::Resubscribe => return Vec::new(),
        };
        vec![json!({ "event": event, "data": { "channel": request.streams[0] } }).to_string()]
    }

    fn decoder(&self, _: Option<&str>) -> Box<dyn Decoder> {
        Box::new(Self)
    }

    fn snapshot_request(&self, key: &str) -> Option<rest::Request> {
        Some(rest::Request::get(&format!("{SNAPSHOTS}{}/", rest::encode(key)), String::new(), 1))
    }

    fn read_snapshot(&self, target: &str, body: &[u8]) -> Result<Option<Snapshot>> {
        let Some((_, rest)) = target.split_once(SNAPSHOTS) else { return Ok(None) };
        let symbol = rest.split(['/', '?']).next().unwrap_or_default().to_owned();
        let Depth { microtimestamp, bids, asks } = parse(body)?;
        Ok(Some(Snapshot {
            symbol,
            position: microtimestamp.parse()?,
            sides: Sides { bids, asks },
        }))
    }

    fn probe(&self, stream: &str) -> Option<rest::Request> {
        let path = format!("/api/v2/ticker/{}/", rest::encode(split(stream)?.1));
        Some(rest::Request::get(&path, String::new(), 1))
    }

    fn disowns(&self, response: &rest::Response) -> bool {
        response.status == 404
    }
}

impl Decoder for Bitstamp {
    fn decode(&mut self, frame: &Bytes, market: &mut Market) -> Result<Heard> {
        let Frame { event, channel, data } = parse(frame)?;
        let data = data.map_or("null", RawValue::get);
        match event.strip_prefix("bts:") {
            Some("subscription_succeeded") => return Ok(Heard::Accepted { id: None }),
            Some("request_reconnect") => return Ok(Heard::GoingAway),
            Some("error") => {
                let error: Value = from_str(data)?;
                let reason = error["message"].as_str().unwrap_or(data).to_owned();
                return Ok(Heard::Refused { id: None, reason });
            }
            Some(_) => return Ok(Heard::Nothing),
            // The whole frame, because `live_orders` tells its events apart only there.
            None => market.raw(channel, frame.clone())?,
        }
        match (split(channel), event) {
            (Some((TRADES, symbol)), "trade") => {
                let fill: Fill = from_str(data)?;
                let trade = Trade {
                    id: &fill.id.to_string(),
                    price: fill.price_str,
                    size: fill.amount_str,
                    is_buy: fill.side == 0,
                    time: fill.microtimestamp.parse::<u64>().context("a bad time")? / 1000,
                };
                market.trade(symbol, &trade)?;
            }
            (Some((BOOK, symbol)), "data") => {
                let Depth { microtimestamp, bids, asks } = from_str(data)?;
                let place = Place::Time(microtimestamp.parse().context("a bad time")?);
                market.change_book(symbol, place, Sides { bids, asks })?;
            }
            _ => {}
        }
        Ok(Heard::Data)
    }
}

/// A stream's kind and market.
fn split(stream: &str) -> Option<(&'static str, &str)> {
    CHANNELS.into_iter().find_map(|channel| Some((channel, stream.strip_prefix(channel)?)))
}
