use axum::{
    Router,
    http::{Method, StatusCode},
};
use parking_lot::Mutex;

use super::*;
use crate::{
    config::{
        Config,
        feeds::{FeedConfig, Origin},
    },
    core::Core,
};

#[test]
fn the_private_address_follows_the_public_one() {
    let (spot, coinm) = (VenueKind::BinanceSpot, VenueKind::BinanceCoinm);
    for (venue, base, expected) in [
        (spot, "stream.binance.com:9443", "ws-api.binance.com/ws-api/v3"),
        (spot, "stream.testnet.binance.vision/ws", "ws-api.testnet.binance.vision/ws-api/v3"),
        (spot, "demo-stream.binance.com:9443", "demo-ws-api.binance.com/ws-api/v3"),
        (spot, "relay.example:81/binance/stream", "relay.example:81/binance/ws-api/v3"),
        (coinm, "dstream.binance.com", "dstream.binance.com/ws/LISTEN_KEY"),
        (spot, "relay.example/stream?token=a", "relay.example/ws-api/v3?token=a"),
        (coinm, "relay.example/ws?token=a", "relay.example/ws/LISTEN_KEY?token=a"),
    ] {
        let url = usual_url(venue, &format!("wss://{base}").parse().unwrap()).unwrap();
        assert_eq!(url.as_str(), format!("wss://{expected}"));
    }
    let base = "wss://relay.example/market/stream?token=a".parse().unwrap();
    let url = usual_url(VenueKind::BinanceUsdm, &base).unwrap();
    let start = "wss://relay.example/private/ws?token=a&listenKey=LISTEN_KEY&events=ORDER_";
    assert!(url.as_str().starts_with(start), "{url}");
}

#[tokio::test]
async fn a_listen_key_is_renewed_in_time_and_replaced_once_it_is_gone() {
    _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    let verbs = Arc::new(Mutex::new(Vec::new()));
    let heard = verbs.clone();
    let venue = Router::new().fallback(move |verb: Method| async move {
        heard.lock().push(verb);
        match heard.lock().len() {
            1 => (StatusCode::OK, r#"{"listenKey":"a-made-up-listen-key"}"#),
            2 => (StatusCode::OK, "{}"),
            3 => (StatusCode::SERVICE_UNAVAILABLE, ""),
            _ => (StatusCode::BAD_REQUEST, r#"{"code":-1125,"msg":"no such key"}"#),
        }
    });
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(axum::serve(listener, venue).into_future());

    let feed = format!(
        "name = 'f'\nkind = 'binance-coinm'\napi_key = 'k'\napi_secret = 's'
        url = 'ws://{address}'\nrest_url = 'http://{address}'"
    );
    let Origin::Live(kind, network) = toml::from_str::<FeedConfig>(&feed).unwrap().origin else {
        panic!("the feed is live");
    };
    let (core, keys) = (Core::new(Config::default()).unwrap(), calls::keys(&network).unwrap());
    let mut futures = Futures {
        binance: Arc::new(Binance::new(&core, "f", kind, &network, keys.map(Arc::new))),
        template: usual_url(kind, &network.url).unwrap(),
        renew_at: Instant::now(),
    };
    let mut out = Out::default();
    assert_eq!(futures.begin(&mut out).await.unwrap().path(), "/ws/a-made-up-listen-key");

    let begun = Instant::now();
    for (minutes, requests) in [(29, 1), (30, 2), (59, 2), (60, 3), (60, 3)] {
        futures.tick(begun + MINUTE * minutes, &mut out).await.unwrap();
        assert_eq!(verbs.lock().len(), requests, "after {minutes} minutes");
    }
    assert!(out.complaint.take().unwrap().contains("503"));
    let failure = futures.tick(begun + MINUTE * 61, &mut out).await.unwrap_err();
    assert_eq!(failure, at_once("the listen key has expired"));
    assert_eq!(*verbs.lock(), [Method::POST, Method::PUT, Method::PUT, Method::PUT]);
}
