//! The frames of a combined stream: `{"stream": NAME, "data": PAYLOAD}`, and answers to requests.

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use serde::{Deserialize, de::IgnoredAny};
use serde_json::{from_str, value::RawValue};
use wirehub_protocols::json::Text;

use super::{
    Binance,
    events::{AggTrade, AnyTicker, DepthUpdate, Kline},
    names,
};
use crate::feeds::{
    market::Market,
    venue::{Decoder, Heard, Venue},
};

pub struct Combined {
    pub venue: Binance,
    pub lane: Option<String>,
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

impl Decoder for Combined {
    fn decode(&mut self, frame: &Bytes, market: &mut Market) -> Result<Heard> {
        let text = str::from_utf8(frame)?;
        // Reading the payload proves that the split was right, and saves reading it twice.
        if let Some((stream, data)) = split_as_usual(text)
            && self.is_in_lane(stream)
            && self.read(stream, data, market).is_ok()
        {
            market.raw(stream, frame.slice_ref(data.trim_ascii().as_bytes()))?;
            return Ok(Heard::Data);
        }

        let envelope: Envelope = from_str(text)?;
        let (Some(Text(stream)), Some(data)) = (&envelope.stream, envelope.data) else {
            return envelope.into_notice();
        };
        if stream == "!serverShutdown" {
            return Ok(Heard::GoingAway);
        }
        if self.is_in_lane(stream) {
            market.raw(stream, frame.slice_ref(data.get().as_bytes()))?;
            self.read(stream, data.get(), market).with_context(|| format!("in {stream:?}"))?;
        }
        Ok(Heard::Data)
    }
}

impl Combined {
    /// A compatible server may know nothing of routes, and send everything on each.
    fn is_in_lane(&self, stream: &str) -> bool {
        self.lane.as_ref().is_none_or(|lane| self.venue.lane(stream) == lane)
    }

    /// Tells `market` nothing unless all of `data` is one JSON value.
    fn read(&self, stream: &str, data: &str, market: &mut Market) -> Result<()> {
        match stream.split_once('@').unwrap_or_default() {
            (_, "bookTicker" | "ticker") => from_str::<AnyTicker>(data)?.tell(market),
            (_, names::BOOK) => from_str::<DepthUpdate>(data)?.tell(market),
            // A live book must not mix two paces of the same changes. A capture has one.
            (_, "depth") if self.lane.is_none() => from_str::<DepthUpdate>(data)?.tell(market),
            (_, "aggTrade") => from_str::<AggTrade>(data)?.tell(market),
            ("!miniTicker" | "!ticker", "arr") => {
                let ours = if self.venue == Binance::Coinm { 2 } else { 1 };
                let tickers: Vec<AnyTicker> = from_str(data)?;
                (tickers.iter().filter(|ticker| ticker.product.is_none_or(|it| it == ours)))
                    .try_for_each(|ticker| ticker.tell(market))
            }
            (_, kind) if kind.starts_with("kline_") && !kind.contains('@') => {
                from_str::<Kline>(data)?.tell(market)
            }
            _ => Ok(from_str::<IgnoredAny>(data).map(drop)?),
        }
    }
}

/// The stream and payload of a frame that is laid out as Binance does it.
fn split_as_usual(frame: &str) -> Option<(&str, &str)> {
    let (stream, rest) = frame.strip_prefix(r#"{"stream":""#)?.split_once('"')?;
    let data = rest.strip_prefix(r#","data":"#)?.strip_suffix('}')?;
    (!stream.contains('\\') && stream != "!serverShutdown").then_some((stream, data))
}

impl Envelope<'_> {
    fn into_notice(self) -> Result<Heard> {
        let fault = self.error.or(self.code.zip(self.msg).map(|(code, msg)| Fault { code, msg }));
        Ok(match (fault, self.id, self.event) {
            (Some(Fault { code, msg }), id, _) => {
                Heard::Refused { id, reason: format!("{msg} (code {code})") }
            }
            (None, id @ Some(_), _) => Heard::Accepted { id },
            (None, None, Some(Text(event))) if event == "serverShutdown" => Heard::GoingAway,
            _ => bail!("it is neither an answer nor a combined stream's `stream` and `data`"),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(frame: &str) -> (Result<Heard>, Vec<String>) {
        let mut market = Market::new("b", true);
        let heard = Binance::Spot.decoder(None).decode(&frame.to_owned().into(), &mut market);
        let show = |message: wirehub_protocols::Message| {
            format!("{} {}", message.channel, String::from_utf8_lossy(&message.payload))
        };
        (heard, market.finish_batch().drain(..).map(show).collect())
    }

    #[test]
    fn an_aggregate_trade_is_published_untouched_and_as_a_trade() {
        for time in ["1700000000123", "1700000000123999"] {
            let data = format!(
                r#"{{"s":"\u5e01B", "a":18446744073709551615,"p":"1.50","q":"2.0","T":{time},"m":true,"M":false,"z":1.0E3}}"#
            );
            for frame in [
                format!(r#"{{"stream":"币b@aggTrade","data":{data}}}"#),
                format!(r#"{{"stream":"币b@aggTrade","data":{data},"more":{{}}}}"#),
                format!(r#"{{"data": {data} ,"stream":"\u5e01b@aggTrade"}}"#),
            ] {
                let (heard, mut messages) = decode(&frame);
                assert_eq!(heard.unwrap(), Heard::Data);
                let trade = r#"{"symbol":"币B","id":"18446744073709551615","price":"1.50","size":"2.0","side":"sell","time":1700000000123}"#;
                messages.sort();
                assert_eq!(
                    messages,
                    [format!("b.raw.币b@aggTrade {data}"), format!("b.trades.币b {trade}")]
                );
            }
        }
    }

    #[test]
    fn a_fill_that_was_not_on_the_book_flows_raw_and_is_no_trade() {
        let data = r#"{"e":"trade","s":"A","t":1,"p":"1","q":"2","T":3,"m":true,"X":"ADL"}"#;
        let (_, messages) = decode(&format!(r#"{{"stream":"a@trade","data":{data}}}"#));
        assert_eq!(messages, [format!("b.raw.a@trade {data}")]);
    }

    #[test]
    fn answers_and_warnings_are_told_apart() {
        let refused = |id| Heard::Refused { id, reason: "no (code 2)".to_owned() };
        for (frame, expected) in [
            (r#"{"result":null,"id":7}"#, Heard::Accepted { id: Some(7) }),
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
