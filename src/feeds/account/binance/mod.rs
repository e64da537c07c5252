//! Binance's user data: by its WebSocket API for spot, and by a listen key for futures.

use std::{sync::Arc, time::Duration};

use serde::Deserialize;
use serde_json::{json, value::RawValue};
use tokio::time::Instant;
use url::Url;

use super::{
    Account, Keys,
    session::{Dialect, Out, read},
};
use crate::{
    clock,
    config::feeds::VenueKind,
    feeds::{
        calls::{
            self,
            binance::{Binance, NO_SUCH_LISTEN_KEY, OUTSIDE_RECV_WINDOW},
        },
        venue::{at_path, root_of},
        venues::binance::ENDPOINTS,
    },
    upstream::{
        rest,
        supervisor::{Failure, LONGEST_WAIT, Retry},
    },
};

const SPOT_EVENTS: &[&str] = &[
    "executionReport",
    "listStatus",
    "outboundAccountPosition",
    "balanceUpdate",
    "externalLockUpdate",
];
const FUTURES_EVENTS: &[&str] = &[
    "ORDER_TRADE_UPDATE",
    "ACCOUNT_UPDATE",
    "ALGO_UPDATE",
    "TRADE_LITE",
    "MARGIN_CALL",
    "ACCOUNT_CONFIG_UPDATE",
    "STRATEGY_UPDATE",
    "GRID_UPDATE",
    "CONDITIONAL_ORDER_TRIGGER_REJECT",
];
/// Stands for the key in an `account_url`.
const PLACEHOLDER: &str = "LISTEN_KEY";
/// Connecting to spot's WebSocket API, and subscribing.
const LOGIN_WEIGHT: u32 = 2 + 2;
/// How much of the weight may be in use after that, in percent: as for an account call.
const LOGIN_SHARE: u32 = 95;
const MINUTE: Duration = Duration::from_secs(60);
/// Half of a key's life, which leaves time to try again.
const RENEW_EVERY: Duration = Duration::from_mins(30);

pub(super) struct Spot {
    pub binance: Arc<Binance>,
    pub keys: Arc<Keys>,
    pub url: Url,
}

struct Futures {
    binance: Arc<Binance>,
    template: Url,
    renew_at: Instant,
}

#[derive(Deserialize)]
struct Named {
    e: String,
}

impl Account<'_> {
    pub fn offer_binance(&mut self, binance: &Arc<Binance>) -> anyhow::Result<()> {
        let (binance, configured) = (binance.clone(), self.network.account_url.clone());
        let url = configured.map_or_else(|| usual_url(self.venue, &self.network.url), Ok)?;
        if self.venue == VenueKind::BinanceSpot {
            return self.offer(SPOT_EVENTS, |keys| Spot { binance, keys, url }).map(drop);
        }
        anyhow::ensure!(
            url.as_str().contains(PLACEHOLDER),
            "`account_url` needs {PLACEHOLDER} where the listen key goes"
        );
        let futures = Futures { binance, template: url, renew_at: Instant::now() };
        self.offer(FUTURES_EVENTS, |_| futures).map(drop)
    }
}

impl Dialect for Spot {
    fn server(&self) -> &Url {
        &self.url
    }

    async fn begin(&mut self, out: &mut Out) -> Result<Url, Failure> {
        self.binance.weight().charge(LOGIN_WEIGHT, LOGIN_SHARE).map_err(|error| Failure {
            retry: Retry::NotBefore(error.retry_in().unwrap_or_default()),
            ..Failure::new("the venue's rate limit is reached, so nothing was sent")
        })?;
        let (key, timestamp) =
            (self.keys.key(), self.binance.clock.now(Instant::now() + MINUTE).await);
        let signature =
            self.keys.remember(self.keys.sign(&format!("apiKey={key}&timestamp={timestamp}")));
        let params = json!({ "apiKey": key, "timestamp": timestamp, "signature": signature });
        let method = "userDataStream.subscribe.signature";
        out.frames.push(json!({ "id": "1", "method": method, "params": params }).to_string());
        Ok(self.url.clone())
    }

    fn hear(&mut self, frame: &str, out: &mut Out) -> Result<(), Failure> {
        #[derive(Deserialize)]
        struct Frame<'a> {
            #[serde(borrow)]
            event: Option<&'a RawValue>,
            status: Option<u16>,
            #[serde(default)]
            error: serde_json::Value,
        }
        match read(frame)? {
            Frame { event: Some(event), .. } => return hear_event(event.get(), out),
            Frame { status: Some(200), .. } => out.is_logged_in = true,
            Frame { status: Some(status), error, .. } => {
                if error["code"] == OUTSIDE_RECV_WINDOW {
                    self.binance.clock.distrust();
                }
                let retry = match status {
                    429 => Retry::Limited(pause_in(&error["data"]).unwrap_or(MINUTE)),
                    418 => Retry::Limited(pause_in(&error["data"]).unwrap_or(2 * MINUTE)),
                    _ => Retry::BackingOff,
                };
                let reason =
                    format!("the login was refused: {} (code {})", error["msg"], error["code"]);
                return Err(Failure { retry, ..Failure::new(reason) });
            }
            _ => {}
        }
        Ok(())
    }

    fn limited(&self, pause: Duration) {
        self.binance.weight().pause(pause);
    }
}

impl Dialect for Futures {
    fn server(&self) -> &Url {
        &self.template
    }

    async fn begin(&mut self, out: &mut Out) -> Result<Url, Failure> {
        self.binance.take_listen_key_closed();
        let key = self.binance.create_listen_key().await;
        let key = key.map_err(|cause| Failure::new(format!("cannot get a listen key: {cause}")))?;
        self.renew_at = Instant::now() + RENEW_EVERY;
        out.is_logged_in = true;
        let url = self.template.as_str().replace(PLACEHOLDER, &rest::encode(&key));
        url.parse().map_err(|_| Failure::new("the listen key does not fit in a URL"))
    }

    fn hear(&mut self, frame: &str, out: &mut Out) -> Result<(), Failure> {
        hear_event(frame, out)
    }

    async fn tick(&mut self, now: Instant, out: &mut Out) -> Result<(), Failure> {
        if self.binance.take_listen_key_closed() {
            return Err(at_once("a client has closed the listen key"));
        } else if now < self.renew_at {
            return Ok(());
        }
        match self.binance.renew_listen_key().await {
            Ok(()) => self.renew_at = now + RENEW_EVERY,
            Err(calls::Failure::Refused { code: NO_SUCH_LISTEN_KEY, .. }) => {
                return Err(at_once("the listen key has expired"));
            }
            // If the key runs out meanwhile, the next try finds that out.
            Err(cause) => {
                self.renew_at = now + MINUTE;
                out.complaint = Some(format!("cannot renew the listen key, for now: {cause}"));
            }
        }
        Ok(())
    }
}

fn hear_event(event: &str, out: &mut Out) -> Result<(), Failure> {
    let Named { e: name } = read(event)?;
    match name.as_str() {
        // Not published, since it holds the key.
        "listenKeyExpired" => return Err(at_once("the listen key has expired")),
        "eventStreamTerminated" => return Err(at_once("the venue has ended the stream")),
        "serverShutdown" => return Err(at_once("the venue's server is shutting down")),
        _ => out.events.push((name, event.to_owned())),
    }
    Ok(())
}

/// `retryAfter` is a time on the venue's clock.
fn pause_in(data: &serde_json::Value) -> Option<Duration> {
    let now = data["serverTime"].as_u64().unwrap_or_else(clock::unix_millis);
    let millis = data["retryAfter"].as_u64()?.checked_sub(now)?;
    Some(Duration::from_millis(millis).min(LONGEST_WAIT))
}

fn at_once(reason: &str) -> Failure {
    Failure { retry: Retry::AtOnce, ..Failure::new(reason) }
}

/// Found from the market streams' base, so that a feed that is pointed elsewhere never sends its
/// keys to the live venue.
fn usual_url(venue: VenueKind, base: &Url) -> Result<Url, url::ParseError> {
    let root = root_of(base, ENDPOINTS);
    Ok(match (venue, root.host_str().unwrap_or_default()) {
        (VenueKind::BinanceUsdm, _) => {
            let (mut url, events) = (at_path(&root, "/private/ws"), FUTURES_EVENTS.join("/"));
            let own = root.query().map(|query| format!("{query}&")).unwrap_or_default();
            url.set_query(Some(&format!(
                "{own}listenKey={PLACEHOLDER}&events={events}/listenKeyExpired"
            )));
            url
        }
        (VenueKind::BinanceCoinm, _) => at_path(&root, &format!("/ws/{PLACEHOLDER}")),
        (
            _,
            host @ ("stream.binance.com"
            | "stream.testnet.binance.vision"
            | "demo-stream.binance.com"),
        ) => format!("wss://{}/ws-api/v3", host.replace("stream", "ws-api")).parse()?,
        _ => at_path(&root, "/ws-api/v3"),
    })
}

#[cfg(test)]
mod tests;
