//! A venue's REST API, behind its rate budget and a breaker. Nothing here waits or retries.

mod budget;
mod http;

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use parking_lot::Mutex;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{
    Method,
    header::{HeaderMap, RETRY_AFTER},
};
use url::Url;

use self::budget::Budget;
pub use self::{
    budget::{Limits, Rate},
    http::Http,
};
use super::{
    breaker::{Breaker, Breakers, Fault, Open, now, seconds},
    supervisor::LONGEST_WAIT,
};
use crate::config::feeds::{NO_REST_URL, Network};

pub const BINANCE_SPOT: Limits =
    Limits { pool: "binance-spot", rates: &[Rate { limit: 6000, seconds: 60, header: WEIGHT }] };
/// USD-M and COIN-M together.
pub const BINANCE_FUTURES: Limits =
    Limits { pool: "binance-futures", rates: &[Rate { limit: 2400, seconds: 60, header: WEIGHT }] };
/// Calls and subscriptions together. Of the venue's 100 points, three sockets' pings take 36.
pub const CEXIO: Limits =
    Limits { pool: "cexio", rates: &[Rate { limit: 60, seconds: 60, header: None }] };
/// Of the venue's 600 requests, the rest is for logins and pongs.
pub const CEXIO_LEGACY: Limits =
    Limits { pool: "cexio-legacy", rates: &[Rate { limit: 500, seconds: 600, header: None }] };

/// How much of a budget the hub's own requests may fill, in percent.
const OWN_SHARE: u32 = 90;
const WEIGHT: Option<&str> = Some("x-mbx-used-weight-1m");
const TIMEOUT: Duration = Duration::from_secs(10);

/// Makes the feeds' clients, so that those of one venue share its budget.
#[derive(Clone)]
pub struct Rests {
    breakers: Arc<Breakers>,
    pools: Arc<Mutex<HashMap<String, Pool>>>,
}

#[derive(Clone)]
pub struct Rest {
    feed: Arc<str>,
    /// `None` if the feed has no REST base.
    http: Option<Arc<Http>>,
    weight: Pool,
    breaker: Breaker,
    rests: Rests,
}

/// A budget that is shared.
#[derive(Clone)]
pub struct Pool(Arc<Mutex<Budget>>);

pub struct Request {
    pub verb: Method,
    pub path: String,
    /// Already encoded, and sent as it is.
    pub query: String,
    pub headers: HeaderMap,
    pub weight: u32,
    /// How much of the budget may be in use after it, in percent. The rest is for what matters more.
    pub share: u32,
    pub surcharge: Option<Surcharge>,
    /// False where the venue's count in the answer is known to be wrong.
    pub trusts_count: bool,
    pub timeout: Duration,
}

/// A cost in a second pool, such as an account's orders.
pub struct Surcharge {
    pub pool: Pool,
    pub cost: u32,
    /// Tells from the body of a 429 that it is about this pool alone.
    pub is_cause: fn(&[u8]) -> bool,
}

#[derive(Debug, Clone)]
pub struct Response {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

/// The text holds nothing of the URL.
#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    #[error("the venue's rate limit is reached, so nothing was sent; try again in {} s", seconds(*.0))]
    OverBudget(Duration),
    #[error("the venue answered {}, its rate limit; try again in {} s", .0.status, seconds(*.1))]
    Limited(Box<Response>, Duration),
    #[error(transparent)]
    Open(#[from] Open),
    /// Only after [`Fault::Connect`] is it certain that the venue has not acted.
    #[error("{1}")]
    Failed(Fault, String),
}

impl Rests {
    pub fn new(breakers: Arc<Breakers>) -> Self {
        Self { breakers, pools: Arc::default() }
    }

    pub fn client(&self, feed: &str, network: &Network, limits: &'static Limits) -> Rest {
        let http = |base| Arc::new(Http::new(base, network.dial.proxy.clone()));
        Rest {
            feed: feed.into(),
            weight: self.pool(limits, network.rest_site(), ""),
            breaker: self.breakers.get(&format!("feed.{feed}.rest")),
            http: network.rest_url.clone().map(http),
            rests: self.clone(),
        }
    }

    /// Shared by all who name the same limits, venue and `owner`, such as an account.
    pub fn pool(&self, limits: &'static Limits, base: &Url, owner: &str) -> Pool {
        let site = match base.domain() {
            // Binance's live hosts count together; its test hosts, apart.
            Some(host) if host.ends_with(".binance.com") && !host.starts_with("demo-") => "live",
            _ => base.authority(),
        };
        let new = || Pool(Arc::new(Mutex::new(Budget::new(limits))));
        self.pools
            .lock()
            .entry(format!("{} {site} {owner}", limits.pool))
            .or_insert_with(new)
            .clone()
    }
}

impl Rest {
    /// The same budget behind a circuit of its own, so that failing market data stops no order.
    pub fn for_account(&self) -> Self {
        let breaker = self.rests.breakers.get(&format!("feed.{}.private", self.feed));
        Self { breaker, ..self.clone() }
    }

    pub fn breaker(&self) -> &Breaker {
        &self.breaker
    }

    pub fn weight(&self) -> &Pool {
        &self.weight
    }

    /// Any status is a response, except the rate limit's 429 and 418.
    pub async fn send(&self, request: Request) -> Result<Response, Error> {
        let nowhere = || Error::Failed(Fault::Connect, NO_REST_URL.into());
        let http = self.http.as_ref().ok_or_else(nowhere)?;
        let (permit, sent) = (self.breaker.permit()?, now());
        let mut costs = vec![(&self.weight, request.weight)];
        costs.extend(request.surcharge.iter().map(|extra| (&extra.pool, extra.cost)));
        charge(&costs, request.share, sent)?;
        match http.send(&request).await {
            Ok(response) => {
                permit.answered(response.status);
                self.heed(&request, response, sent)
            }
            Err((fault, cause)) => {
                permit.failed(fault);
                Err(Error::Failed(fault, cause))
            }
        }
    }

    fn heed(
        &self,
        request: &Request,
        response: Response,
        sent: Instant,
    ) -> Result<Response, Error> {
        let (now, surcharge) = (now(), request.surcharge.as_ref());
        let counted = request.trusts_count.then_some(&self.weight);
        for pool in counted.into_iter().chain(surcharge.map(|extra| &extra.pool)) {
            pool.0.lock().observe(&response.headers, sent, now);
        }
        let (pool, usual_seconds) = match (response.status, surcharge) {
            (429, Some(extra)) if (extra.is_cause)(&response.body) => (&extra.pool, 10),
            (429, _) => (&self.weight, 60),
            (418, _) => (&self.weight, 120),
            _ => return Ok(response),
        };
        let pause = retry_after(&response.headers).unwrap_or(Duration::from_secs(usual_seconds));
        let pause = pause.max(Duration::from_secs(1));
        pool.0.lock().pause(now + pause);
        let (feed, status) = (&*self.feed, response.status);
        tracing::warn!(feed, status, seconds = pause.as_secs(), "pausing at a venue's rate limit");
        Err(Error::Limited(Box::new(response), pause))
    }
}

impl Pool {
    /// For a request that does not go over HTTP.
    pub fn charge(&self, cost: u32, share: u32) -> Result<(), Error> {
        charge(&[(self, cost)], share, now())
    }

    /// For a rate limit that was met on a socket.
    pub fn pause(&self, pause: Duration) {
        self.0.lock().pause(now() + pause);
    }

    /// How long until there is room for a request of the hub's own that can wait, if there is none now.
    pub fn wait(&self) -> Option<Duration> {
        self.0.lock().wait(1, OWN_SHARE, now())
    }

    /// Counts a request that has waited its turn.
    pub fn spend(&self) {
        self.0.lock().spend(1, now());
    }
}

impl Request {
    /// A public request of the hub's own, such as a book's snapshot.
    pub fn get(path: &str, query: String, weight: u32) -> Self {
        Self {
            verb: Method::GET,
            path: path.into(),
            query,
            headers: HeaderMap::new(),
            weight,
            share: OWN_SHARE,
            surcharge: None,
            trusts_count: true,
            timeout: TIMEOUT,
        }
    }
}

impl Error {
    /// How long it is pointless to ask again.
    pub fn retry_in(&self) -> Option<Duration> {
        match self {
            Self::OverBudget(wait) | Self::Limited(_, wait) => Some(*wait),
            Self::Open(open) => Some(open.retry_in),
            Self::Failed(..) => None,
        }
    }
}

/// The wait that a server asks for, within reason.
pub fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let seconds = headers.get(RETRY_AFTER)?.to_str().ok()?.parse().ok()?;
    Some(Duration::from_secs(seconds).min(LONGEST_WAIT))
}

/// One value of a query, with every byte but RFC 3986's unreserved ones percent-encoded.
pub fn encode(text: &str) -> String {
    const RESERVED: &AsciiSet =
        &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
    utf8_percent_encode(text, RESERVED).to_string()
}

/// Takes all of the costs or none. A venue's weight always comes first, which orders the locks.
fn charge(costs: &[(&Pool, u32)], share: u32, now: Instant) -> Result<(), Error> {
    let mut budgets: Vec<_> = costs.iter().map(|(pool, cost)| (pool.0.lock(), *cost)).collect();
    let waits = budgets.iter().filter_map(|(budget, cost)| budget.wait(*cost, share, now));
    if let Some(wait) = waits.max() {
        return Err(Error::OverBudget(wait));
    }
    budgets.iter_mut().for_each(|(budget, cost)| budget.spend(*cost, now));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_budget_is_shared_as_binance_shares_it() {
        let rests = Rests::new(Breakers::new(Default::default()));
        let pool = |host: &str, limits| {
            let base = format!("https://{host}.binance.com").parse().unwrap();
            Arc::as_ptr(&rests.pool(limits, &base, "").0)
        };
        assert_eq!(pool("fapi", &BINANCE_FUTURES), pool("dapi", &BINANCE_FUTURES));
        assert_eq!(pool("api", &BINANCE_SPOT), pool("api1", &BINANCE_SPOT));
        assert_ne!(pool("api", &BINANCE_SPOT), pool("fapi", &BINANCE_FUTURES));
        assert_ne!(pool("api", &BINANCE_SPOT), pool("demo-api", &BINANCE_SPOT));
    }
}
