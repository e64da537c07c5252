//! Fuzzing what the account streams read. See [`crate::fuzzing`].

use std::sync::Arc;

use super::{
    binance::Spot,
    bitmex::Bitmex,
    bittrex::Bittrex,
    cexio::Cexio,
    session::{Dialect, Out},
};
use crate::{
    config::feeds::{FeedConfig, Origin, VenueKind},
    feeds::{
        calls::{self, binance::Binance},
        fuzzing::{packed_for, venue_named},
        venues,
    },
    fuzzing::{assert_json, pieces, with_hub},
};

const FEED: &str = "name = 'f'\nkind = 'binance-spot'\napi_key = 'k'\napi_secret = 's'
    url = 'ws://127.0.0.1:1'\nrest_url = 'http://127.0.0.1:1'";

/// A feed's `kind`, then frames of its private socket. Nothing connects to anything.
pub fn account(input: &[u8]) {
    let mut pieces = pieces(input);
    let Some(kind) = pieces.next().and_then(venue_named) else { return };
    let frames = pieces.flat_map(|piece| String::from_utf8(packed_for(kind, piece).into()));
    let feed: FeedConfig = toml::from_str(FEED).expect("the table is valid");
    let Origin::Live(_, network) = feed.origin else { unreachable!("it has no replay") };
    let keys = Arc::new(calls::keys(&network).ok().flatten().expect("it has keys"));
    let (url, network) = (network.url.clone(), *network);
    with_hub(async |core| match kind {
        VenueKind::BinanceSpot => {
            let binance = Arc::new(Binance::new(core, "f", kind, &network, None));
            hear(Spot { binance, keys, url }, frames);
        }
        VenueKind::Bitmex => hear(Bitmex { keys, url }, frames),
        VenueKind::Bittrex => {
            let venue = venues::of(kind);
            let rest = core.rests.client("f", &network, venue.rules().rest);
            hear(Bittrex { keys, venue, network, rest, confirmation: None }, frames);
        }
        VenueKind::Cexio => {
            hear(Cexio { url, keys: Some(keys), pending: Arc::default(), ping_at: None }, frames);
        }
        _ => {}
    });
}

fn hear(mut dialect: impl Dialect, mut frames: impl Iterator<Item = String>) {
    let mut out = Out::default();
    _ = frames.try_for_each(|frame| dialect.hear(&frame, &mut out));
    let payloads = out.events.iter().map(|(_, payload)| payload);
    payloads.chain(&out.frames).for_each(|text| assert_json(text.as_bytes()));
}
