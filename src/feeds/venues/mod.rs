//! The exchanges.

mod binance;
mod bitmex;
mod bitstamp;
mod bittrex;
pub(super) mod cexio;
mod htx;

use std::io::Read;

use anyhow::{Context, ensure};
use bytes::Bytes;

use super::venue::Venue;
use crate::{config::feeds::VenueKind, upstream::socket::MAX_FRAME_BYTES};

pub fn of(kind: VenueKind) -> &'static dyn Venue {
    match kind {
        VenueKind::BinanceSpot => &binance::Binance::Spot,
        VenueKind::BinanceUsdm => &binance::Binance::Usdm,
        VenueKind::BinanceCoinm => &binance::Binance::Coinm,
        VenueKind::BinanceDex => &binance::Dex,
        VenueKind::Bitmex => &bitmex::Bitmex,
        VenueKind::Bitstamp => &bitstamp::Bitstamp,
        VenueKind::Bittrex => &bittrex::Bittrex,
        VenueKind::Cexio => &cexio::Cexio::Current,
        VenueKind::CexioLegacy => &cexio::Cexio::Legacy,
        VenueKind::Htx => &htx::Htx,
    }
}

/// All that a decompressor gives, which may be no longer than a frame.
fn inflate(decompressor: impl Read) -> anyhow::Result<Bytes> {
    let mut inflated = Vec::new();
    let mut bounded = decompressor.take(MAX_FRAME_BYTES as u64 + 1);
    bounded.read_to_end(&mut inflated).context("it does not inflate")?;
    ensure!(inflated.len() <= MAX_FRAME_BYTES, "it inflates to more than {MAX_FRAME_BYTES} bytes");
    Ok(inflated.into())
}

fn unix_millis_of(rfc_3339: &str) -> anyhow::Result<u64> {
    Ok(chrono::DateTime::parse_from_rfc3339(rfc_3339)?.timestamp_millis().try_into()?)
}
