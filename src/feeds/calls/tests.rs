use std::{fmt::Write, fs, path::Path};

use aws_lc_rs::hmac::HMAC_SHA512;

use super::*;
use crate::config::feeds::Credentials;

const SPOT_SECRET: &str = "NhqPtmdSJYdKjVHjA7PZj4Mge3R5YNiP1e3UZjInClVN65XAbvqqM6A7H5fATj0j";
const EXAMPLE_KEY: &str = "vmPUZE6mv9SD5VNHk4HlWFsOr6aKE2zvsw0MuIgwCIPy6utIco14y7Ju91duEh8A";

fn keys_with(secret: &str) -> anyhow::Result<Keys> {
    Keys::new(&Credentials { key: EXAMPLE_KEY.into(), secret: secret.into() })
}

fn read(venue: VenueKind, name: &str, json: &str) -> Result<(Params, u32), String> {
    let (methods, json) = (table::methods(venue), RawValue::from_string(json.into()).unwrap());
    let spec = table::find(methods, name);
    let params = Params::read(&json, spec, methods)?;
    let weight = spec.weight.of(&params);
    Ok((params, weight))
}

/// The keys are the dummies of the venues' own examples.
#[test]
fn the_published_signatures_come_out() {
    let order = "side=BUY&type=LIMIT&timeInForce=GTC&quantity=1&price=0.1&recvWindow=5000&timestamp=1499827319559";
    let wide = "１２３４５６";
    for (secret, payload, signature) in [
        (
            SPOT_SECRET,
            format!("symbol=LTCBTC&{order}"),
            "c8db56825ae71d6d79447849e617115f4a920fa2acdcab2b053c4b2838bd6b71",
        ),
        (
            SPOT_SECRET,
            format!("symbol={}&{order}", rest::encode(wide)),
            "e1353ec6b14d888f1164ae9af8228a3dbd508bc82eb867db8ab6046442f33ef3",
        ),
        (
            "2b5eb11e18796d12d88f13dc27dbbd02c2cc51ff7059765ed9821957d82bb4d9",
            "symbol=BTCUSDT&side=BUY&type=LIMIT&quantity=1&price=9000&timeInForce=GTC&recvWindow=5000&timestamp=1591702613943".into(),
            "3c661234138461fcc7a7d8746c6558c9842d4e10870d2ecbedf7777cad694af9",
        ),
        (
            SPOT_SECRET,
            format!("apiKey={EXAMPLE_KEY}&price=52000.00&quantity=0.01000000&recvWindow=100&side=SELL&symbol=BTCUSDT&timeInForce=GTC&timestamp=1645423376532&type=LIMIT"),
            "aa1b5712c094bc4e57c05a1a5c1fd8d88dcd628338ea863fec7b88e59fe2db24",
        ),
        (
            SPOT_SECRET,
            format!("apiKey={EXAMPLE_KEY}&price=0.10000000&quantity=1.00000000&recvWindow=5000&side=BUY&symbol={wide}&timeInForce=GTC&timestamp=1645423376532&type=LIMIT"),
            "b33892ae8e687c939f4468c6268ddd4c40ac1af18ad19a064864c47bae0752cd",
        ),
        (
            "1IuUeW4IEWatK87zBTENHj1T17s",
            "14480345331WZbtMTbMbo2NsW12vOz9IuPM".into(),
            "7d581adb01ad22f1ed38e1159a7f08ac5d83906ae1a42fe17e7d977786fe9694",
        ),
    ] {
        assert_eq!(keys_with(secret).unwrap().sign(&payload), signature, "{payload}");
    }
    let bittrex = keys_with("secret").unwrap();
    let signature = bittrex.hmac(HMAC_SHA512, "1592524115500e758c9d0-7603-4c8d-9ad3-3ce0141c576b");
    assert!(signature.starts_with("bfbd9822") && signature.ends_with("6688c973"));
}

/// The key is that of RFC 8032's first test; the signature is OpenSSL's.
#[test]
fn a_key_in_pem_signs_or_is_refused_without_being_quoted() {
    let pem = |body| format!("-----BEGIN PRIVATE KEY-----\n{body}\n-----END PRIVATE KEY-----\n");
    let keys = keys_with(&pem("MC4CAQAwBQYDK2VwBCIEIJ1hsZ3v/VpguoRK9JLsLMREScVpezJpGXA7rAMcrn9g"));
    assert_eq!(
        keys.unwrap().sign("symbol=BTCUSDT&side=SELL&type=LIMIT&timeInForce=GTC&quantity=1&price=0.2&timestamp=1668481559918&recvWindow=5000"),
        "XtZirsmmi0noRzUfkqktvkVfxpkq/WtbLg2UOL3QGYdUBZVlqOBEMuEVw8zioY93N54NcKj9UuAXQEa9zgTDBg=="
    );
    for body in ["MC4CAQAw", "MC4C!"] {
        let error = format!("{:#}", keys_with(&pem(body)).err().unwrap());
        assert!(error.starts_with("`api_secret`: expected") && !error.contains("MC4C"), "{error}");
    }
}

#[test]
fn weights_follow_the_parameters() {
    let (spot, usdm) = (VenueKind::BinanceSpot, VenueKind::BinanceUsdm);
    let symbols = |count| serde_json::json!({ "symbols": vec!["A"; count] }).to_string();
    for (venue, name, json, weight) in [
        (spot, "GetOrderBook", r#"{"symbol":"A"}"#, 5),
        (spot, "GetOrderBook", r#"{"symbol":"A","limit":"101"}"#, 25),
        (spot, "GetOrderBook", r#"{"symbol":"A","limit":-1}"#, 250),
        (spot, "Get24hrTicker", r#"{"symbol":"A"}"#, 2),
        (spot, "Get24hrTicker", &symbols(21), 40),
        (spot, "Get24hrTicker", "null", 80),
        (spot, "GetRollingWindowTicker", &symbols(3), 12),
        (spot, "GetRollingWindowTicker", &symbols(99), 200),
        (spot, "GetRollingWindowTicker", r#"{"symbols":"0"}"#, 200),
        (spot, "GetOpenOrders", r#"{"symbol":"A"}"#, 6),
        (spot, "GetOpenOrders", r#"{"symbol":null}"#, 80),
        (usdm, "GetKLines", r#"{"symbol":"A","interval":"1m","limit":100}"#, 2),
        (usdm, "GetKLines", r#"{"symbol":"A","interval":"1m"}"#, 5),
    ] {
        assert_eq!(read(venue, name, json).unwrap().1, weight, "{name} {json}");
    }
}

#[test]
fn mistakes_in_params_are_named() {
    let long = format!(r#"{{"symbol":"{}"}}"#, "A".repeat(9000));
    for (name, json, cause) in [
        ("CancelOrder", r#"{"symbol":"A"}"#, "needs `orderId` or `origClientOrderId`"),
        ("GetOrderBook", r#"{"symbol":null}"#, "needs `symbol`"),
        ("GetOrderBook", r#"{"symbol":"A","symbol":"B"}"#, "`symbol` is given twice"),
        ("GetOrderBook", r#"{"symbol":""}"#, "`symbol` is empty"),
        ("GetOrderBook", r#"{"symbol":["A"]}"#, "takes a string"),
        ("GetOrderBook", r#"{"symbol":"\ud800"}"#, "is not Unicode"),
        ("GetOrderBook", r#"["A"]"#, "expected an object"),
        ("GetOrderBook", &long, "longer than 8192 bytes"),
        ("GetOpenOrders", r#"{"timestamp":1}"#, r#"no parameter "timestamp""#),
        ("CancelBatchOrders", r#"{"symbol":"A","orderIdList":[[1]]}"#, "takes a string"),
        ("NewBatchOrders", r#"{"batchOrders":[{},{},{},{},{},{}]}"#, "takes 1 to 5 objects"),
        ("NewBatchOrders", r#"{"batchOrders":[{"reduceonly":true}]}"#, "index 0: NewOrder has no"),
    ] {
        let error = read(VenueKind::BinanceUsdm, name, json).err().unwrap();
        assert!(error.contains(cause), "{name}: {error}");
    }
}

/// `UPDATE_DOCS=1 cargo test --lib reference` writes the page.
#[test]
fn the_reference_is_the_tables() {
    let mut page = "# Exchange methods\n\nGenerated from the tables in `src/feeds/calls/tables` by \
        `UPDATE_DOCS=1 cargo test --lib reference`. [Exchange calls](exchange-calls.md) has the rules.\n\
        The weight is the most that a call can cost.\n"
        .to_owned();
    for (venue, kind) in [
        (VenueKind::BinanceSpot, "binance-spot"),
        (VenueKind::BinanceUsdm, "binance-usdm"),
        (VenueKind::BinanceCoinm, "binance-coinm"),
        (VenueKind::Cexio, "cexio"),
        (VenueKind::CexioLegacy, "cexio-legacy"),
    ] {
        _ = writeln!(
            page,
            "\n## {kind}\n\n| Method | Level | Request | Weight | Required | Optional |"
        );
        _ = writeln!(page, "|{}", " --- |".repeat(6));
        for spec in table::methods(venue) {
            let required: Vec<_> = spec.required.iter().map(|group| group.join(" or ")).collect();
            let optional: Vec<_> = spec.optional().map(|param| param.name).collect();
            let (required, optional) = (required.join(", "), optional.join(", "));
            let (name, request, weight) = (spec.name, spec.target(), spec.weight.most);
            let level = format!("{:?}", spec.level).to_lowercase();
            _ = writeln!(
                page,
                "| `{name}` | {level} | `{request}` | {weight} | {required} | {optional} |"
            );
        }
    }
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/exchange-methods.md");
    if std::env::var_os("UPDATE_DOCS").is_some() {
        fs::write(&path, &page).unwrap();
    }
    assert!(fs::read_to_string(path).unwrap() == page, "the reference is out of date");
}
