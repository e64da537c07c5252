//! Binance's REST API, for spot, USD-M and COIN-M.

mod answer;
mod clock;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::future::BoxFuture;
use reqwest::Method;
use serde::Deserialize;
use serde_json::value::RawValue;
use tokio::time::Instant;

use self::clock::Clock;
use super::{
    Exchange, Failure, Keys, keys,
    params::Params,
    table::{self, Level, Spec},
};
use crate::{
    config::feeds::{Network, VenueKind},
    core::Core,
    upstream::{
        breaker::Breaker,
        rest::{self, Limits, Pool, Rate, Request, Rest, Surcharge},
    },
};

pub const OUTSIDE_RECV_WINDOW: i32 = -1021;
pub const NO_SUCH_LISTEN_KEY: i32 = -1125;

const ORDERS_IN_10S: Option<&str> = Some("x-mbx-order-count-10s");
/// Spot's daily limit is left to the venue, since it falls as orders fill.
const SPOT_ORDERS: Limits = Limits {
    pool: "spot-orders",
    rates: &[Rate { limit: 100, seconds: 10, header: ORDERS_IN_10S }],
};
const FUTURES_ORDERS: Limits = Limits {
    pool: "futures-orders",
    rates: &[
        Rate { limit: 300, seconds: 10, header: ORDERS_IN_10S },
        Rate { limit: 1200, seconds: 60, header: Some("x-mbx-order-count-1m") },
    ],
};
const FUNDING: Limits =
    Limits { pool: "funding", rates: &[Rate { limit: 500, seconds: 300, header: None }] };

/// For the hub's own calls.
const PATIENCE: Duration = Duration::from_secs(10);

pub struct Binance {
    methods: &'static [Spec],
    is_futures: bool,
    public: Rest,
    private: Option<Private>,
    funding: Pool,
    pub clock: Clock,
    listen_key_closed: AtomicBool,
}

struct Private {
    rest: Rest,
    keys: Arc<Keys>,
    orders: Pool,
}

impl Binance {
    pub fn new(
        core: &Core,
        feed: &str,
        venue: VenueKind,
        network: &Network,
        keys: Option<Arc<Keys>>,
    ) -> Self {
        let (weight, orders) = match venue {
            VenueKind::BinanceSpot => (&rest::BINANCE_SPOT, &SPOT_ORDERS),
            _ => (&rest::BINANCE_FUTURES, &FUTURES_ORDERS),
        };
        let (base, methods) = (network.rest_site(), table::methods(venue));
        let public = core.rests.client(feed, network, weight);
        let private = keys.map(|keys| {
            let orders = core.rests.pool(orders, base, keys.key());
            Private { rest: public.for_account(), keys, orders }
        });
        // Only signed calls need the time, and failing market data must not keep it from them.
        let for_clock = private.as_ref().map_or(&public, |private| &private.rest).clone();
        Self {
            clock: Clock::new(for_clock, table::find(methods, "GetServerTime").request[1]),
            funding: core.rests.pool(&FUNDING, base, ""),
            methods,
            is_futures: venue != VenueKind::BinanceSpot,
            public,
            private,
            listen_key_closed: AtomicBool::new(false),
        }
    }

    /// The address's weight, which spot's WebSocket API draws on too.
    pub fn weight(&self) -> &Pool {
        self.public.weight()
    }

    /// Makes the account's listen key, or gets the one that it has.
    pub async fn create_listen_key(&self) -> Result<String, Failure> {
        listen_key_in(&self.own_call("CreateListenKey").await?)
            .ok_or_else(|| Failure::InDoubt("the venue's answer has no listen key".into()))
    }

    pub async fn renew_listen_key(&self) -> Result<(), Failure> {
        self.own_call("KeepAliveListenKey").await.map(drop)
    }

    /// Whether a client has ended the listen key, which the account stream shares, since the last look.
    pub fn take_listen_key_closed(&self) -> bool {
        self.listen_key_closed.swap(false, Relaxed)
    }

    async fn own_call(&self, name: &str) -> Result<Box<RawValue>, Failure> {
        let spec = table::find(self.methods, name);
        self.send(spec, &Params::default(), Instant::now() + PATIENCE).await
    }

    async fn send_once(
        &self,
        spec: &Spec,
        params: &Params,
        deadline: Instant,
    ) -> Result<Box<RawValue>, Failure> {
        let (mut request, mut signature) = (self.request(spec, params), String::new());
        let mut rest = &self.public;
        if let Some(&security) = spec.request.get(2) {
            let private = self.private.as_ref().ok_or_else(Failure::no_key)?;
            request.headers.insert("x-mbx-apikey", private.keys.header());
            if spec.level != Level::Market {
                rest = &private.rest;
            }
            if security == "signed" {
                let separator = if request.query.is_empty() { "" } else { "&" };
                request.query +=
                    &format!("{separator}timestamp={}", self.clock.now(deadline).await);
                signature = private.keys.sign(&request.query);
                request.query += &format!("&signature={}", rest::encode(&signature));
            }
        }
        request.timeout = deadline.saturating_duration_since(Instant::now());
        if request.timeout.is_zero() {
            return Err(Failure::NotSent("the call's time ran out in the hub".into()));
        }
        let wipe = |text: &str| keys::wipe(text, [&*signature, &rest::encode(&signature)]);
        let outcome = answer::read(rest.send(request).await, self.is_futures, wipe);
        if matches!(outcome, Err(Failure::Refused { code: OUTSIDE_RECV_WINDOW, .. })) {
            self.clock.distrust();
        }
        outcome
    }

    fn request(&self, spec: &Spec, params: &Params) -> Request {
        let pairs =
            params.iter().map(|(name, value)| format!("{name}={}", rest::encode(&value.text())));
        let (query, path) = (pairs.collect::<Vec<_>>().join("&"), spec.request[1]);
        let surcharge = match &self.private {
            Some(Private { orders, .. }) if spec.orders > 0 => Some(Surcharge {
                pool: orders.clone(),
                cost: spec.orders,
                is_cause: answer::is_about_orders,
            }),
            _ if path.starts_with("/fapi/v1/funding") => {
                Some(Surcharge { pool: self.funding.clone(), cost: 1, is_cause: |_| false })
            }
            _ => None,
        };
        // Market calls that weigh nothing have other limits, so they must not come without end.
        let least = u32::from(spec.level == Level::Market);
        Request {
            verb: Method::from_bytes(spec.request[0].as_bytes()).expect("a test sends each method"),
            share: spec.level.share(),
            surcharge,
            trusts_count: path != "/fapi/v2/ticker/price",
            ..Request::get(path, query, spec.weight.of(params).max(least))
        }
    }
}

impl Exchange for Binance {
    fn send<'a>(
        &'a self,
        spec: &'static Spec,
        params: &'a Params,
        deadline: Instant,
    ) -> BoxFuture<'a, Result<Box<RawValue>, Failure>> {
        Box::pin(async move {
            let result = match self.send_once(spec, params, deadline).await {
                Err(Failure::Refused { code: OUTSIDE_RECV_WINDOW, .. })
                    if spec.level == Level::Account =>
                {
                    self.send_once(spec, params, deadline).await
                }
                outcome => outcome,
            }?;
            match (spec.name, &self.private) {
                ("CloseListenKey", _) => self.listen_key_closed.store(true, Relaxed),
                ("CreateListenKey" | "KeepAliveListenKey", Some(Private { keys, .. })) => {
                    _ = listen_key_in(&result).map(|key| keys.remember(key));
                }
                _ => {}
            }
            Ok(result)
        })
    }

    fn market_breaker(&self) -> &Breaker {
        self.public.breaker()
    }
}

fn listen_key_in(answer: &RawValue) -> Option<String> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Created {
        listen_key: String,
    }
    serde_json::from_str::<Created>(answer.get()).ok().map(|created| created.listen_key)
}
