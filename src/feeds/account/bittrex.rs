//! Bittrex's order and balance deltas, from its v1.1 hub over classic SignalR.

use std::sync::Arc;

use aws_lc_rs::hmac::HMAC_SHA512;
use bytes::Bytes;
use serde_json::{Value, json, value::RawValue};
use tokio::time::Instant;
use url::Url;

use super::{
    Account, Keys,
    session::{Dialect, Out, read},
};
use crate::{
    config::feeds::Network,
    feeds::{venue::Venue, venues},
    upstream::{
        packed,
        rest::{Request, Rest},
        socket::MAX_FRAME_BYTES,
        supervisor::Failure,
    },
};

pub(super) struct Bittrex {
    pub keys: Arc<Keys>,
    /// The way to connect is that of its market data.
    pub venue: &'static dyn Venue,
    pub network: Network,
    pub rest: Rest,
    /// What is still to be asked once the socket is open.
    pub confirmation: Option<Request>,
}

impl Account<'_> {
    pub fn offer_bittrex(&mut self) -> anyhow::Result<()> {
        let (venue, mut network) = (venues::of(self.venue), self.network.clone());
        network.url = network.account_url.take().unwrap_or(network.url);
        let rest = self.core.rests.client(self.feed, &network, venue.rules().rest);
        let dialect = |keys| Bittrex { keys, venue, network, rest, confirmation: None };
        self.offer(&["order", "balance"], dialect).map(drop)
    }
}

impl Bittrex {
    async fn ask(&self, request: Request) -> Result<Bytes, Failure> {
        let cause = match self.rest.send(request).await {
            Ok(answer) if answer.status == 200 => return Ok(answer.body),
            Ok(answer) => format!("the venue answered {}", answer.status),
            Err(error) => error.to_string(),
        };
        Err(Failure::new(format!("cannot set up the connection: {cause}")))
    }
}

impl Dialect for Bittrex {
    fn server(&self) -> &Url {
        &self.network.url
    }

    async fn begin(&mut self, _: &mut Out) -> Result<Url, Failure> {
        let negotiated = self.ask(self.venue.negotiation().expect("SignalR negotiates")).await?;
        self.confirmation = self.venue.confirmation(&negotiated);
        Ok(self.venue.address(&self.network, "", &negotiated))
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
        if let Some(request) = self.confirmation.take() {
            self.ask(request).await?;
            out.frames.push(call(0, "GetAuthContext", &[self.keys.key()]));
        }
        Ok(())
    }
}

fn call(id: u8, method: &str, arguments: &[&str]) -> String {
    json!({ "H": "c2", "M": method, "A": arguments, "I": id }).to_string()
}

fn unpack(json: &str) -> Option<String> {
    let text = String::from_utf8(packed::unpack(json, MAX_FRAME_BYTES).ok()?).ok()?;
    serde_json::from_str::<&RawValue>(&text).is_ok().then_some(text)
}
