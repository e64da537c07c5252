//! The exchanges.

pub mod binance;
mod bitmex;
mod bitstamp;
mod bittrex;
pub(super) mod cexio;
mod htx;

use std::io::Read;

use bytes::Bytes;

use super::venue::Venue;
use crate::{
    config::feeds::VenueKind,
    upstream::{packed, socket::MAX_FRAME_BYTES},
};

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
    packed::inflate(decompressor, MAX_FRAME_BYTES).map(Bytes::from)
}

fn unix_millis_of(rfc_3339: &str) -> anyhow::Result<u64> {
    Ok(chrono::DateTime::parse_from_rfc3339(rfc_3339)?.timestamp_millis().try_into()?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::feeds::Network;

    #[test]
    fn any_of_a_venues_endpoints_will_do_as_its_base() {
        let binance: &[&str] = &["", "/ws", "/stream/", "/public/ws"];
        let htx: &[&str] = &["", "/ws", "/feed/"];
        let cexio: &[&str] = &["", "/api/spot/ws", "/api/spot/ws-public"];
        for (kind, endpoints, lane, expected) in [
            (VenueKind::BinanceSpot, binance, "", "/stream"),
            (VenueKind::BinanceUsdm, binance, "/market", "/market/stream"),
            (VenueKind::Htx, htx, "/ws", "/ws"),
            (VenueKind::Htx, htx, "/feed", "/feed"),
            (VenueKind::Cexio, cexio, "", "/api/spot/ws-public"),
        ] {
            for (root, query) in [("ws://host", ""), ("ws://host/proxy", "?a=b")] {
                for endpoint in endpoints {
                    let url = format!("{root}{endpoint}{query}").parse().unwrap();
                    let address =
                        of(kind).address(&Network { url, ..Network::public(kind) }, lane, &[]);
                    assert_eq!(address.as_str(), format!("{root}{expected}{query}"));
                }
            }
        }
    }
}
