//! A made-up market, for trying the hub with no network. Its prices are a random walk.

use std::{sync::Arc, time::Duration};

use rand::{random_bool, random_range};
use tokio::time::sleep;
use wirehub_protocols::{Channel, Message, NameError};

use super::{
    demand::{Wanted, Wants},
    trade::{Side, Trade},
    venue::Route,
};
use crate::{
    broker::Broker,
    clock,
    upstream::status::{State, Status},
};

const LISTINGS: [Listing; 4] = [
    Listing { symbol: "btcusdt", price: 60_000.0, price_places: 2, size_places: 5, activity: 0.8 },
    Listing { symbol: "ethusdt", price: 3_000.0, price_places: 2, size_places: 4, activity: 0.6 },
    Listing { symbol: "solusdt", price: 150.0, price_places: 3, size_places: 3, activity: 0.4 },
    Listing { symbol: "dogeusdt", price: 0.2, price_places: 6, size_places: 0, activity: 0.4 },
];

/// The most that one trade moves the price, as a share of it.
const LARGEST_MOVE: f64 = 0.0002;

/// How much of its distance from the listed price the walk gives back at each trade.
const PULL: f64 = 0.001;

/// The chance that a trade has the side of the one before, which makes short trends.
const MOMENTUM: f64 = 0.7;

struct Listing {
    symbol: &'static str,
    price: f64,
    price_places: usize,
    size_places: usize,
    /// The chance of a trade at each beat, of which there are about ten a second.
    activity: f64,
}

struct Market {
    listing: &'static Listing,
    channel: Channel,
    price: f64,
    rising: bool,
    trades: u64,
}

pub fn route(channel: &str) -> Result<Route, String> {
    let symbols = LISTINGS.map(|listing| listing.symbol);
    match channel.strip_prefix("trades.").map(str::to_ascii_lowercase) {
        Some(symbol) if symbols.contains(&symbol.as_str()) => {
            Ok(Route { channel: format!("trades.{symbol}"), stream: Some(symbol.into()) })
        }
        _ => Err(format!("it has `status`, and `trades.SYMBOL` for {}", symbols.join(", "))),
    }
}

/// The task of a demo feed, which sleeps while nobody listens.
pub fn start(
    feed: &str,
    mut wanted: Wanted,
    broker: Arc<Broker>,
    mut status: Status,
) -> Result<impl Future<Output = ()> + use<>, NameError> {
    let markets = LISTINGS.iter().map(|listing| Market::new(feed, listing));
    let mut markets = markets.collect::<Result<Vec<_>, _>>()?;
    status.report(State::Live, "a made-up market: none of its prices or trades is real");
    Ok(async move {
        let mut batch = Vec::new();
        loop {
            wanted.until(Wants::has_listeners).await;
            batch.extend(markets.iter_mut().filter_map(Market::beat));
            broker.publish(&mut batch).eased().await;
            sleep(Duration::from_millis(random_range(20..180))).await;
        }
    })
}

impl Market {
    fn new(feed: &str, listing: &'static Listing) -> Result<Self, NameError> {
        let channel = Channel::parse(&format!("{feed}.trades.{}", listing.symbol))?;
        Ok(Self { listing, channel, price: listing.price, rising: true, trades: 0 })
    }

    fn beat(&mut self) -> Option<Message> {
        let Listing { symbol, price: listed, price_places, size_places, activity } = *self.listing;
        if !random_bool(activity) {
            return None;
        }
        self.trades += 1;
        self.rising ^= !random_bool(MOMENTUM);
        let (side, direction) = if self.rising { (Side::Buy, 1.0) } else { (Side::Sell, -1.0) };
        self.price *= 1.0 + direction * random_range(0.0..LARGEST_MOVE);
        self.price += (listed - self.price) * PULL;
        // Most trades are small, and a few are a thousand times as large.
        let value = 10f64.powf(random_range(1.0..4.3));
        let trade = Trade {
            symbol: &symbol.to_ascii_uppercase(),
            id: &self.trades.to_string(),
            price: &format!("{:.price_places$}", self.price),
            size: &format!("{:.size_places$}", value / self.price),
            side,
            time: clock::unix_millis(),
            made_up: true,
        };
        Some(trade.on(self.channel.clone()))
    }
}
