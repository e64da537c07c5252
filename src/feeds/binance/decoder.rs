//! The frames of a combined stream: `{"stream": NAME, "data": PAYLOAD}`, and answers to requests.

use std::borrow::Cow;

use anyhow::{Context, bail};
use bytes::Bytes;
use foldhash::HashMap;
use serde::Deserialize;
use serde_json::value::RawValue;
use wirehub_protocols::{Channel, Message, NameError, json::Text};

use super::names::TRADES;
use crate::feeds::{
    trade::{Side, Trade},
    venue::{Decoder, Heard, Stream},
};

/// Several times what a connection can have open; the names come from outside, so they need a bound.
const MAX_KNOWN_STREAMS: usize = 4096;

/// A time above this is in microseconds, which `timeUnit` in the address asks for.
const LATEST_MILLIS: u64 = 100_000_000_000_000;

pub struct Combined {
    feed: String,
    /// So that a frame costs a look-up, and not the making of two names.
    known: HashMap<Stream, Channels>,
}

struct Channels {
    raw: Channel,
    trades: Option<Channel>,
}

/// Any frame. An error stands at the top level, or under `error`.
#[derive(Deserialize)]
struct Envelope<'a> {
    #[serde(borrow)]
    stream: Option<Text<'a>>,
    #[serde(borrow)]
    data: Option<&'a RawValue>,
    #[serde(borrow, rename = "e")]
    event: Option<Text<'a>>,
    id: Option<u64>,
    code: Option<i64>,
    msg: Option<String>,
    error: Option<Fault>,
}

#[derive(Deserialize)]
struct Fault {
    code: i64,
    msg: String,
}

#[derive(Deserialize)]
struct AggTrade<'a> {
    #[serde(borrow, rename = "s")]
    symbol: Cow<'a, str>,
    #[serde(rename = "a")]
    id: u64,
    #[serde(rename = "p")]
    price: &'a str,
    #[serde(rename = "q")]
    size: &'a str,
    #[serde(rename = "T")]
    time: u64,
    #[serde(rename = "m")]
    buyer_is_maker: bool,
}

impl Combined {
    pub fn new(feed: &str) -> Self {
        Self { feed: feed.to_owned(), known: HashMap::default() }
    }
}

impl Decoder for Combined {
    fn decode(&mut self, frame: &Bytes, out: &mut Vec<Message>) -> anyhow::Result<Heard> {
        let envelope: Envelope = serde_json::from_str(str::from_utf8(frame)?)?;
        let (Some(Text(stream)), Some(data)) = (&envelope.stream, envelope.data) else {
            return envelope.into_notice();
        };
        if stream == "!serverShutdown" {
            return Ok(Heard::GoingAway);
        }
        if let Some(channels) = self.known.get(&**stream) {
            return channels.fill(frame, data, out);
        }
        if self.known.len() == MAX_KNOWN_STREAMS {
            self.known.clear();
        }
        let channels = Channels::new(&self.feed, stream)?;
        self.known.entry((**stream).into()).or_insert(channels).fill(frame, data, out)
    }
}

impl Channels {
    fn new(feed: &str, stream: &str) -> Result<Self, NameError> {
        let trades = |symbol| Channel::parse(&format!("{feed}.trades.{symbol}"));
        Ok(Self {
            raw: Channel::parse(&format!("{feed}.raw.{stream}"))?,
            trades: stream.strip_suffix(TRADES).map(trades).transpose()?,
        })
    }

    /// `data` is a part of `frame`, and is published without a copy.
    fn fill(
        &self,
        frame: &Bytes,
        data: &RawValue,
        out: &mut Vec<Message>,
    ) -> anyhow::Result<Heard> {
        out.push(Message::json(self.raw.clone(), frame.slice_ref(data.get().as_bytes())));
        if let Some(channel) = &self.trades {
            let trade: AggTrade = serde_json::from_str(data.get())
                .with_context(|| format!("no trade for {channel}"))?;
            out.push(trade.on(channel.clone()));
        }
        Ok(Heard::Data)
    }
}

impl Envelope<'_> {
    fn into_notice(self) -> anyhow::Result<Heard> {
        let fault = self.error.or(self.code.zip(self.msg).map(|(code, msg)| Fault { code, msg }));
        Ok(match (fault, self.id, self.event) {
            (Some(Fault { code, msg }), id, _) => {
                Heard::Refused { id, reason: format!("{msg} (code {code})") }
            }
            (None, Some(id), _) => Heard::Accepted { id },
            (None, None, Some(Text(event))) if event == "serverShutdown" => Heard::GoingAway,
            _ => bail!("it is neither an answer nor a combined stream's `stream` and `data`"),
        })
    }
}

impl AggTrade<'_> {
    fn on(&self, channel: Channel) -> Message {
        let trade = Trade {
            symbol: &self.symbol,
            id: &self.id.to_string(),
            price: self.price,
            size: self.size,
            side: if self.buyer_is_maker { Side::Sell } else { Side::Buy },
            time: if self.time > LATEST_MILLIS { self.time / 1000 } else { self.time },
            made_up: false,
        };
        trade.on(channel)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(frame: &str) -> (anyhow::Result<Heard>, Vec<String>) {
        let mut out = Vec::new();
        let heard = Combined::new("b").decode(&Bytes::from(frame.to_owned()), &mut out);
        let show = |message: &Message| {
            format!("{} {}", message.channel, String::from_utf8_lossy(&message.payload))
        };
        (heard, out.iter().map(show).collect())
    }

    #[test]
    fn an_aggregate_trade_is_published_untouched_and_as_a_trade() {
        for time in ["1700000000123", "1700000000123999"] {
            let data = format!(
                r#"{{"s":"\u5e01B", "a":18446744073709551615,"p":"1.50","q":"2.0","T":{time},"m":true,"M":false,"z":1.0E3}}"#
            );
            let (heard, messages) =
                decode(&format!(r#"{{"data": {data} ,"stream":"\u5e01b@aggTrade"}}"#));
            assert_eq!(heard.unwrap(), Heard::Data);
            let trade = r#"{"symbol":"币B","id":"18446744073709551615","price":"1.50","size":"2.0","side":"sell","time":1700000000123}"#;
            assert_eq!(
                messages,
                [format!("b.raw.币b@aggTrade {data}"), format!("b.trades.币b {trade}")]
            );
        }
    }

    #[test]
    fn answers_and_warnings_are_told_apart() {
        let refused = |id| Heard::Refused { id, reason: "no (code 2)".to_owned() };
        for (frame, expected) in [
            (r#"{"result":null,"id":7}"#, Heard::Accepted { id: 7 }),
            (r#"{"code":2,"msg":"no"}"#, refused(None)),
            (r#"{"error":{"code":2,"msg":"no"},"id":7}"#, refused(Some(7))),
            (r#"{"e":"serverShutdown","E":1}"#, Heard::GoingAway),
            (r#"{"stream":"!serverShutdown","data":{"e":"serverShutdown"}}"#, Heard::GoingAway),
        ] {
            let (heard, messages) = decode(frame);
            assert_eq!((heard.unwrap(), messages.len()), (expected, 0), "{frame}");
        }
    }

    #[test]
    fn a_bad_frame_is_an_error_and_a_bad_trade_still_flows_raw() {
        for frame in
            ["", "{", "[]", "{}", r#"{"stream":"a\n","data":1}"#, r#"{"stream":"a@trade"}"#]
        {
            let (heard, messages) = decode(frame);
            assert!(heard.is_err() && messages.is_empty(), "{frame}");
        }
        let (heard, messages) = decode(r#"{"stream":"a@aggTrade","data":{"s":"A"}}"#);
        assert!(format!("{:#}", heard.unwrap_err()).contains("missing field `a`"));
        assert_eq!(messages, [r#"b.raw.a@aggTrade {"s":"A"}"#]);
    }
}
