//! A made-up market, for trying the hub with no network. Its prices are a random walk.

use std::time::Duration;

use anyhow::Result;
use rand::{random_bool, random_range};
use rust_decimal::Decimal;
use tokio::time::sleep;

use super::{
    demand::Wanted,
    intake::Intake,
    market::{Candle, Level, Market, Number, Sides, Ticker, Trade},
    topic::{Topic, View},
};
use crate::{
    clock,
    upstream::status::{State, Status},
};

const LISTINGS: [Listing; 4] = [
    Listing { symbol: "BTCUSDT", price: 60_000.0, price_places: 2, size_places: 5, activity: 0.8 },
    Listing { symbol: "ETHUSDT", price: 3_000.0, price_places: 2, size_places: 4, activity: 0.6 },
    Listing { symbol: "SOLUSDT", price: 150.0, price_places: 3, size_places: 3, activity: 0.4 },
    Listing { symbol: "DOGEUSDT", price: 0.2, price_places: 6, size_places: 0, activity: 0.4 },
];

/// With their length in milliseconds.
const INTERVALS: [(&str, u64); 4] =
    [("1s", 1000), ("1m", 60_000), ("5m", 300_000), ("1h", 3_600_000)];

const BOOK_LEVELS: i64 = 25;

/// The distance between a book's levels, as a share of the listed price.
const LEVEL_STEP: f64 = 0.00005;

/// The chance that a level's size changes at a beat.
const RESTLESSNESS: f64 = 0.1;

/// The most that one trade moves the price, as a share of it.
const LARGEST_MOVE: f64 = 0.0002;

/// How much of its distance from the listed price the walk gives back at each trade.
const PULL: f64 = 0.001;

/// The chance that a trade has the side of the one before, which makes short trends.
const MOMENTUM: f64 = 0.7;

struct Listing {
    symbol: &'static str,
    price: f64,
    price_places: u32,
    size_places: u32,
    /// The chance of a trade at each beat, of which there are about ten a second.
    activity: f64,
}

struct Walk {
    listing: &'static Listing,
    price: f64,
    rising: bool,
    trades: u64,
    /// Since the first trade.
    whole: Option<Period>,
    /// For each of [`INTERVALS`].
    candles: [Option<Period>; INTERVALS.len()],
    book: Sides,
}

#[derive(Clone, Copy)]
struct Period {
    start: u64,
    open: f64,
    high: f64,
    low: f64,
    close: f64,
    volume: f64,
}

/// Why the demo market has no such channel, if it has none.
pub fn check(topic: &Topic) -> Result<(), String> {
    let symbols = LISTINGS.map(|listing| listing.symbol.to_ascii_lowercase());
    let intervals = INTERVALS.map(|(name, _)| name);
    match topic {
        Topic::Raw(_) => Err("it has no upstream, and so no `raw`".to_owned()),
        Topic::Symbol(key, _) if !symbols.contains(key) => {
            Err(format!("its symbols are {}", symbols.join(", ")))
        }
        Topic::Symbol(_, View::Candles(name)) if !intervals.contains(name) => {
            Err(format!("its intervals are {}", intervals.join(", ")))
        }
        _ => Ok(()),
    }
}

/// The task of a demo feed, which sleeps while nobody listens.
pub fn start(mut wanted: Wanted, intake: Intake, mut status: Status) -> impl Future<Output = ()> {
    const NOTICE: &str = "a made-up market: none of its prices or trades is real";
    status.report_when_idle(State::Live, NOTICE);
    let mut walks: Vec<_> = LISTINGS.iter().map(Walk::new).collect();
    async move {
        loop {
            if !wanted.has_listeners() {
                status.idle();
                wanted.listeners().await;
            }
            status.report(State::Live, NOTICE);
            let (outcome, published) = intake.batch(|desk| {
                desk.market.now = clock::unix_millis();
                walks.iter_mut().try_for_each(|walk| walk.beat(&mut desk.market))
            });
            if let Err(cause) = outcome {
                return status.warn(State::Down, &format!("{cause:#}"));
            }
            if let Some(published) = published {
                published.eased().await;
            }
            sleep(Duration::from_millis(random_range(20..180))).await;
        }
    }
}

impl Walk {
    fn new(listing: &'static Listing) -> Self {
        let (price, candles, book) = (listing.price, Default::default(), Sides::default());
        Self { listing, price, rising: true, trades: 0, whole: None, candles, book }
    }

    fn beat(&mut self, market: &mut Market) -> Result<()> {
        let Listing { symbol, price: listed, activity, .. } = *self.listing;
        if !random_bool(activity) {
            return Ok(());
        }
        self.trades += 1;
        self.rising ^= !random_bool(MOMENTUM);
        let direction = if self.rising { 1.0 } else { -1.0 };
        self.price *= 1.0 + direction * random_range(0.0..LARGEST_MOVE);
        self.price += (listed - self.price) * PULL;

        let (listing, price, size, time) = (self.listing, self.price, self.some_size(), market.now);
        let (id, is_buy) = (&self.trades.to_string(), self.rising);
        let trade =
            Trade { id, price: listing.price(price), size: listing.size(size), is_buy, time };
        market.trade(symbol, &trade)?;
        for (period, (interval, length)) in self.candles.iter_mut().zip(INTERVALS) {
            let start = time - time % length;
            if let Some(ended) = period.take_if(|period| period.start != start) {
                market.candle(symbol, &listing.candle(ended, interval, true))?;
            }
            let period = Period::extend(period, start, price, size);
            market.candle(symbol, &listing.candle(period, interval, false))?;
        }
        self.book =
            Sides { bids: self.side(&self.book.bids, -1), asks: self.side(&self.book.asks, 1) };
        market.replace_book(symbol, &self.book)?;
        let whole = Period::extend(&mut self.whole, time, price, size);
        market.ticker(symbol, self.ticker(whole))
    }

    /// Most are small, and a few are a thousand times as large.
    fn some_size(&self) -> f64 {
        10f64.powf(random_range(1.0..4.3)) / self.price
    }

    /// The levels next to the price, going away from it in `direction`.
    fn side(&self, before: &[Level], direction: i64) -> Vec<Level> {
        let step = self.listing.price * LEVEL_STEP;
        let best = (self.price / step) as i64 + direction.max(0);
        let level = |index| {
            let price =
                decimal((best + index * direction) as f64 * step, self.listing.price_places);
            let kept =
                before.iter().find(|it| it.price == price).filter(|_| !random_bool(RESTLESSNESS));
            kept.copied()
                .unwrap_or_else(|| Level { price, size: self.listing.size(self.some_size()) })
        };
        (0..BOOK_LEVELS).map(level).collect()
    }

    fn ticker(&self, whole: Period) -> Ticker {
        let Candle { open, high, low, close, volume, .. } = self.listing.candle(whole, "", false);
        let [last, open, high, low, volume] = [close, open, high, low, volume].map(Some);
        let best = |side: &[Level]| side.first().map(|best| (best.price.into(), best.size)).unzip();
        let ((bid, bid_size), (ask, ask_size)) = (best(&self.book.bids), best(&self.book.asks));
        Ticker { last, bid, bid_size, ask, ask_size, open, high, low, volume, ..Ticker::default() }
    }
}

impl Listing {
    fn price(&self, price: f64) -> Number {
        decimal(price, self.price_places).into()
    }

    fn size(&self, size: f64) -> Number {
        decimal(size, self.size_places).into()
    }

    fn candle(&self, period: Period, interval: &'static str, is_closed: bool) -> Candle {
        let Period { start, open, high, low, close, volume } = period;
        let [open, high, low, close] = [open, high, low, close].map(|price| self.price(price));
        Candle { interval, start, open, high, low, close, volume: self.size(volume), is_closed }
    }
}

impl Period {
    /// Adds a trade to `period`, which begins at `start` if it has not begun.
    fn extend(period: &mut Option<Self>, start: u64, price: f64, size: f64) -> Self {
        let first = Self { start, open: price, high: price, low: price, close: price, volume: 0.0 };
        let Self { start, open, high, low, volume, .. } = period.unwrap_or(first);
        let (high, low, volume) = (high.max(price), low.min(price), volume + size);
        *period.insert(Self { start, open, high, low, close: price, volume })
    }
}

fn decimal(value: f64, places: u32) -> Decimal {
    Decimal::new((value * f64::from(10u32.pow(places))).round() as i64, places)
}
