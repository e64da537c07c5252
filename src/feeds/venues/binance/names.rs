//! Which streams there are. Binance acknowledges a stream that it does not have and then sends
//! nothing, so a misspelled one is better refused here.

use super::Binance::{self, Coinm, Spot, Usdm};
use crate::feeds::{topic, venue::Stream};

/// What follows the symbol in the name of the stream that a book is made from.
pub const BOOK: &str = "depth@100ms";

const WINDOWS: [&str; 3] = ["1h", "4h", "1d"];

/// In lower case, as stream names have it.
pub fn symbol(name: &str) -> Result<String, String> {
    let key = topic::key_of(name).ok().filter(|key| !key.contains('/'));
    key.ok_or_else(|| format!("{name:?} is not a Binance symbol"))
}

pub fn stream(venue: Binance, name: &str) -> Result<Stream, String> {
    match name.split_once('@') {
        _ if is_about_everything(venue, name) => Ok(name.to_owned()),
        Some((of, kind)) if is_about_a_symbol(venue, kind) || is_about_an_index(venue, kind) => {
            Ok(format!("{}@{kind}", symbol(of)?))
        }
        _ => Err(format!(
            "{name:?} is not a stream of this Binance market, such as `btcusdt@aggTrade` or \
             `btcusdt@kline_1m` (letter case counts after the symbol)"
        )),
    }
}

pub fn retired(venue: Binance, stream: &str) -> Option<&'static str> {
    match (venue, stream) {
        (Spot, "!ticker@arr") => {
            Some("Binance spot has retired `!ticker@arr`: use `!miniTicker@arr` or `SYMBOL@ticker`")
        }
        (Spot, "!bookTicker") => {
            Some("Binance spot has retired `!bookTicker`: use `SYMBOL@bookTicker`")
        }
        _ => None,
    }
}

/// The symbol that a stream is about, if that is one that trades.
pub fn symbol_in(venue: Binance, stream: &str) -> Option<&str> {
    let (symbol, kind) = stream.split_once('@')?;
    is_about_a_symbol(venue, kind).then_some(symbol)
}

fn is_about_everything(venue: Binance, name: &str) -> bool {
    match (venue, name) {
        (_, "!miniTicker@arr" | "!ticker@arr" | "!bookTicker")
        | (Usdm | Coinm, "!forceOrder@arr" | "!contractInfo")
        | (Usdm | Coinm, "!markPrice@arr" | "!markPrice@arr@1s")
        | (Usdm, "!assetIndex@arr" | "tradingSession") => true,
        (Spot, _) => WINDOWS.iter().any(|window| name == format!("!ticker_{window}@arr")),
        _ => false,
    }
}

fn is_about_a_symbol(venue: Binance, kind: &str) -> bool {
    let (name, option) = kind.split_once('@').map_or((kind, None), |(name, it)| (name, Some(it)));
    match (venue, name.split_once('_').unwrap_or((name, "")), option) {
        (Spot, ("kline", interval), None | Some("+08:00")) => has_interval(interval, true),
        (_, ("kline", interval), None) => has_interval(interval, false),
        (Spot, ("ticker", window), None) if WINDOWS.contains(&window) => true,
        _ => matches!(
            (venue, name, option),
            (_, "trade" | "aggTrade" | "ticker" | "miniTicker" | "bookTicker", None)
                | (_, "depth" | "depth5" | "depth10" | "depth20", None | Some("100ms"))
                | (Spot, "depth" | "depth5" | "depth10" | "depth20", Some("1000ms"))
                | (Spot, "blockTrade" | "avgPrice" | "referencePrice", None)
                | (
                    Usdm | Coinm,
                    "depth" | "depth5" | "depth10" | "depth20",
                    Some("250ms" | "500ms")
                )
                | (Usdm | Coinm, "depth", Some("0ms"))
                | (Usdm | Coinm, "forceOrder", None)
                | (Usdm, "markPrice", None | Some("1s"))
                | (Usdm, "rpiDepth", Some("500ms"))
        ),
    }
}

/// These may start with a pair, an asset or a kind of contract.
fn is_about_an_index(venue: Binance, kind: &str) -> bool {
    match (venue, kind.split_once('_')) {
        (Usdm | Coinm, Some(("continuousKline", interval))) => {
            has_interval(interval, venue == Usdm)
        }
        (Coinm, Some(("indexPriceKline" | "markPriceKline", it))) => has_interval(it, false),
        (Coinm, None) => {
            matches!(kind.strip_suffix("@1s").unwrap_or(kind), "markPrice" | "indexPrice")
        }
        (Usdm, None) => matches!(kind, "compositeIndex" | "assetIndex"),
        _ => false,
    }
}

fn has_interval(name: &str, has_seconds: bool) -> bool {
    topic::interval(name).is_some() && name != "1y" && (has_seconds || name != "1s")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_market_has_its_own_streams() {
        for (name, markets) in [
            ("a@aggTrade a@kline_1M a@depth20@100ms !miniTicker@arr", "SUC"),
            ("a@avgPrice a@ticker_4h !ticker_1d@arr a@kline_1s a@kline_1M@+08:00", "S"),
            ("a_perpetual@continuousKline_1m a@markPrice@1s !contractInfo a@depth@500ms", "UC"),
            ("a@compositeIndex a@assetIndex !assetIndex@arr a@rpiDepth@500ms tradingSession", "U"),
            ("a@indexPrice@1s a@indexPriceKline_1m a_perp@markPriceKline_1d", "C"),
            ("a @trade a@aggtrade a@kline_2m a@depth7 a@trade/b@trade !a@trade a@ticker_", ""),
        ] {
            for name in name.split(' ') {
                let has = |(venue, _): &_| stream(*venue, name).as_deref() == Ok(name);
                let all = [(Spot, 'S'), (Usdm, 'U'), (Coinm, 'C')].into_iter();
                assert_eq!(all.filter(has).map(|it| it.1).collect::<String>(), markets, "{name}");
            }
        }
        assert_eq!(stream(Spot, "BtcUsdt@aggTrade").unwrap(), "btcusdt@aggTrade");
    }
}
