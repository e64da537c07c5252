//! Calls to a venue, as the RPC methods `FEED.Method`.
//!
//! A [`table`] lists a venue's methods, the [`desk`] holds the safety rules, and an [`Exchange`]
//! carries a call that has passed them.

pub(super) mod binance;
mod cexio;
mod desk;
#[cfg(any(test, fuzzing))]
pub(super) mod fuzzing;
pub(super) mod keys;
mod params;
mod sharing;
mod table;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use futures_util::future::BoxFuture;
use serde_json::value::RawValue;
use tokio::time::Instant;

use self::{
    binance::Binance,
    cexio::Cexio,
    desk::Desk,
    keys::Keys,
    params::Params,
    table::{Level, Spec},
};
use super::account::Account;
use crate::{
    config::feeds::{FeedConfig, Network, Origin, VenueKind},
    core::Core,
    upstream::{
        breaker::{Breaker, Fault, Open},
        plan::Plan,
        rest,
    },
};

/// Offers a live feed's calls and account stream. Neither connects before it is used.
pub fn offer(plan: &mut Plan, core: &Core, config: &FeedConfig) -> anyhow::Result<()> {
    let Origin::Live(venue, network) = &config.origin else { return Ok(()) };
    let (feed, venue) = (&*config.name, *venue);
    let keys = keys(network)?.map(Arc::new);
    let mut account = Account { plan, core, feed, venue, network, keys: keys.clone() };
    let exchange: Arc<dyn Exchange> = match venue {
        VenueKind::BinanceSpot | VenueKind::BinanceUsdm | VenueKind::BinanceCoinm => {
            let binance = Arc::new(Binance::new(core, feed, venue, network, keys.clone()));
            account.offer_binance(&binance)?;
            binance
        }
        VenueKind::Cexio | VenueKind::CexioLegacy => Arc::new(Cexio::new(&mut account)?),
        VenueKind::Bitmex => return account.offer_bitmex(),
        VenueKind::Bittrex => return account.offer_bittrex(),
        _ => return Ok(()),
    };
    Desk::open(plan, core, feed, table::methods(venue), exchange, keys, network.trading);
    Ok(())
}

/// Fails on a key that cannot sign.
pub fn check(config: &FeedConfig) -> anyhow::Result<()> {
    match &config.origin {
        Origin::Live(_, network) => keys(network).map(drop),
        _ => Ok(()),
    }
}

pub fn keys(network: &Network) -> anyhow::Result<Option<Keys>> {
    network.credentials.as_ref().map(Keys::new).transpose()
}

trait Exchange: Send + Sync {
    /// Sends a trade call at most once, and ends by the deadline.
    fn send<'a>(
        &'a self,
        spec: &'static Spec,
        params: &'a Params,
        deadline: Instant,
    ) -> BoxFuture<'a, Result<Box<RawValue>, Failure>>;

    fn market_breaker(&self) -> &Breaker;
}

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Open(#[from] Open),
    #[error("{0}")]
    NotSent(String),
    /// By the hub's budget or by the venue; either way it has had no effect.
    #[error("{0}")]
    Limited(String),
    /// The venue's own error. `body` is JSON.
    #[error("{message}")]
    Refused { code: i32, message: String, body: Option<String> },
    /// The venue may have acted on it.
    #[error("{0}")]
    InDoubt(String),
}

impl Failure {
    /// JSON-RPC's code for a server's error, where the venue gives none.
    const NO_CODE: i32 = -32000;

    fn no_key() -> Self {
        Self::NotSent("the venue wants an API key for this, and the feed has no `api_key`".into())
    }
}

impl From<rest::Error> for Failure {
    fn from(error: rest::Error) -> Self {
        match error {
            rest::Error::Open(open) => Self::Open(open),
            rest::Error::OverBudget(_) | rest::Error::Limited(..) => {
                Self::Limited(error.to_string())
            }
            rest::Error::Failed(Fault::Connect, cause) => Self::NotSent(cause),
            rest::Error::Failed(_, cause) => Self::InDoubt(cause),
        }
    }
}

impl Level {
    /// How much of a rate budget its calls may fill, so that reading never keeps an order out.
    fn share(self) -> u32 {
        match self {
            Self::Market => 80,
            Self::Account => 95,
            Self::Trade => 100,
        }
    }
}
