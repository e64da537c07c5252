//! Which channels and streams there are. Binance acknowledges a stream that it does not have and
//! then sends nothing, so a misspelled one is better refused here.

use crate::feeds::venue::Route;

/// What follows the symbol in the name of the stream that `trades` is made from.
pub const TRADES: &str = "@aggTrade";

const MAX_SYMBOL_CHARS: usize = 50;
const WINDOWS: [&str; 3] = ["1h", "4h", "1d"];
const INTERVALS: [&str; 16] = [
    "1s", "1m", "3m", "5m", "15m", "30m", "1h", "2h", "4h", "6h", "8h", "12h", "1d", "3d", "1w",
    "1M",
];

pub fn route(channel: &str) -> Result<Route, String> {
    let (channel, stream) = match channel.split_once('.') {
        Some(("trades", name)) => {
            let symbol = symbol(name)?;
            (format!("trades.{symbol}"), symbol + TRADES)
        }
        Some(("raw", name)) => {
            let stream = stream(name)?;
            (format!("raw.{stream}"), stream)
        }
        _ => return Err("it has `trades.SYMBOL`, `raw.STREAM` and `status`".to_owned()),
    };
    Ok(Route { channel, stream: Some(stream.into()) })
}

/// In lower case, as stream names have it. Symbols are not all ASCII.
fn symbol(name: &str) -> Result<String, String> {
    let symbol = name.to_lowercase();
    let is_allowed = |letter: char| letter.is_alphanumeric() || matches!(letter, '_' | '-');
    if (1..=MAX_SYMBOL_CHARS).contains(&symbol.chars().count()) && symbol.chars().all(is_allowed) {
        Ok(symbol)
    } else {
        Err(format!("{name:?} is not a Binance symbol"))
    }
}

fn stream(name: &str) -> Result<String, String> {
    match name.split_once('@') {
        _ if is_market_stream(name) => Ok(name.to_owned()),
        Some((of, kind)) if is_symbol_stream(kind) => Ok(format!("{}@{kind}", symbol(of)?)),
        _ => Err(format!(
            "{name:?} is not a Binance spot stream, such as `btcusdt@aggTrade` or \
             `btcusdt@kline_1m` (letter case counts after the symbol)"
        )),
    }
}

fn is_market_stream(name: &str) -> bool {
    // Binance has retired the last two, but captures and compatible servers have them.
    matches!(name, "!miniTicker@arr" | "!ticker@arr" | "!bookTicker")
        || (name.strip_prefix("!ticker_").and_then(|rest| rest.strip_suffix("@arr")))
            .is_some_and(|window| WINDOWS.contains(&window))
}

fn is_symbol_stream(kind: &str) -> bool {
    if let Some(interval) = kind.strip_prefix("kline_") {
        INTERVALS.contains(&interval.strip_suffix("@+08:00").unwrap_or(interval))
    } else if let Some(window) = kind.strip_prefix("ticker_") {
        WINDOWS.contains(&window)
    } else if let Some(depth) = kind.strip_prefix("depth") {
        let (levels, pace) = depth.split_once('@').unwrap_or((depth, "1000ms"));
        matches!((levels, pace), ("" | "5" | "10" | "20", "100ms" | "1000ms"))
    } else {
        let trades = ["trade", "aggTrade", "blockTrade"];
        let prices = ["ticker", "miniTicker", "bookTicker", "avgPrice", "referencePrice"];
        trades.contains(&kind) || prices.contains(&kind)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_symbol_changes_case() {
        for (spelled, channel, stream) in [
            ("trades.BTCUSDT", "trades.btcusdt", "btcusdt@aggTrade"),
            ("trades.币安人生USDT", "trades.币安人生usdt", "币安人生usdt@aggTrade"),
            ("raw.BtcUsdt@aggTrade", "raw.btcusdt@aggTrade", "btcusdt@aggTrade"),
            ("raw.A@kline_1M@+08:00", "raw.a@kline_1M@+08:00", "a@kline_1M@+08:00"),
            ("raw.a@depth20@100ms", "raw.a@depth20@100ms", "a@depth20@100ms"),
            ("raw.!miniTicker@arr", "raw.!miniTicker@arr", "!miniTicker@arr"),
            ("raw.!ticker_4h@arr", "raw.!ticker_4h@arr", "!ticker_4h@arr"),
        ] {
            let expected = Route { channel: channel.to_owned(), stream: Some(stream.into()) };
            assert_eq!(route(spelled), Ok(expected));
        }
    }

    #[test]
    fn what_binance_would_meet_with_silence_is_refused() {
        let trades = ["trades", "trades.", "trades.a.b", "trades.a/b", "trades.a@trade", "trade.a"];
        let raw =
            ["a", "@trade", "a@aggtrade", "a@kline_2m", "a@depth7", "a@trade/b@trade", "!a@trade"];
        for channel in
            trades.map(String::from).into_iter().chain(raw.map(|name| format!("raw.{name}")))
        {
            assert!(route(&channel).is_err(), "{channel}");
        }
    }
}
