//! Bittrex's order and balance deltas, from its v1.1 hub over classic SignalR.

use std::{io::Read, sync::Arc};

use aws_lc_rs::hmac::HMAC_SHA512;
use base64::{Engine, engine::general_purpose::STANDARD};
use flate2::read::DeflateDecoder;
use serde_json::{Value, json, value::RawValue};
use tokio::time::Instant;
use url::Url;

use super::{
    Account, Keys,
    session::{Dialect, Out, read},
};
use crate::upstream::{
    rest::{self, Limits, Rate, Request, Rest},
    socket::MAX_FRAME_BYTES,
    supervisor::Failure,
};

const LIMITS: Limits =
    Limits { pool: "bittrex", rates: &[Rate { limit: 60, seconds: 60, header: None }] };
const HUB: &str = "c2";

struct Bittrex {
    keys: Arc<Keys>,
    rest: Rest,
    url: Url,
    /// The query that names the connection, until it has been started.
    unstarted: Option<String>,
}

impl Account<'_> {
    pub fn offer_bittrex(&self) -> anyhow::Result<()> {
        let mut base = self.network.rest_url.clone();
        base.set_path(self.network.rest_url.path().trim_end_matches("/signalr"));
        let rest =
            self.core.rests.client(self.feed, base, self.network.dial.proxy.clone(), &LIMITS);
        let url = self.url_or("/signalr");
        self.offer(&["order", "balance"], |keys| Bittrex { keys, rest, url, unstarted: None })
            .map(drop)
    }
}

impl Bittrex {
    async fn get(&self, step: &str, query: String) -> Result<Value, Failure> {
        let cannot = |cause: String| Failure::new(format!("cannot {step}: {cause}"));
        let answer = self.rest.send(Request::get(&format!("/signalr/{step}"), query, 1)).await;
        let answer = answer.map_err(|error| cannot(error.to_string()))?;
        (serde_json::from_slice(&answer.body).ok().filter(|_| answer.status == 200))
            .ok_or_else(|| cannot(format!("the venue answered {}", answer.status)))
    }
}

impl Dialect for Bittrex {
    async fn begin(&mut self, _: &mut Out) -> Result<Url, Failure> {
        let hubs = rest::encode(&json!([{ "name": HUB }]).to_string());
        let query = format!("clientProtocol=1.5&connectionData={hubs}");
        let negotiated = self.get("negotiate", query.clone()).await?;
        let token = rest::encode(negotiated["ConnectionToken"].as_str().unwrap_or_default());
        let query = format!("{query}&transport=webSockets&connectionToken={token}");
        let mut url = self.url.clone();
        url.set_path(&format!("{}/connect", self.url.path().trim_end_matches('/')));
        url.set_query(Some(&query));
        self.unstarted = Some(query);
        Ok(url)
    }

    fn hear(&mut self, frame: &str, out: &mut Out) -> Result<(), Failure> {
        let frame: Value = read(frame)?;
        for push in frame["M"].as_array().into_iter().flatten() {
            let event = match push["M"].as_str() {
                Some("uO") => "order",
                Some("uB") => "balance",
                _ => continue,
            };
            let payload = push["A"][0].as_str().and_then(unpack);
            let payload =
                payload.ok_or_else(|| Failure::new("the venue sent an unreadable delta"))?;
            out.events.push((event.into(), payload));
        }
        match (frame["I"].as_str(), &frame["R"]) {
            (Some("0"), Value::String(challenge)) => {
                let signature = self.keys.remember(self.keys.hmac(HMAC_SHA512, challenge));
                out.frames.push(call(1, "Authenticate", &[self.keys.key(), &signature]));
            }
            (Some("1"), Value::Bool(true)) => out.is_logged_in = true,
            (Some(_), _) => {
                let cause = frame["E"].as_str().unwrap_or("no reason given");
                return Err(Failure::new(format!("the login was refused: {cause:?}")));
            }
            (None, _) => {}
        }
        Ok(())
    }

    async fn tick(&mut self, _: Instant, out: &mut Out) -> Result<(), Failure> {
        if let Some(query) = self.unstarted.take() {
            self.get("start", query).await?;
            out.frames.push(call(0, "GetAuthContext", &[self.keys.key()]));
        }
        Ok(())
    }
}

fn call(id: u8, method: &str, arguments: &[&str]) -> String {
    json!({ "H": HUB, "M": method, "A": arguments, "I": id }).to_string()
}

/// Base64 of raw DEFLATE of JSON.
fn unpack(packed: &str) -> Option<String> {
    let (deflated, mut text) = (STANDARD.decode(packed).ok()?, String::new());
    DeflateDecoder::new(&deflated[..])
        .take(MAX_FRAME_BYTES as u64)
        .read_to_string(&mut text)
        .ok()?;
    serde_json::from_str::<&RawValue>(&text).is_ok().then_some(text)
}
