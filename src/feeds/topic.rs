//! The channels that a feed can have, as they are spelled after its name.

use std::fmt;

use wirehub_protocols::Channel;

use crate::upstream::status;

/// Every interval that some venue has candles for.
pub const INTERVALS: [&str; 17] = [
    "1s", "1m", "3m", "5m", "15m", "30m", "1h", "2h", "4h", "6h", "8h", "12h", "1d", "3d", "1w",
    "1M", "1y",
];

const MAX_SYMBOL_CHARS: usize = 50;
const MAX_TOP_LEVELS: usize = 100;

const ALL: &str = "it has `trades.SYMBOL`, `ticker.SYMBOL`, `candles.SYMBOL.INTERVAL`, \
    `book.SYMBOL`, `top.SYMBOL.LEVELS`, `table.book.SYMBOL`, `table.tickers`, `raw.STREAM` and `status`";

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Topic {
    Status,
    /// A stream, by the venue's own name.
    Raw(String),
    /// The symbol is as [`write_key`] spells it.
    Symbol(String, View),
    TickerTable,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum View {
    Trades,
    Ticker,
    Candles(&'static str),
    Book,
    Top(usize),
    BookTable,
}

/// What a venue must supply for a [`View`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Data {
    Trades,
    Ticker,
    Candles(&'static str),
    Book,
}

/// Appends the one spelling of a symbol in channel names. A dot would end the segment.
pub fn write_key(symbol: &str, key: &mut String) {
    for letter in symbol.chars() {
        match letter {
            '.' => key.push('/'),
            ':' => key.push('-'),
            _ if letter.is_ascii() => key.push(letter.to_ascii_lowercase()),
            _ => key.extend(letter.to_lowercase()),
        }
    }
}

/// The key of a symbol that a client names. Symbols are not all ASCII.
pub fn key_of(symbol: &str) -> Result<String, String> {
    let mut key = String::new();
    write_key(symbol, &mut key);
    let is_allowed = |letter: char| letter.is_alphanumeric() || matches!(letter, '_' | '-' | '/');
    let is_symbol =
        (1..=MAX_SYMBOL_CHARS).contains(&key.chars().count()) && key.chars().all(is_allowed);
    is_symbol.then_some(key).ok_or_else(|| format!("{symbol:?} is not a symbol"))
}

/// The symbol of a key, at a venue that writes symbols in capitals.
pub fn in_capitals(key: &str) -> String {
    key.to_uppercase().replace('/', ".")
}

pub fn interval(name: &str) -> Option<&'static str> {
    INTERVALS.into_iter().find(|interval| *interval == name)
}

impl Topic {
    /// Of a channel with the feed's name before it.
    pub fn of(channel: &Channel) -> Option<Self> {
        Self::parse(channel.as_str().split_once('.')?.1).ok()
    }

    pub fn parse(channel: &str) -> Result<Self, String> {
        let (symbol, view) = match channel.split('.').collect::<Vec<_>>()[..] {
            [status::CHANNEL] => return Ok(Self::Status),
            ["table", "tickers"] => return Ok(Self::TickerTable),
            ["raw", ref stream @ ..] if !stream.is_empty() => {
                return Ok(Self::Raw(stream.join(".")));
            }
            ["trades", symbol] => (symbol, View::Trades),
            ["ticker", symbol] => (symbol, View::Ticker),
            ["book", symbol] => (symbol, View::Book),
            ["table", "book", symbol] => (symbol, View::BookTable),
            ["candles", symbol, name] => {
                let unknown = || format!("{name:?} is none of {}", INTERVALS.join(" "));
                (symbol, View::Candles(interval(name).ok_or_else(unknown)?))
            }
            ["top", symbol, levels] => match levels.parse() {
                Ok(levels @ 1..=MAX_TOP_LEVELS) => (symbol, View::Top(levels)),
                _ => return Err(format!("`top` has 1 to {MAX_TOP_LEVELS} levels")),
            },
            _ => return Err(ALL.to_owned()),
        };
        Ok(Self::Symbol(key_of(symbol)?, view))
    }
}

impl View {
    pub fn data(self) -> Data {
        match self {
            Self::Trades => Data::Trades,
            Self::Ticker => Data::Ticker,
            Self::Candles(interval) => Data::Candles(interval),
            Self::Book | Self::Top(_) | Self::BookTable => Data::Book,
        }
    }
}

impl Data {
    /// The refusal of a venue that cannot supply this.
    pub fn lacking(self) -> String {
        match self {
            Self::Trades => "the venue has no stream of trades".to_owned(),
            Self::Ticker => "the venue has no stream of tickers".to_owned(),
            Self::Candles(interval) => format!("the venue has no stream of {interval} candles"),
            Self::Book => "the venue has no stream of books".to_owned(),
        }
    }
}

impl fmt::Display for Topic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Status => f.write_str(status::CHANNEL),
            Self::Raw(stream) => write!(f, "raw.{stream}"),
            Self::TickerTable => f.write_str("table.tickers"),
            Self::Symbol(key, View::Trades) => write!(f, "trades.{key}"),
            Self::Symbol(key, View::Ticker) => write!(f, "ticker.{key}"),
            Self::Symbol(key, View::Candles(interval)) => write!(f, "candles.{key}.{interval}"),
            Self::Symbol(key, View::Book) => write!(f, "book.{key}"),
            Self::Symbol(key, View::Top(levels)) => write!(f, "top.{key}.{levels}"),
            Self::Symbol(key, View::BookTable) => write!(f, "table.book.{key}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_channel_has_one_spelling() {
        for (spelled, channel) in [
            ("trades.币安人生USDT", "trades.币安人生usdt"),
            ("candles.BTCUSDT.1M", "candles.btcusdt.1M"),
            ("book.BTC:EUR", "book.btc-eur"),
            ("top.A.010", "top.a.10"),
            ("table.book.A/B", "table.book.a/b"),
            ("raw.market.a.bbo", "raw.market.a.bbo"),
        ] {
            assert_eq!(Topic::parse(spelled).unwrap().to_string(), channel);
        }
        for wrong in ["trades", "trades.", "book.a.b", "book.a@b", "candles.a.2m", "top.a.0", "raw"]
        {
            assert!(Topic::parse(wrong).is_err(), "{wrong}");
        }
    }
}
